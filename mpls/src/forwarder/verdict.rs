//! What becomes of a packet.

use serde::Serialize;
use smallvec::SmallVec;

use crate::fib::Key;
use crate::{Frame, InterfaceId, Label, NextHop, Payload, Shim};

/// The Linux queueing priority of control and OAM packets. Data has its precedence, at most 6.
pub const CONTROL_PRIORITY: u8 = 7;

/// What becomes of a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It leaves: once, or twice from a bridge.
    Send(SmallVec<[Transmit; 1]>),
    /// It is the kernel's, to receive or to route.
    Deliver {
        /// The IP packet. The kernel has yet to count this hop against its TTL.
        frame: Frame,
        /// Its Linux queueing priority, if an LSP ended here.
        priority: Option<u8>,
    },
    /// The control plane has to look at it.
    Punt(Punt),
    /// It is discarded.
    Drop(DropReason),
}

/// A packet on its way to a neighbour.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    /// The neighbour.
    pub next_hop: NextHop,
    /// The packet.
    pub frame: Frame,
    /// Its Linux queueing priority.
    pub priority: u8,
}

/// A packet for the control plane, as it arrived.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Punt {
    /// Why it was not forwarded.
    pub reason: PuntReason,
    /// Where it arrived; `None` if it is this router's own.
    pub interface: Option<InterfaceId>,
    /// Its labels, outermost first.
    pub stack: SmallVec<[Shim; 4]>,
    /// What lay under them.
    pub payload: Vec<u8>,
}

/// Why a packet goes to the control plane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PuntReason {
    /// The OAM alert label came to the top: every label over it ends here.
    Oam,
    /// An LSP ping, addressed to 127/8, reached the end of its LSP.
    Echo,
    /// The router alert label came to the top.
    RouterAlert,
    /// Its TTL ran out.
    TtlExpired,
    /// It is a probe, and one of its labels has no entry.
    NoEntry,
    /// It does not fit the outgoing link.
    TooBig {
        /// The largest payload that would fit under the outgoing labels.
        mtu: u16,
    },
}

/// Why a packet is discarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum DropReason {
    /// It is labelled, and the interface is not an MPLS one.
    NotMplsInterface,
    /// Its stack has no bottom, or the last label came off something that is not IP.
    Malformed,
    /// It has, or would get, too many labels, or tunnels lead into tunnels too many times.
    TooDeep,
    /// Its label is a reserved one that may not be there.
    ReservedLabel,
    /// Its label has no entry.
    NoEntry,
    /// Its entry leads into a tunnel that is down.
    NoTunnel,
    /// Its entry is suppressed.
    Suppressed,
    /// It came on the LSP that a 1+1 sink is not selecting.
    NotSelected,
    /// It is the second copy at a packet 1+1 sink.
    Duplicate,
    /// The next hop's link-layer address is unknown.
    Unresolved,
    /// It was for the control plane, beyond the rate limit or the queue's room.
    PuntLimit,
    /// The kernel could not resize or copy it.
    Kernel,
}

/// A packet that this router sends through one of its own entries, as if it were traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe<'a> {
    /// The entry. For a prefix, the longest one in force that covers it, whatever its origin.
    pub key: Key,
    /// Which of the entry's legs to take, modulo their number; so 0 is a protected entry's working
    /// leg whatever its group selects. `None` goes as traffic does.
    pub branch: Option<u8>,
    /// The TTL of the LSP's label.
    pub ttl: u8,
    /// The packet.
    pub payload: Payload<'a>,
}

/// The traffic that an entry has matched.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counters {
    /// Packets.
    pub packets: u64,
    /// Their octets on arrival, with labels and without the link-layer header.
    pub bytes: u64,
}

impl Punt {
    /// Whether the payload is Y.1711's.
    pub fn is_oam(&self) -> bool {
        self.stack.last().is_some_and(|shim| shim.label == Label::OAM_ALERT)
    }
}
