//! One run of ping or traceroute (RFC 8029 §4.3, §4.6): a request at a time, each awaited.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::{
    Downstream, Fec, Message, MessageType, ReplyMode, ReturnCode, Timestamp, Tlv, datagram,
};
use crate::Discard;

/// A trace gives up after so many silent hops in a row.
const MAX_SILENT_HOPS: u32 = 3;
const DROP_PAD: u8 = 1;

/// What a run does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Sends so many requests to the egress.
    Ping {
        /// How many.
        count: u32,
    },
    /// Lets a request expire at each hop in turn.
    Trace {
        /// The last TTL to try.
        max_ttl: u8,
        /// Where this router sends the FEC.
        first_hop: Downstream,
    },
}

/// The pace and size of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The least time from one request to the next.
    pub interval: Duration,
    /// How long a reply is awaited.
    pub timeout: Duration,
    /// Requests are padded until their IP packet has this many octets, rounded down to four.
    pub size: u16,
}

/// What became of one request.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome {
    /// Its number, from 1. In a trace this is also its TTL.
    pub sequence: u32,
    /// The reply, unless none came in time.
    pub answer: Option<Answer>,
}

/// A reply.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// Who sent it.
    pub from: IpAddr,
    /// What they found.
    pub code: ReturnCode,
    /// The round trip.
    pub round_trip: Duration,
    /// Where they send the FEC.
    pub downstreams: Vec<Downstream>,
}

/// One run. It is over when [`poll_timeout`](Self::poll_timeout) gives `None`.
#[derive(Debug)]
pub struct Requester {
    handle: u32,
    fec: Fec,
    options: Options,
    /// For a trace, how the next request should arrive.
    next_hop: Option<Downstream>,
    sequence: u32,
    last: u32,
    next_request: Instant,
    awaited_since: Option<Instant>,
    silent_hops: u32,
    outcomes: VecDeque<Outcome>,
}

impl Default for Options {
    fn default() -> Self {
        Self { interval: Duration::ZERO, timeout: Duration::from_secs(2), size: 0 }
    }
}

impl Requester {
    /// Starts a run. The handle tells its replies from those of other runs.
    pub fn new(now: Instant, handle: u32, fec: Fec, mode: Mode, options: Options) -> Self {
        let (last, next_hop) = match mode {
            Mode::Ping { count } => (count, None),
            Mode::Trace { max_ttl, first_hop } => (max_ttl.into(), Some(first_hop)),
        };
        Self {
            handle,
            fec,
            options,
            next_hop,
            sequence: 0,
            last,
            next_request: now,
            awaited_since: None,
            silent_hops: 0,
            outcomes: VecDeque::new(),
        }
    }

    /// Takes a reply. One that is late, repeated or another run's is refused.
    pub fn handle_reply(
        &mut self,
        at: Instant,
        from: IpAddr,
        reply: &Message,
    ) -> Result<(), Discard> {
        if reply.message_type != MessageType::REPLY {
            return Err(Discard::UnknownType(reply.message_type.0));
        }
        let ours = (reply.handle, reply.sequence) == (self.handle, self.sequence);
        let sent = self.awaited_since.take_if(|_| ours).ok_or(Discard::NoSession)?;
        let downstreams: Vec<_> = reply.downstreams().cloned().collect();
        let code = match (reply.return_code, downstreams.first()) {
            (ReturnCode::SEE_DOWNSTREAM, Some(first)) => first.return_code,
            (code, _) => code,
        };
        let round_trip = at.saturating_duration_since(sent);
        self.conclude(Some(Answer { from, code, round_trip, downstreams }));
        Ok(())
    }

    /// Gives up on a request whose time is out.
    pub fn handle_timeout(&mut self, now: Instant) {
        if self.awaited_since.take_if(|sent| *sent + self.options.timeout <= now).is_some() {
            self.conclude(None);
        }
    }

    /// The next request, if it is due, and the TTL for its label.
    pub fn poll_transmit(&mut self, now: Instant, time: Timestamp) -> Option<(Message, u8)> {
        if self.awaited_since.is_some() || self.poll_timeout()? > now {
            return None;
        }
        self.sequence += 1;
        (self.awaited_since, self.next_request) = (Some(now), now + self.options.interval);
        let mut request = Message {
            message_type: MessageType::REQUEST,
            // §4.8: not while it is unknown how the request should arrive.
            validate_fec: self.next_hop.as_ref().is_none_or(|hop| !hop.address.is_multicast()),
            only_if_ttl_expired: false,
            reply_mode: ReplyMode::UDP,
            return_code: ReturnCode::NONE,
            return_subcode: 0,
            handle: self.handle,
            sequence: self.sequence,
            sent: time,
            received: Timestamp::default(),
            tlvs: vec![Tlv::TargetFecStack(vec![self.fec.clone()])],
        };
        request.tlvs.extend(self.next_hop.clone().map(Tlv::Downstream));
        let with_empty_pad = datagram::OVERHEAD + request.encode().len() + 4;
        let padding = usize::from(self.options.size).saturating_sub(with_empty_pad) / 4 * 4;
        request.tlvs.extend((padding > 0).then(|| Tlv::Pad(vec![DROP_PAD; padding])));
        Some((request, if self.next_hop.is_some() { self.sequence as u8 } else { u8::MAX }))
    }

    /// What became of the next request in order.
    pub fn poll_outcome(&mut self) -> Option<Outcome> {
        self.outcomes.pop_front()
    }

    /// When the run next needs [`handle_timeout`](Self::handle_timeout) and
    /// [`poll_transmit`](Self::poll_transmit).
    pub fn poll_timeout(&self) -> Option<Instant> {
        match self.awaited_since {
            Some(sent) => Some(sent + self.options.timeout),
            None => (self.sequence < self.last).then_some(self.next_request),
        }
    }

    fn conclude(&mut self, answer: Option<Answer>) {
        if let Some(next_hop) = &mut self.next_hop {
            self.silent_hops = if answer.is_some() { 0 } else { self.silent_hops + 1 };
            // Where the LSP branches, there is no telling which way the next request will go.
            *next_hop = match answer.as_ref().map(|answer| answer.downstreams.as_slice()) {
                Some([only]) => Downstream { return_code: ReturnCode::NONE, ..only.clone() },
                _ => Downstream::unknown(),
            };
            let goes_on = answer.as_ref().map_or(self.silent_hops < MAX_SILENT_HOPS, |answer| {
                matches!(
                    answer.code,
                    ReturnCode::LABEL_SWITCHED
                        | ReturnCode::UPSTREAM_UNKNOWN
                        | ReturnCode::FEC_CHANGE
                )
            });
            self.last = if goes_on { self.last } else { self.sequence };
        }
        self.outcomes.push_back(Outcome { sequence: self.sequence, answer });
    }
}
