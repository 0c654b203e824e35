//! Links that have no addresses (RFC 3477).
//!
//! Failure notices and the ledgers name a link's end by 32 bits. So an unnumbered end has a
//! stand-in for its address, which every router derives alike and no packet is ever sent to.

use std::net::Ipv4Addr;

use switchback_mpls::RouterId;

use crate::{Hop, Topology};

/// The stand-in: 28 bits of a hash, in the reserved 240.0.0.0/4.
pub(crate) fn stand_in(router: RouterId, interface_id: u32) -> Ipv4Addr {
    let both = u64::from(router.0.to_bits()) << 32 | u64::from(interface_id);
    Ipv4Addr::from_bits(0xF000_0000 | (both.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 36) as u32)
}

impl Topology {
    /// What a hop's first router calls the link, if that is unnumbered.
    pub fn interface_id(&self, hop: Hop) -> Option<u32> {
        self.interface_ids().get(&self.from(hop).address).copied()
    }

    /// The hop that leaves a router by one of its unnumbered links.
    pub fn unnumbered_hop(&self, router: RouterId, interface_id: u32) -> Option<Hop> {
        self.hop_from(stand_in(router, interface_id)).filter(|&hop| {
            self.from(hop).router == router && self.interface_id(hop) == Some(interface_id)
        })
    }

    /// Where packets for the router across a hop are sent: its address on the link, or its ID if
    /// the link is unnumbered.
    pub fn neighbor_address(&self, hop: Hop) -> Ipv4Addr {
        let end = self.to(hop);
        if self.interface_id(hop).is_some() { end.router.0 } else { end.address }
    }
}
