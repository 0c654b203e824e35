//! What can be wrong with a capture file.

use std::io;

/// A fault in a capture file. Each reads as the rest of a sentence that begins with the file's name.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Reading or decompressing failed.
    #[error("cannot be read: {0}")]
    Io(io::Error),
    /// It holds nothing at all.
    #[error("is empty, where a pcap or pcapng capture was expected")]
    Empty,
    /// It is some other kind of file.
    #[error("is {found}, not a pcap or pcapng capture; {remedy}")]
    Format {
        /// What it seems to be.
        found: &'static str,
        /// How to get a capture.
        remedy: &'static str,
    },
    /// It ends inside a record.
    #[error("is cut off {}: it was still being written, or was copied in part", place(*frames))]
    CutOff {
        /// The whole frames before the cut.
        frames: u64,
    },
    /// A record makes no sense, so the next one cannot be found.
    #[error("is damaged {}, at byte {offset}: {reason}", place(*frames))]
    Damaged {
        /// The whole frames before the damage.
        frames: u64,
        /// Where the record starts, in the uncompressed capture.
        offset: u64,
        /// What is wrong with it.
        reason: &'static str,
    },
    /// No frame has a link type that can be read.
    #[error(
        "has link type {0}; expected Ethernet, Linux cooked, PPP, Cisco HDLC, Frame Relay, \
         loopback, raw IP or raw MPLS"
    )]
    LinkType(u16),
}

fn place(frames: u64) -> String {
    if frames == 0 { "before its first frame".into() } else { format!("after frame {frames}") }
}
