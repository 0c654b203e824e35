//! LDP's TCP streams, put in order and cut into PDUs.
//!
//! Every octet is read once, however often it is sent. Segments beyond a hole wait for a
//! retransmission, until the receiver acknowledges octets that the capture never saw, too much is
//! waiting, or the capture ends. Then the hole is reported, and reading goes on at the next PDU.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;

use etherparse::TcpSlice;
use lru::LruCache;
use switchback_ldp::packet::Pdu;

use crate::layers::snapped;
use crate::protocol::{Unit, ldp};
use crate::{Origin, Protocol};

/// The memory that one stream's waiting segments may take, and that all streams may.
const STREAM_BUDGET: usize = 1 << 20;
const TOTAL_BUDGET: usize = 16 << 20;
/// What a stream or a waiting segment is taken to cost beyond its octets.
const OVERHEAD: usize = 512;
/// A segment further than this from the stream belongs to a new connection on the same ports.
const WINDOW: u32 = 1 << 26;

pub(crate) struct Streams {
    /// By source and destination.
    streams: LruCache<(SocketAddr, SocketAddr), Stream>,
    weight: usize,
    pub(crate) retransmissions: u64,
}

/// One direction of a connection. A position is a sequence number that does not wrap.
struct Stream {
    /// The sequence number of its first octet, if the SYN was seen.
    first: Option<u32>,
    /// The position of the octet that is due.
    next: u64,
    waiting: BTreeMap<u64, Segment>,
    waiting_weight: usize,
    /// Octets in order that are not yet a whole PDU.
    partial: Vec<u8>,
    /// The frame that brought the last of them.
    origin: Origin,
    framing: Framing,
}

struct Segment {
    origin: Origin,
    bytes: Vec<u8>,
    /// The octets after `bytes` that the snap length left out.
    missing: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Framing {
    /// `partial` starts where a PDU does.
    Aligned,
    /// The capture starts in the middle of the connection.
    Joined,
    /// A fault has been reported, and the next PDU is sought.
    Lost,
}

impl Streams {
    pub(crate) fn new() -> Self {
        Self { streams: LruCache::unbounded(), weight: 0, retransmissions: 0 }
    }

    pub(crate) fn add(
        &mut self,
        origin: &Origin,
        tcp: &TcpSlice<'_>,
        missing: usize,
        units: &mut VecDeque<Unit>,
    ) {
        let (Some(source), Some(destination)) = (origin.source, origin.destination) else { return };
        let from = SocketAddr::new(source, tcp.source_port());
        let to = SocketAddr::new(destination, tcp.destination_port());
        if let (true, Some(reverse)) = (tcp.ack(), self.streams.peek_mut(&(to, from))) {
            self.weight -= reverse.weight();
            reverse.acknowledge(tcp.acknowledgment_number(), units);
            self.weight += reverse.weight();
        }

        let length = tcp.payload().len() + missing;
        let sequence = tcp.sequence_number().wrapping_add(tcp.syn().into());
        // A reset's payload is a note, and a lone octet may be a keep-alive probe's filler.
        let is_probe = length == 1 && !self.streams.contains(&(from, to));
        if !tcp.syn() && (length == 0 || tcp.rst() || is_probe) {
            return;
        }
        let known = self.streams.pop(&(from, to)).inspect(|stream| self.weight -= stream.weight());
        let mut stream = match known {
            Some(stream) if stream.owns(sequence, tcp.syn()) => stream,
            other => {
                other.into_iter().for_each(|old| old.close(units));
                Stream::new(sequence, tcp.syn())
            }
        };
        if length > 0 {
            let segment = Segment { origin: origin.clone(), bytes: tcp.payload().into(), missing };
            self.retransmissions += u64::from(!stream.add(sequence, segment, units));
        }
        self.weight += stream.weight();
        self.streams.put((from, to), stream);
        while self.weight > TOTAL_BUDGET && self.abandon_one(units) {}
    }

    /// Closes the stream that has been idle longest; `false` if there is none.
    pub(crate) fn abandon_one(&mut self, units: &mut VecDeque<Unit>) -> bool {
        let Some((_, stream)) = self.streams.pop_lru() else { return false };
        self.weight -= stream.weight();
        stream.close(units);
        true
    }
}

impl Segment {
    fn length(&self) -> u64 {
        (self.bytes.len() + self.missing) as u64
    }

    fn weight(&self) -> usize {
        OVERHEAD + self.bytes.len()
    }
}

impl Stream {
    fn new(sequence: u32, syn: bool) -> Self {
        Self {
            first: syn.then_some(sequence),
            // One lap in, so that an earlier segment has a position too.
            next: 1 << 32 | u64::from(sequence),
            waiting: BTreeMap::new(),
            waiting_weight: 0,
            partial: Vec::new(),
            origin: Origin::default(),
            framing: if syn { Framing::Aligned } else { Framing::Joined },
        }
    }

