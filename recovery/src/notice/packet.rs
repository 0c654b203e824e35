//! The wire form of a failure notice.
//!
//! ```text
//! notice   | flags (2)    | reports (2) | acks (2) | zero (2) | report ... | ack ... |
//! ack      | origin (4)   | sequence (8) |
//! report   | origin (4)   | sequence (8) | failures (2) | outcomes (2) | failure ... | outcome ... |
//! failure  | address (4)  | age in microseconds (4) |
//! outcome  | address (4)  | merge or zero (4) | tail or zero (4) | priority (1) | zero (3) |
//! ```

use std::net::Ipv4Addr;
use std::time::Duration;

use bytes::{Buf, BufMut};
use serde::Serialize;
use switchback_mpls::RouterId;

use crate::wire::{self, Truncated};

const WANTS_ALL: u16 = 1;

/// One message between neighbours.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Notice {
    /// The sender has just met this neighbour, and asks for every report that it holds.
    pub wants_all: bool,
    /// News.
    pub reports: Vec<Report>,
    /// Reports that the sender has received.
    pub acks: Vec<Version>,
}

/// Which report of which router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Version {
    /// The router that speaks.
    pub origin: RouterId,
    /// A report replaces those with lower numbers.
    pub sequence: u64,
}

/// Everything that one router has to say about failures. It is state, not an event, so a copy
/// that is late or repeated does no harm.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Whose it is, and how new.
    pub version: Version,
    /// The origin's links that are down.
    pub failures: Vec<Failure>,
    /// What the origin, as a branch router, has done about failures anywhere.
    pub outcomes: Vec<Outcome>,
}

/// A link that is down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Failure {
    /// The origin's address on it.
    pub address: Ipv4Addr,
    /// How long ago the failure was detected; routers have no common clock.
    pub age: Duration,
}

/// What became of a class of LSPs at a branch router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Outcome {
    /// The router where they rejoin their route; `None` if this branch could not recover them.
    pub merge: Option<RouterId>,
    /// The failed link, by its upstream address.
    pub link: Ipv4Addr,
    /// Which of the LSPs over that link; `None` is all of them.
    pub class: Option<Class>,
}

/// The LSPs that share a tail and a set-up priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Class {
    /// Where they end.
    pub tail: RouterId,
    /// Their set-up priority.
    pub priority: u8,
}

impl Notice {
    /// The longest wire form that is taken from a neighbour.
    pub const LONGEST: usize = 8 + super::LARGEST_NOTICE;

    /// Appends the wire form.
    pub fn encode(&self, out: &mut impl BufMut) {
        out.put_u16(if self.wants_all { WANTS_ALL } else { 0 });
        out.put_u16(self.reports.len() as u16);
        out.put_u16(self.acks.len() as u16);
        out.put_u16(0);
        self.reports.iter().for_each(|report| report.encode(out));
        self.acks.iter().for_each(|ack| ack.encode(out));
    }

    /// Reads a notice. Whatever follows it is left for later versions.
    pub fn decode(mut bytes: &[u8]) -> Result<Self, Truncated> {
        let bytes = &mut bytes;
        let (flags, reports, acks) =
            (bytes.try_get_u16()?, bytes.try_get_u16()?, bytes.try_get_u16()?);
        bytes.try_get_u16()?;
        Ok(Self {
            wants_all: flags & WANTS_ALL != 0,
            reports: wire::list(bytes, reports, Report::decode)?,
            acks: wire::list(bytes, acks, Version::decode)?,
        })
    }
}

impl Version {
    pub(super) const SIZE: usize = 12;

    fn encode(self, out: &mut impl BufMut) {
        out.put_u32(self.origin.0.into());
        out.put_u64(self.sequence);
    }

    fn decode(bytes: &mut &[u8]) -> Result<Self, Truncated> {
        Ok(Self { origin: RouterId(wire::address(bytes)?), sequence: bytes.try_get_u64()? })
    }
}

impl Report {
    pub(super) fn size(&self) -> usize {
        Version::SIZE + 4 + 8 * self.failures.len() + 16 * self.outcomes.len()
    }

    fn encode(&self, out: &mut impl BufMut) {
        let or_zero = |router: Option<RouterId>| router.map_or(0, |router| router.0.into());
        self.version.encode(out);
        out.put_u16(self.failures.len() as u16);
        out.put_u16(self.outcomes.len() as u16);
        for failure in &self.failures {
            out.put_u32(failure.address.into());
            out.put_u32(u32::try_from(failure.age.as_micros()).unwrap_or(u32::MAX));
        }
        for Outcome { merge, link, class } in &self.outcomes {
            out.put_u32((*link).into());
            out.put_u32(or_zero(*merge));
            out.put_u32(or_zero(class.map(|class| class.tail)));
            out.put_slice(&[class.map_or(0, |class| class.priority), 0, 0, 0]);
        }
    }

    fn decode(bytes: &mut &[u8]) -> Result<Self, Truncated> {
        let router = |address: Ipv4Addr| (!address.is_unspecified()).then_some(RouterId(address));
        let version = Version::decode(bytes)?;
        let (failures, outcomes) = (bytes.try_get_u16()?, bytes.try_get_u16()?);
        let failures = wire::list(bytes, failures, |bytes| {
            let address = wire::address(bytes)?;
            Ok(Failure { address, age: Duration::from_micros(bytes.try_get_u32()?.into()) })
        })?;
        let outcomes = wire::list(bytes, outcomes, |bytes| {
            let link = wire::address(bytes)?;
            let (merge, tail) = (router(wire::address(bytes)?), router(wire::address(bytes)?));
            let [priority, ..] = bytes.try_get_u32()?.to_be_bytes();
            Ok(Outcome { merge, link, class: tail.map(|tail| Class { tail, priority }) })
        })?;
        Ok(Self { version, failures, outcomes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTES: [u8; 60] = [
        0, 1, 0, 1, 0, 1, 0, 0, // flags and counts
        10, 255, 0, 3, 0, 0, 0, 0, 0, 0, 0, 7, 0, 1, 0, 1, // report
        10, 0, 34, 1, 0, 0, 0x03, 0xe8, // failure
        10, 0, 34, 1, 0, 0, 0, 0, 10, 255, 0, 6, 5, 0, 0, 0, // outcome
        10, 255, 0, 2, 0, 0, 0, 0, 0, 0, 0, 9, // ack
    ];

    #[test]
    fn a_notice_matches_its_fixed_bytes_both_ways() {
        let router = |n| RouterId(Ipv4Addr::new(10, 255, 0, n));
        let link = Ipv4Addr::new(10, 0, 34, 1);
        let notice = Notice {
            wants_all: true,
            reports: vec![Report {
                version: Version { origin: router(3), sequence: 7 },
                failures: vec![Failure { address: link, age: Duration::from_millis(1) }],
                outcomes: vec![Outcome {
                    merge: None,
                    link,
                    class: Some(Class { tail: router(6), priority: 5 }),
                }],
            }],
            acks: vec![Version { origin: router(2), sequence: 9 }],
        };
        let mut encoded = Vec::new();
        notice.encode(&mut encoded);
        assert_eq!(encoded, BYTES);
        assert_eq!(notice.reports[0].size(), 40);
        assert_eq!(Notice::decode(&BYTES), Ok(notice));
    }

    #[test]
    fn every_shorter_notice_is_refused() {
        for length in 0..BYTES.len() {
            assert_eq!(Notice::decode(&BYTES[..length]), Err(Truncated));
        }
    }
}
