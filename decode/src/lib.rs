//! Finds the RSVP, LDP, BFD, LSP ping, Y.1711 and OSPF-TE messages in a packet capture.
//!
//! A capture is read as a stream, in bounded memory. This crate opens files, peels off headers and
//! puts fragments and TCP streams together; the messages are read by the codecs that the router
//! itself uses.
//!
//! ```no_run
//! let file = std::fs::File::open("core.pcapng")?;
//! for record in switchback_decode::Decoder::new(file)? {
//!     let record = record?;
//!     println!("{} {} {}", record.origin.frame, record.protocol, record.message.kind);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod error;
mod file;
mod fragments;
mod layers;
mod link;
mod protocol;
mod record;
mod stream;

use std::collections::{BTreeMap, VecDeque};
use std::io::Read;

pub use error::Error;
pub use record::{Message, Origin, Protocol, Record};

use file::Frames;
use layers::Layers;

/// The messages of a capture, in the order in which they can be read.
///
/// A message that cannot be read is a [`Record`] too. An [`Error`] is a fault in the file; it comes
/// last, after everything that lay before the fault.
pub struct Decoder<'a> {
    /// `None` once the file has ended.
    frames: Option<Frames<'a>>,
    fault: Option<Error>,
    layers: Layers,
    records: VecDeque<Record>,
    summary: Summary,
}

/// What a [`Decoder`] has met so far.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// Frames of every kind.
    pub frames: u64,
    /// Messages, whether they could be read or not.
    pub messages: BTreeMap<Protocol, u64>,
    /// Messages that could not be read.
    pub unreadable: u64,
    /// TCP segments of LDP sessions that held nothing new.
    pub retransmissions: u64,
    /// Frames that were passed over, by their unknown link type.
    pub unknown_link_types: BTreeMap<u16, u64>,
}

impl<'a> Decoder<'a> {
    /// Opens a pcap or pcapng capture, which may be compressed with gzip.
    pub fn new(input: impl Read + 'a) -> Result<Self, Error> {
        Ok(Self {
            frames: Some(Frames::open(Box::new(input))?),
            fault: None,
            layers: Layers::new(),
            records: VecDeque::new(),
            summary: Summary::default(),
        })
    }

    /// What it has met so far.
    pub fn summary(&self) -> Summary {
        Summary { retransmissions: self.layers.retransmissions(), ..self.summary.clone() }
    }

    /// Does one step of work; `false` if none is left.
    fn advance(&mut self) -> bool {
        if let Some(unit) = self.layers.poll() {
            self.records.extend(unit.read());
            return true;
        }
        let Some(frames) = &mut self.frames else { return self.layers.abandon_one() };
        match frames.next() {
            Ok(Some(frame)) => {
                self.summary.frames = frame.origin.frame;
                match link::reader(frame.link_type) {
                    Some(link) => self.layers.handle_frame(frame.origin, link(frame.bytes)),
                    None => {
                        *self.summary.unknown_link_types.entry(frame.link_type).or_default() += 1;
                    }
                }
            }
            Ok(None) => {
                self.frames = None;
                let unknown = &self.summary.unknown_link_types;
                if unknown.values().sum::<u64>() == self.summary.frames {
                    self.fault = unknown.keys().next().copied().map(Error::LinkType);
                }
            }
            Err(fault) => (self.frames, self.fault) = (None, Some(fault)),
        }
        true
    }
}

impl Iterator for Decoder<'_> {
    type Item = Result<Record, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.records.is_empty() && self.advance() {}
        let Some(record) = self.records.pop_front() else { return self.fault.take().map(Err) };
        *self.summary.messages.entry(record.protocol).or_default() += 1;
        self.summary.unreadable += u64::from(record.message.error.is_some());
        Some(Ok(record))
    }
}
