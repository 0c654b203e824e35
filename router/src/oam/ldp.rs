//! FEC-CV on LDP's LSPs (Y.1713 §16). Every router is an ingress for each watched FEC that it has a
//! label for, and checks the probes that end or expire at its own labels.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnetwork::IpNetwork;
use switchback_mpls::fib::{Entry, Key, MAX_BRANCHES, Origin, Via};
use switchback_mpls::forwarder::PuntReason;
use switchback_mpls::{Label, RouterId};
use switchback_oam::y1711::{Level, Pdu, Probe, SinkConfig, Ttsi};
use switchback_oam::y1713::{self, Filter, Test};
use switchback_topology::Topology;

use super::check::Check;
use super::message::Order;
use super::{LdpLabels, OamOrder, OamRow, Unclaimed, Way};
use crate::Output;
use crate::config::{LdpOamConfig, OamConfig};

/// Set in the LSP number of each TTSI that is LDP's. A hash of the FEC follows, then the stream.
const LDP_TTSI: u32 = 1 << 31;
const STREAM_BITS: u32 = 4;
const _: () = assert!(2 * MAX_BRANCHES <= 1 << STREAM_BITS);
/// A probe that looks wrong has LDP's labels read again before it is judged, at most this often.
const REREAD_TIME: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub(super) struct LdpWatch {
    id: RouterId,
    config: OamConfig,
    fecs: Vec<IpNetwork>,
    next_round: Option<Instant>,
    /// When a probe last had the labels read.
    read_at: Option<Instant>,
    sources: BTreeMap<IpNetwork, Ingress>,
    /// By the label that the probes arrive with. A null label stands for all of its FECs.
    checks: BTreeMap<Label, Check>,
    retired: Vec<(Label, Check)>,
    /// The ingresses whose IDs had a label here when they were heard.
    routed: BTreeSet<IpAddr>,
}

#[derive(Debug, Default)]
struct Ingress {
    /// The most branches that the FEC has had: for this router's own traffic, and at its label. When
    /// one goes, its probes carry on down another, so that the egress does not miss them.
    streams: [u8; 2],
    sent: u64,
}

/// Whether a probe is from an ingress of an LDP LSP.
pub(super) fn is_ldp(pdu: &Pdu) -> bool {
    matches!(pdu, Pdu::FecCv { ttsi, .. } if ttsi.lsp & LDP_TTSI != 0)
}

/// The entry by which this router sends into a FEC's LSP. Next to the egress, with implicit null,
/// only its own label for the FEC has one.
pub(super) fn way_into(fec: IpNetwork, ldp: &dyn LdpLabels) -> Option<(Key, Entry)> {
    let [own, transit] = ways(fec, ldp);
    own.or(transit)
}

/// The entries for a FEC that lead somewhere: for this router's own traffic, and for its label.
fn ways(fec: IpNetwork, ldp: &dyn LdpLabels) -> [Option<(Key, Entry)>; 2] {
    let label = ldp.local_label(fec).filter(|label| !label.is_reserved());
    [Some(Key::Prefix(fec, Origin::Ldp)), label.map(Key::Label)].map(|key| {
        Some((key?, ldp.entry(key?)?)).filter(|(_, entry)| !entry.action.legs().is_empty())
    })
}

impl LdpWatch {
    pub(super) fn new(id: RouterId) -> Self {
        Self {
            id,
            config: OamConfig::default(),
            fecs: Vec::new(),
            next_round: None,
            read_at: None,
            sources: BTreeMap::new(),
            checks: BTreeMap::new(),
            retired: Vec::new(),
            routed: BTreeSet::new(),
        }
    }

    pub(super) fn reconfigure(&mut self, now: Instant, config: &OamConfig, topology: &Topology) {
        self.fecs = match &config.ldp {
            Some(ldp) if ldp.fecs.is_empty() => {
                topology.nodes().map(|node| IpAddr::V4(node.router_id.0).into()).collect()
            }
            Some(ldp) => ldp.fecs.clone(),
            None => Vec::new(),
        };
        if self.config != *config {
            (self.config, self.next_round) = (config.clone(), Some(now));
        }
    }

