//! A packet on its way through the forwarder.

use smallvec::SmallVec;

use super::{CONTROL_PRIORITY, DropReason, Punt, PuntReason, Verdict};
use crate::fib::MAX_DEPTH;
use crate::{Dscp, EtherType, Frame, InterfaceId, Label, Shim, ip};

/// The bytes that arrived, and the headers as they are to leave.
#[derive(Clone, Debug)]
pub(super) struct Packet<'a> {
    pub(super) frame: &'a Frame,
    pub(super) interface: Option<InterfaceId>,
    /// Innermost first.
    pub(super) stack: SmallVec<[Shim; MAX_DEPTH]>,
    pub(super) payload: &'a [u8],
    /// The payload's header, if it is IP.
    pub(super) ip: Option<ip::Header>,
    /// Whether the bottom label is the OAM alert.
    pub(super) is_oam: bool,
    /// The TTL that a label pushed in the uniform model gets.
    pub(super) ttl: u8,
    /// The behaviour that the packet is owed.
    pub(super) class: Dscp,
    /// The class of a pipe that ended here, which decides the queue.
    pub(super) pipe_class: Option<Dscp>,
    /// A router alert label to put back on top.
    pub(super) alert: Option<Shim>,
}

impl<'a> Packet<'a> {
    pub(super) fn parse(
        frame: &'a Frame,
        interface: Option<InterfaceId>,
    ) -> Result<Self, DropReason> {
        let (mut stack, mut payload) = (SmallVec::new(), &frame.bytes[..]);
        if frame.ether_type == EtherType::Mpls {
            let within_limit = &payload[..payload.len().min(4 * MAX_DEPTH)];
            let (shims, _) = Shim::split(within_limit).ok_or(match within_limit.len() / 4 {
                MAX_DEPTH => DropReason::TooDeep,
                _ => DropReason::Malformed,
            })?;
            stack.extend(shims.rev());
            payload = &payload[4 * stack.len()..];
        }
        let is_oam = stack.first().is_some_and(|shim: &Shim| shim.label == Label::OAM_ALERT);
        let ip = ip::Header::parse(payload).filter(|ip| match frame.ether_type {
            EtherType::Ipv4 => ip.destination.is_ipv4(),
            EtherType::Ipv6 => ip.destination.is_ipv6(),
            EtherType::Mpls => !is_oam,
        });
        let (ttl, class, pipe_class, alert) = (0, Dscp::DEFAULT, None, None);
        Ok(Self { frame, interface, stack, payload, ip, is_oam, ttl, class, pipe_class, alert })
    }

    /// Whether this is Y.1711 or LSP ping.
    pub(super) fn is_probe(&self) -> bool {
        self.is_oam || self.ip.is_some_and(|ip| ip.is_echo())
    }

    /// Gives a popped label's TTL to what it carried (G.8110 Tables 5 and 7). It is never raised,
    /// so that a loop ends even if the two ends of an LSP disagree on its model.
    pub(super) fn copy_ttl_down(&mut self, ttl: u8) {
        let client = match (self.stack.last_mut(), &mut self.ip) {
            (Some(shim), _) => &mut shim.ttl,
            (None, Some(ip)) => &mut ip.ttl,
            (None, None) => return,
        };
        *client = ttl.min(*client);
    }

    /// A hash that is the same for all packets of a flow (G.8110 Appendix I).
    pub(super) fn flow_hash(&self, seed: u32) -> u32 {
        match self.ip {
            Some(ip) => ip.flow(self.payload).fold(seed, mix),
            None => {
                let mut labels = self.stack.iter().map(|shim| shim.label);
                mix(seed, labels.find(|label| !label.is_reserved()).map_or(0, Label::value))
            }
        }
    }

    pub(super) fn priority(&self) -> u8 {
        let class = self.pipe_class.unwrap_or(self.class);
        if self.is_oam { CONTROL_PRIORITY } else { class.precedence().min(CONTROL_PRIORITY - 1) }
    }

    /// The packet as it is to leave, with a packet 1+1 number if it has one.
    pub(super) fn write(&self, number: Option<u32>) -> Frame {
        let mut bytes = Vec::with_capacity(4 * self.stack.len() + 4 + self.payload.len());
        Shim::write(self.stack.iter().rev().copied(), &mut bytes);
        bytes.extend(number.into_iter().flat_map(u32::to_be_bytes));
        let start = bytes.len();
        bytes.extend_from_slice(self.payload);
        if let Some(ip) = self.ip {
            ip.store(&mut bytes[start..]);
        }
        if start == 0 { Frame::ip(bytes) } else { Frame { ether_type: EtherType::Mpls, bytes } }
    }

    pub(super) fn punt(&self, reason: PuntReason) -> Verdict {
        let labelled = self.frame.ether_type == EtherType::Mpls;
        let stack: SmallVec<_> = match Shim::split(&self.frame.bytes) {
            Some((stack, _)) if labelled => stack.collect(),
            _ => SmallVec::new(),
        };
        let payload = self.payload.to_vec();
        Verdict::Punt(Punt { reason, interface: self.interface, stack, payload })
    }
}

pub(super) fn mix(hash: u32, word: u32) -> u32 {
    let product = (hash ^ word).wrapping_mul(0x9E37_79B1);
    product ^ product >> 15
}
