//! Packets that the programs hand to user space.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::{Duration, Instant};

use aya::maps::{MapData, RingBuf};
use nix::time::{ClockId, clock_gettime};
use switchback_mpls::forwarder::{Punt, PuntReason};
use switchback_mpls::{InterfaceId, Shim};

use crate::abi;

/// The kinds of probe that the control plane reads, each with a queue and a rate limit of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Queue {
    /// Packets with label 14 at the bottom, cut to 104 octets: up to 200,000 a second.
    Oam,
    /// LSP pings, known by their 127/8 destination: up to 1,000 a second.
    Echo,
}

/// The reading end of a queue. Wait until it is readable, then [`receive`](Self::receive) until it
/// is empty: it does not become readable again before that.
pub struct Punts(pub(crate) RingBuf<MapData>);

/// What a queue's record holds.
pub(crate) enum Record {
    Punt(Punt, Instant),
    /// An injected IP packet that no entry took.
    ForKernel(Vec<u8>),
}

impl Punts {
    /// The next packet, with the time at which the kernel received it.
    pub fn receive(&mut self) -> Option<(Punt, Instant)> {
        loop {
            if let Record::Punt(punt, at) = self.next_record()? {
                return Some((punt, at));
            }
        }
    }

    pub(crate) fn next_record(&mut self) -> Option<Record> {
        loop {
            if let Some(record) = parse(&self.0.next()?) {
                return Some(record);
            }
        }
    }
}

impl AsFd for Punts {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for Punts {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

fn parse(record: &[u8]) -> Option<Record> {
    let (header, packet) = record.split_at_checked(size_of::<abi::Punt>())?;
    let header: abi::Punt = bytemuck::pod_read_unaligned(header);
    let packet = packet.get(..header.captured.into())?;
    let payload = packet.get(header.payload.into()..)?.to_vec();
    let reason = match usize::from(header.outcome).checked_sub(abi::DROPS.len())? {
        0 => PuntReason::Oam,
        1 => PuntReason::Echo,
        2 => PuntReason::RouterAlert,
        3 => PuntReason::TtlExpired,
        4 => PuntReason::NoEntry,
        5 => PuntReason::TooBig { mtu: header.mtu },
        _ => return Some(Record::ForKernel(payload)),
    };
    let labels = Shim::split(packet.get(..4 * usize::from(header.depth))?);
    let stack = labels.into_iter().flat_map(|(stack, _)| stack).collect();
    let interface = (header.ifindex != 0).then_some(InterfaceId(header.ifindex));

    let (now, clock) = (Instant::now(), clock_gettime(ClockId::CLOCK_MONOTONIC).ok()?);
    let age = Duration::from(clock).saturating_sub(Duration::from_nanos(header.time));
    let at = now.checked_sub(age).unwrap_or(now);
    Some(Record::Punt(Punt { reason, interface, stack, payload }, at))
}