    /// Judges a packet, if it has come to a label that is watched.
    pub(super) fn handle_packet(
        &mut self,
        packet: Unclaimed,
        ldp: &dyn LdpLabels,
        out: &mut VecDeque<Output>,
    ) -> bool {
        let Unclaimed { at, reason, label, is_nested, pdu } = packet;
        if is_nested || reason == PuntReason::NoEntry {
            return false;
        }
        let fits = |check: &Check| match (pdu, check.egress.whole().config().probe) {
            (Pdu::FecCv { filter, .. }, Probe::FecCv { filter: own, .. }) => {
                filter.passes(Test::Subset, own)
            }
            _ => false,
        };
        if !self.checks.get(&label).is_some_and(fits)
            && self.read_at.is_none_or(|last| last + REREAD_TIME <= at)
        {
            self.read_at = Some(at);
            self.read_labels(at, ldp);
        }
        // An LSP that ends with implicit null inside a tunnel shows only the tunnel's label.
        let is_tunnelled =
            reason == PuntReason::Oam && is_ldp(&pdu) && !self.checks.contains_key(&label);
        let checked = if is_tunnelled { Label::IMPLICIT_NULL } else { label };
        let Some(check) = self.checks.get_mut(&checked) else { return false };
        if !check.egress.handle_pdu(at, &pdu) && is_tunnelled && !label.is_reserved() {
            out.push_back(Output::Oam(OamOrder(Box::new(Order::Stray(label, pdu)))));
        }
        let ingress = pdu.ttsi().map(|ttsi| ttsi.lsr);
        self.routed.extend(ingress.filter(|&router| ldp.local_label(router.into()).is_some()));
        true
    }

    pub(super) fn handle_timeout(
        &mut self,
        now: Instant,
        ldp: &dyn LdpLabels,
        out: &mut VecDeque<Output>,
    ) {
        if let Some(due) = self.next_round.take_if(|due| *due <= now) {
            self.read_labels(now, ldp);
            self.send_round(ldp, out);
            let next = |ldp: &LdpOamConfig| (due + ldp.interval).max(now + ldp.interval / 2);
            self.next_round = self.config.ldp.as_ref().map(next);
        }
        // A router whose label has gone is known to be cut off. One that never had any may not be.
        let is_cut_off = |router: IpAddr| {
            self.routed.contains(&router) && ldp.local_label(router.into()).is_none()
        };
        self.checks.values_mut().for_each(|check| check.egress.handle_timeout(now, is_cut_off));
    }

    /// Acts on what the checks have found.
    pub(super) fn drain(&mut self, now: Instant, topology: &Topology, out: &mut VecDeque<Output>) {
        for (label, mut check) in self.retired.drain(..) {
            check.drain(now, label, topology, out);
        }
        self.checks.iter_mut().for_each(|(&label, check)| check.drain(now, label, topology, out));
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.checks
            .values()
            .filter_map(|check| check.egress.poll_timeout())
            .chain(self.next_round)
            .min()
    }

    pub(super) fn rows(&self, now: Instant) -> Vec<OamRow> {
        let mut rows = Vec::new();
        for (&fec, source) in &self.sources {
            let row = OamRow::new(
                now,
                &fec.to_string(),
                self.probe(Filter::EMPTY),
                None,
                Default::default(),
            );
            rows.push(OamRow {
                role: "source",
                ttsi: Some(self.ttsi(fec, 0)),
                probes: source.sent,
                ..row
            });
        }
        rows.extend(self.checks.iter().flat_map(|(&label, check)| check.rows(now, label)));
        rows
    }

    fn probe(&self, filter: Filter) -> Probe {
        let interval = self.config.ldp.as_ref().map(|ldp| ldp.interval).unwrap_or_default();
        Probe::FecCv { interval, filter }
    }