    fn weight(&self) -> usize {
        OVERHEAD + self.waiting_weight + self.partial.capacity()
    }

    fn distance(&self, sequence: u32) -> i32 {
        sequence.wrapping_sub(self.next as u32).cast_signed()
    }

    fn position(&self, sequence: u32) -> u64 {
        self.next.saturating_add_signed(self.distance(sequence).into())
    }

    fn owns(&self, sequence: u32, syn: bool) -> bool {
        if syn {
            self.first == Some(sequence)
        } else {
            self.distance(sequence).unsigned_abs() < WINDOW
        }
    }

    /// Takes a segment; `false` if it holds nothing new.
    fn add(&mut self, sequence: u32, segment: Segment, units: &mut VecDeque<Unit>) -> bool {
        let start = self.position(sequence);
        let held = self.waiting.get(&start).map_or(0, Segment::length);
        if start + segment.length() <= self.next.max(start + held) {
            return false;
        }
        self.waiting_weight += segment.weight();
        self.waiting_weight -= self.waiting.insert(start, segment).map_or(0, |old| old.weight());
        self.read_in_order(units);
        while self.waiting_weight > STREAM_BUDGET {
            self.skip_hole(units);
        }
        true
    }

    fn acknowledge(&mut self, sequence: u32, units: &mut VecDeque<Unit>) {
        let received = self.position(sequence);
        while self.waiting.first_key_value().is_some_and(|(&start, _)| start <= received) {
            self.skip_hole(units);
        }
    }

    fn close(mut self, units: &mut VecDeque<Unit>) {
        while !self.waiting.is_empty() {
            self.skip_hole(units);
        }
        if !self.partial.is_empty() && self.framing != Framing::Lost {
            self.lose("the capture lacks the end of this PDU".into(), units);
        }
    }

    fn read_in_order(&mut self, units: &mut VecDeque<Unit>) {
        while let Some(first) = self.waiting.first_entry().filter(|first| *first.key() <= self.next)
        {
            let (start, segment) = first.remove_entry();
            self.waiting_weight -= segment.weight();
            let end = start + segment.length();
            if end <= self.next {
                continue;
            }
            let new = segment.bytes.get((self.next - start) as usize..).unwrap_or_default();
            self.partial.extend_from_slice(new);
            (self.next, self.origin) = (end, segment.origin);
            self.cut_pdus(units);
            if segment.missing > 0 {
                self.lose(snapped(segment.missing), units);
            }
        }
    }

    fn skip_hole(&mut self, units: &mut VecDeque<Unit>) {
        let Some((&start, after)) = self.waiting.first_key_value() else { return };
        if self.partial.is_empty() {
            self.origin = after.origin.clone();
        }
        self.lose(format!("the capture lacks {} octets of this session", start - self.next), units);
        self.next = start;
        self.read_in_order(units);
    }

    /// Reports that the PDU in progress will never be whole.
    fn lose(&mut self, reason: String, units: &mut VecDeque<Unit>) {
        let partial = std::mem::take(&mut self.partial);
        let bytes = if self.framing == Framing::Aligned { partial } else { Vec::new() };
        units.push_back(self.unit(bytes, Some(reason)));
        self.framing = Framing::Lost;
    }

    fn cut_pdus(&mut self, units: &mut VecDeque<Unit>) {
        let mut rest = self.partial.as_slice();
        loop {
            if self.framing != Framing::Aligned {
                let (skipped, found) = ldp::seek_pdu(rest);
                if self.framing == Framing::Joined && skipped > 0 {
                    let reason = "the capture starts in the middle of a PDU".into();
                    units.push_back(self.unit(Vec::new(), Some(reason)));
                    self.framing = Framing::Lost;
                }
                rest = &rest[skipped..];
                if !found {
                    break;
                }
                self.framing = Framing::Aligned;
            }
            match Pdu::size(rest) {
                Ok(size) => match size.and_then(|size| rest.split_off(..size)) {
                    Some(pdu) => units.push_back(self.unit(pdu.to_vec(), None)),
                    None => break,
                },
                Err(fault) => {
                    units.push_back(self.unit(Vec::new(), Some(fault.to_string())));
                    self.framing = Framing::Lost;
                }
            }
        }
        if rest.len() < self.partial.len() {
            self.partial = rest.to_vec();
        }
    }

    fn unit(&self, bytes: Vec<u8>, loss: Option<String>) -> Unit {
        Unit { origin: self.origin.clone(), protocol: Protocol::Ldp, bytes, loss }
    }
}
