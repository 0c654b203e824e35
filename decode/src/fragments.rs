//! IPv4 and IPv6 fragments, put together again. RSVP and OSPF rely on fragmentation.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use etherparse::defrag::IpDefragBuf;
use etherparse::{IpFragOffset, IpNumber, Ipv6ExtensionSlice, LaxIpSlice};
use lru::LruCache;

use crate::layers::{protocol_of, snapped};
use crate::protocol::Unit;
use crate::{Origin, Protocol};

/// Each takes 64 KiB at most.
const MOST_DATAGRAMS: usize = 128;
/// After this long an identifier belongs to a new datagram.
const LIFETIME: Duration = Duration::from_secs(60);

pub(crate) struct Fragments(LruCache<(IpAddr, IpAddr, IpNumber, u32), Datagram>);

struct Datagram {
    buffer: IpDefragBuf,
    /// Of the first fragment seen.
    origin: Origin,
    /// Known once the fragment with the ports has come, if it is one to report.
    protocol: Option<Protocol>,
    /// Why a fragment that came could not be used.
    fault: Option<String>,
}

impl Fragments {
    pub(crate) fn new() -> Self {
        Self(LruCache::unbounded())
    }

    /// Gives the whole payload if this fragment completes it.
    pub(crate) fn add(
        &mut self,
        origin: &Origin,
        ip: &LaxIpSlice<'_>,
        units: &mut VecDeque<Unit>,
    ) -> Option<Vec<u8>> {
        let (id, offset, more, missing) = header(ip)?;
        let (number, payload) = (ip.payload().ip_number, ip.payload().payload);
        let key = (ip.source_addr(), ip.destination_addr(), number, id);
        let age = |old: &Datagram| origin.time?.duration_since(old.origin.time?).ok();
        if self.0.peek(&key).and_then(age) > Some(LIFETIME) {
            units.extend(self.0.pop(&key).and_then(Datagram::abandon));
        }
        if self.0.len() == MOST_DATAGRAMS && !self.0.contains(&key) {
            self.abandon_one(units);
        }
        let datagram = self.0.get_or_insert_mut(key, || Datagram {
            buffer: IpDefragBuf::new(number, Vec::new(), Vec::new()),
            origin: origin.clone(),
            protocol: protocol_of(number, &[]),
            fault: None,
        });
        if offset == IpFragOffset::ZERO {
            datagram.protocol = protocol_of(number, payload);
        }
        if missing > 0 {
            datagram.fault = Some(snapped(missing));
        } else if let Err(fault) = datagram.buffer.add(offset, more, payload) {
            datagram.fault = Some(format!("an IP fragment is invalid: {fault}"));
        }
        datagram.buffer.is_complete().then(|| Some(self.0.pop(&key)?.buffer.take_bufs().0))?
    }

    /// Gives up on the datagram that has waited longest; `false` if there is none.
    pub(crate) fn abandon_one(&mut self, units: &mut VecDeque<Unit>) -> bool {
        self.0.pop_lru().map(|(_, datagram)| units.extend(datagram.abandon())).is_some()
    }
}

impl Datagram {
    fn abandon(self) -> Option<Unit> {
        let loss = self.fault.or(Some("the capture lacks an IP fragment of this message".into()));
        Some(Unit { origin: self.origin, protocol: self.protocol?, bytes: Vec::new(), loss })
    }
}

/// A fragment's identifier and offset, whether more follow, and how much of it was not captured.
fn header(ip: &LaxIpSlice<'_>) -> Option<(u32, IpFragOffset, bool, usize)> {
    let captured = ip.payload().payload.len();
    match ip {
        LaxIpSlice::Ipv4(ip) => {
            let header = ip.header();
            let missing = usize::from(header.payload_len().ok()?).saturating_sub(captured);
            let id = header.identification().into();
            Some((id, header.fragments_offset(), header.more_fragments(), missing))
        }
        LaxIpSlice::Ipv6(ip) => ip.extensions().clone().into_iter().find_map(|extension| {
            let Ipv6ExtensionSlice::Fragment(header) = extension else { return None };
            let captured = ip.extensions().slice().len() + captured;
            let missing = usize::from(ip.header().payload_length()).saturating_sub(captured);
            Some((
                header.identification(),
                header.fragment_offset(),
                header.more_fragments(),
                missing,
            ))
        }),
    }
}