    fn ttsi(&self, fec: IpNetwork, stream: u8) -> Ttsi {
        let hash = y1713::crc32(fec.to_string().as_bytes());
        Ttsi::new(self.id, LDP_TTSI | hash << STREAM_BITS | u32::from(stream))
    }

    fn send_round(&mut self, ldp: &dyn LdpLabels, out: &mut VecDeque<Output>) {
        let mut old = std::mem::take(&mut self.sources);
        for &fec in &self.fecs {
            let [own, transit] = ways(fec, ldp);
            let Some(first) = own.as_ref().or(transit.as_ref()) else { continue };
            let mut source = old.remove(&fec).unwrap_or_default();
            // Appendix IV: the probes from upstream take just one of a label's branches.
            let fork = transit
                .as_ref()
                .filter(|(_, entry)| own.is_some() && entry.action.legs().len() > 1);
            let branches =
                [Some(first), fork].map(|way| way.map_or(0, |(_, it)| it.action.legs().len()));
            for (set, way) in [first, transit.as_ref().unwrap_or(first)].into_iter().enumerate() {
                let streams = &mut source.streams[set];
                *streams = (*streams).max(branches[set].min(MAX_BRANCHES) as u8);
                for branch in 0..*streams {
                    let ttsi = self.ttsi(fec, (set * MAX_BRANCHES) as u8 + branch);
                    self.send(way, branch, &self.probe(Filter::ldp(fec)).pdu(ttsi), out);
                    source.sent += 1;
                }
            }
            self.sources.insert(fec, source);
        }
    }

    fn send(&self, (key, entry): &(Key, Entry), branch: u8, pdu: &Pdu, out: &mut VecDeque<Output>) {
        let way = Way { key: *key, branch: Some(branch) };
        out.push_back(Output::Inject(way.probe(u8::MAX, pdu)));
        // Appendix IV: a probe that expires at once finds a fault next to where it is.
        let has_next_label = entry.action.legs().get(usize::from(branch)).is_some_and(|leg| {
            matches!(leg.via, Via::Neighbor(_))
                && leg.labels.iter().any(|label| !label.is_reserved())
        });
        if has_next_label && self.config.ldp.as_ref().is_some_and(|ldp| ldp.next_hop_check) {
            out.push_back(Output::Inject(way.probe(1, pdu)));
        }
    }

    /// Brings the checks into line with the labels that LDP advertises.
    fn read_labels(&mut self, now: Instant, ldp: &dyn LdpLabels) {
        let mut bound = BTreeMap::<Label, Vec<IpNetwork>>::new();
        for &fec in &self.fecs {
            if let Some(label) = ldp.local_label(fec) {
                bound.entry(label).or_default().push(fec);
            }
        }
        // A null label stays, with no FEC, so that a withdrawn one is tolerated for a while (§15).
        for &label in
            self.checks.keys().filter(|label| label.is_reserved() && self.config.ldp.is_some())
        {
            bound.entry(label).or_default();
        }
        for (label, mut check) in self.checks.extract_if(.., |label, _| !bound.contains_key(label))
        {
            check.retire(now);
            self.retired.push((label, check));
        }
        let Some(&LdpOamConfig { level, hold_back, .. }) = self.config.ldp.as_ref() else { return };
        for (label, fecs) in bound {
            let filter = fecs.iter().copied().map(Filter::ldp).collect();
            let mut config = SinkConfig::new(self.probe(filter), None);
            // §13: in transit, only misbranching is looked for.
            config.level = if label.is_reserved() { level } else { level.min(Level::Misbranching) };
            config.location = self.config.location;
            config.suppress_mismerge = self.config.suppress_mismerge;
            let check =
                self.checks.entry(label).or_insert_with(|| Check::new(now, config, hold_back));
            check.egress.reconfigure(now, config, hold_back);
            check.name = match &fecs[..] {
                [] => format!("label {label}"),
                [only] => only.to_string(),
                [first, more @ ..] => format!("{first} and {} more", more.len()),
            };
        }
    }
}

#[cfg(test)]
mod tests;
