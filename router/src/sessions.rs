//! Numbers for the tunnels and backups that start at this router.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use switchback_mpls::RouterId;
use switchback_mpls::fib::TunnelId;
use switchback_rsvp_te::Request;
use switchback_topology::{Hop, Topology};

use crate::recorded;

/// How many numbers are tried within RSVP's 16-bit tunnel ID before the extended ID is drawn on.
const NARROW_TRIES: u32 = 8;

/// The numbers in use. A number comes from a hash of the name, so that a tunnel keeps it through a
/// restart, whatever else the configuration holds.
#[derive(Debug, Default)]
pub(crate) struct Sessions(BTreeSet<TunnelId>);

impl Sessions {
    pub(crate) fn allocate(&mut self, name: &str) -> TunnelId {
        // The series goes through every number, and there are fewer tunnels than numbers.
        series(name).find(|&id| self.0.insert(id)).unwrap_or(TunnelId(0))
    }

    /// The same by a description that others may share. If many do, the name must serve.
    pub(crate) fn allocate_by(&mut self, description: &str, name: &str) -> TunnelId {
        let mut first = series(description).take(2 * NARROW_TRIES as usize);
        first.find(|&id| self.0.insert(id)).unwrap_or_else(|| self.allocate(name))
    }

    pub(crate) fn release(&mut self, id: TunnelId) {
        self.0.remove(&id);
    }
}

/// The numbers to try for a name.
fn series(name: &str) -> impl Iterator<Item = TunnelId> {
    let hash = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI).checksum(name.as_bytes());
    let numbers = (0..u32::MAX).map(move |attempt| {
        let mask = if attempt < NARROW_TRIES { 0xFFFF } else { 0xFF_FFFF };
        hash.wrapping_add(attempt.wrapping_mul(0x9E37_79B9)) & mask
    });
    numbers.filter(|&number| number != 0).map(TunnelId)
}

/// A request for an LSP of the session with this number, from `head` to `tail` along `route`.
pub(crate) fn request(
    topology: &Topology,
    [head, tail]: [RouterId; 2],
    id: TunnelId,
    name: &str,
    route: &[Hop],
) -> Request {
    let mut request = Request::new(tail, id.0 as u16, name, []);
    request.route = route.iter().map(|&hop| recorded::strict_hop(topology, hop)).collect();
    request.extended_id = Some(Ipv4Addr::from_bits(head.0.to_bits() ^ (id.0 >> 16 << 24)));
    request
}
