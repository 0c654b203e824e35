//! What travels along an LSP beside its label: loop detection (RFC 5036 §2.8) and unknown TLVs.

use switchback_mpls::RouterId;

use crate::Config;
use crate::packet::{Message, Tlv, Value};

const UNKNOWN_HOPS: u8 = 0;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Attributes {
    hop_count: Option<u8>,
    path: Vec<RouterId>,
    /// Unknown TLVs whose F bit is set.
    forwarded: Vec<Tlv>,
}

impl Attributes {
    pub(super) fn of(message: &Message) -> Self {
        let mut attributes = Self::default();
        for tlv in &message.tlvs {
            match &tlv.value {
                Value::HopCount(count) => attributes.hop_count = Some(*count),
                Value::PathVector(path) => attributes.path.clone_from(path),
                _ if tlv.forward && tlv.is_unknown() => attributes.forwarded.push(tlv.clone()),
                _ => {}
            }
        }
        attributes
    }

    /// Those of a message that starts here (PMpA.6, PRqA.3).
    pub(super) fn first_hop(config: &Config) -> Self {
        Self { hop_count: config.loop_detection.map(|_| 1), ..Self::default() }
    }

    /// Those of a message that passes these on (PMpA.1 to 23, PRqA.6 to 13). The Path Vector is
    /// always sent, which the RFC allows and which spares remembering what each peer was told.
    pub(super) fn next_hop(&self, config: &Config) -> Self {
        let known = self.hop_count.or(config.loop_detection.map(|_| UNKNOWN_HOPS));
        let path = std::iter::once(config.router_id).chain(self.path.iter().copied());
        Self {
            hop_count: known.map(|n| if n == UNKNOWN_HOPS { n } else { n.saturating_add(1) }),
            path: if config.loop_detection.is_some() { path.collect() } else { Vec::new() },
            forwarded: self.forwarded.clone(),
        }
    }

    /// CRa.1 to 4.
    pub(super) fn show_a_loop(&self, config: &Config) -> bool {
        config.loop_detection.is_some_and(|limit| {
            self.hop_count > Some(limit)
                || self.path.len() > limit.into()
                || self.path.contains(&config.router_id)
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.hop_count.is_none() && self.path.is_empty() && self.forwarded.is_empty()
    }

    pub(super) fn path_length(&self) -> usize {
        self.path.len()
    }

    /// About how much memory they take.
    pub(super) fn weight(&self) -> usize {
        size_of::<Self>() + self.forwarded.len() * size_of::<Tlv>() + self.octets()
    }

    /// How much of a message they take, at most.
    pub(super) fn octets(&self) -> usize {
        let opaque = self.forwarded.iter().map(|tlv| match &tlv.value {
            Value::Opaque(_, value) => 4 + value.len(),
            _ => 0,
        });
        9 + 4 * self.path.len() + opaque.sum::<usize>()
    }

    pub(super) fn tlvs(&self) -> impl Iterator<Item = Tlv> {
        let path = (!self.path.is_empty()).then(|| Value::PathVector(self.path.clone()));
        let known = self.hop_count.map(Value::HopCount).into_iter().chain(path);
        known.map(Tlv::from).chain(self.forwarded.iter().cloned())
    }
}
