//! The router-wide forwarding settings, and the entries that the configuration sets by hand.
//!
//! A static entry follows the interfaces: it has those of its legs whose links are up, and is out
//! of the tables while it has none. After any change a pass goes over them, one entry at a time.

use std::collections::BTreeMap;

use switchback_mpls::fib::{Change, Key, Origin, Settings, TunnelId, Via};
use switchback_mpls::{Label, LabelLease, LabelPool, NextHop};

use crate::config::{OutConfig, StaticConfig};
use crate::{Event, EventKind, Router};

/// Above the numbers of signalled tunnels.
const NAMED: u32 = 1 << 31;

#[derive(Debug)]
pub(crate) struct Statics {
    pool: LabelPool,
    /// Each configured label; without a lease while signalling has it.
    labels: BTreeMap<Label, Option<LabelLease>>,
    names: BTreeMap<String, TunnelId>,
    /// The keys in the tables, each with the pass that last wrote it.
    written: BTreeMap<Key, u32>,
    pass: u32,
    /// The next entry of the pass.
    next: Option<usize>,
}

impl Statics {
    pub(crate) fn new(pool: LabelPool) -> Self {
        let (labels, names, written) = Default::default();
        Self { pool, labels, names, written, pass: 0, next: None }
    }

    pub(crate) fn name(&self, id: TunnelId) -> Option<&str> {
        self.names.iter().find(|&(_, &named)| named == id).map(|(name, _)| name.as_str())
    }

    pub(crate) fn has_work(&self) -> bool {
        self.next.is_some()
    }
}

impl Router {
    /// Applies `[forwarding]`. The static labels are taken at once, before signalling can.
    pub(crate) fn configure_forwarding(&mut self) {
        let (config, statics) = (&self.config.forwarding, &mut self.statics);
        let mut settings = Settings::default();
        (settings.model, settings.classes) = (config.model, config.classes());
        settings.hash_seed = self.id.0.to_bits();
        self.outbox.change(Change::Configure(settings));
        // Signalling refuses an LSP for want of a label before the table can overflow.
        let room = (config.max_labels as usize).saturating_sub(self.config.reserved_entries());
        statics.pool.set_limit(room);

        for label in config.statics.iter().filter_map(|entry| entry.label) {
            let lease = statics.labels.entry(label).or_default();
            *lease = lease.take().or_else(|| statics.pool.claim(label));
            if lease.is_none() {
                let why = "signalling has this label; choose another, or restart";
                self.outbox.event(Event::new(EventKind::StaticRefused, label.to_string(), why));
            }
        }
        // By a hash, so that a name has the same number after a reload or a restart.
        let mut taken = BTreeMap::new();
        for name in config.statics.iter().filter_map(|entry| entry.name.clone()) {
            let hash = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI).checksum(name.as_bytes());
            let mut ids = (0..).map(|attempt| TunnelId(NAMED | hash.wrapping_add(attempt)));
            taken.extend(ids.find(|id| !taken.contains_key(id)).map(|id| (id, name)));
        }
        statics.names = taken.into_iter().map(|(id, name)| (name, id)).collect();
        self.review_statics();
    }

    /// Starts a pass.
    pub(crate) fn review_statics(&mut self) {
        let statics = &mut self.statics;
        if !self.config.forwarding.statics.is_empty()
            || !statics.labels.is_empty()
            || !statics.written.is_empty()
        {
            (statics.pass, statics.next) = (statics.pass.wrapping_add(1), Some(0));
        }
    }

    /// Does one step of the pass, once the tunnels that entries may lead into have their numbers.
    pub(crate) fn tend_statics(&mut self) {
        let Some(index) = self.statics.next.filter(|_| !self.tunnels.is_loading()) else { return };
        let config = self.config.clone();
        let Some(wanted) = config.forwarding.statics.get(index) else { return self.end_pass() };
        self.statics.next = Some(index + 1);
        let entry = wanted.entry(config.forwarding.model, |out| self.static_via(out));
        if let Some(key) = self.static_key(wanted).filter(|_| entry.is_some()) {
            self.statics.written.insert(key, self.statics.pass);
            self.outbox.write(key, entry);
        }
    }

    fn end_pass(&mut self) {
        let Statics { labels, written, pass, next, .. } = &mut self.statics;
        for (key, _) in written.extract_if(.., |_, seen| seen != pass) {
            self.outbox.write(key, None);
        }
        let configured = self.config.forwarding.statics.iter().filter_map(|entry| entry.label);
        *labels = configured.filter_map(|label| labels.remove_entry(&label)).collect();
        *next = None;
    }

    fn static_key(&self, wanted: &StaticConfig) -> Option<Key> {
        if let Some(prefix) = wanted.prefix {
            return Some(Key::Prefix(prefix, Origin::Static));
        }
        let Some(label) = wanted.label else {
            return self.statics.names.get(wanted.name.as_ref()?).copied().map(Key::Tunnel);
        };
        self.statics.labels.get(&label)?.as_ref()?;
        let Some(name) = &wanted.interface else { return Some(Key::Label(label)) };
        let port = self.ports.values().find(|port| port.interface.name == *name)?;
        Some(Key::InterfaceLabel(port.interface.id, label))
    }

    fn static_via(&self, out: &OutConfig) -> Option<Via> {
        if let Some(name) = &out.tunnel {
            let id = self.statics.names.get(name).copied().or_else(|| self.tunnel_id(name));
            return id.map(Via::Tunnel);
        }
        let address = out.next_hop?;
        let mut interfaces =
            self.ports.values().filter(|port| port.is_up()).map(|port| &port.interface);
        let interface = interfaces.find(|interface| match &out.interface {
            Some(name) => interface.name == *name,
            None => interface.addresses.iter().any(|subnet| subnet.contains(address)),
        })?;
        Some(Via::Neighbor(NextHop { interface: interface.id, address }))
    }
}
