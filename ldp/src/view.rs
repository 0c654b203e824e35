//! What a speaker tells of itself: tables, counters and events.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;

use ipnetwork::IpNetwork;
use serde::{Serialize, Serializer};
use switchback_mpls::{Label, RouterId};

use crate::Distribution;
use crate::packet::{LdpId, MessageType, StatusCode, TlvType};

/// A router that sends Hellos, or whose labels are kept while it restarts.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct NeighborView {
    /// Its LSR ID.
    pub neighbor: RouterId,
    /// Its label space.
    pub label_space: u16,
    /// How far the session has come.
    pub state: SessionState,
    /// Its end of the session, once Hellos have given one.
    pub transport_address: Option<IpAddr>,
    /// Which end opens the connection: `active` if this one, or `passive`.
    pub role: Option<&'static str>,
    /// How long the session has been operational.
    pub uptime_seconds: Option<u64>,
    /// The longest silence agreed.
    pub keepalive_seconds: Option<u64>,
    /// The discipline agreed.
    pub distribution: Option<Distribution>,
    /// Whether segments are signed with TCP-MD5.
    pub md5: bool,
    /// Whether segments must arrive with a TTL of 255.
    pub gtsm: bool,
    /// The capabilities that it announces, of those known here.
    pub capabilities: Vec<TlvType>,
    /// The addresses that it advertises.
    pub addresses: Vec<IpAddr>,
    /// How many of its labels are held, filtered ones included.
    pub bindings: usize,
    /// Whether it has said that its first advertisement is complete (RFC 5919).
    pub end_of_lib: bool,
    /// Whether labels from before its restart are still held.
    pub restarting: bool,
    /// Why the last session, or the last attempt at one, ended.
    pub last_down: Option<DownReason>,
}

/// A Hello adjacency.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct AdjacencyView {
    /// The sender's LSR ID.
    pub neighbor: RouterId,
    /// `link` or `targeted`.
    pub kind: &'static str,
    /// Where Link Hellos arrive.
    pub interface: Option<String>,
    /// Where the Hellos come from.
    pub source: IpAddr,
    /// The sender's end of the session.
    pub transport_address: IpAddr,
    /// The hold time agreed; absent if it is for ever.
    pub hold_seconds: Option<u64>,
    /// How much of that is left.
    pub expires_seconds: Option<u64>,
}

/// A FEC's labels, once for each neighbour that gave one, or once if none did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct BindingView {
    /// The FEC.
    pub prefix: IpNetwork,
    /// Who gave the remote label.
    pub neighbor: Option<RouterId>,
    /// The label that this router advertises.
    pub local_label: Option<Label>,
    /// The neighbour's label.
    pub remote_label: Option<Label>,
    /// Whether traffic goes to that neighbour.
    pub in_use: bool,
    /// Whether the label dates from before the neighbour's restart.
    pub stale: bool,
}

/// Totals since the speaker was made.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Counters {
    /// Messages received, of the known types.
    pub received: BTreeMap<MessageType, u64>,
    /// Messages sent.
    pub sent: BTreeMap<MessageType, u64>,
    /// Datagrams, connections, messages and bindings that were thrown away, by reason.
    pub discarded: BTreeMap<&'static str, u64>,
    /// Operational sessions that ended.
    pub sessions_lost: u64,
}

/// Sizes of the label tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// FECs known, from routes or from neighbours.
    pub fecs: usize,
    /// Labels held from the pool.
    pub local_labels: usize,
    /// FECs that wait for a free label, or for room in the forwarding tables.
    pub starved: usize,
    /// FECs whose forwarding entries are not yet up to date.
    pub backlog: usize,
}

/// The states of RFC 5036 §2.5.4.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum SessionState {
    /// There is no connection.
    NonExistent,
    /// Connected, and waiting for the peer's Initialization.
    Initialized,
    /// This end has sent its Initialization.
    OpenSent,
    /// Both have; the peer's KeepAlive is awaited.
    OpenRec,
    /// Labels are exchanged.
    Operational,
}

/// Something worth a line in a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A session became operational.
    SessionUp(LdpId),
    /// An operational session ended.
    SessionDown(LdpId, DownReason),
    /// An attempt at a session failed, otherwise than the one before it.
    SessionFailed(LdpId, DownReason),
    /// A neighbour finished advertising its labels.
    EndOfLib(LdpId),
}

/// Why a session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DownReason {
    /// TCP did not connect.
    ConnectFailed,
    /// TCP was closed or reset.
    ConnectionClosed,
    /// This end sent a fatal Notification.
    Sent(StatusCode),
    /// The peer did.
    Received(StatusCode),
    /// The last interface to the neighbour went down.
    InterfaceDown,
    /// BFD failed on the last link to the neighbour.
    BfdDown,
    /// The configuration of one end changed.
    Reconfigured,
    /// The peer stopped reading.
    NotReading,
    /// The peer's Hellos prefer sessions over the other IP version (RFC 7552 §6.1.1).
    PreferenceMismatch,
}

impl Counters {
    pub(crate) fn discard(&mut self, reason: &'static str) {
        *self.discarded.entry(reason).or_default() += 1;
    }

    pub(crate) fn refuse(&mut self, code: StatusCode) {
        self.discard(code.name().unwrap_or("other"));
    }

    pub(crate) fn receive(&mut self, kind: MessageType) {
        if kind.name().is_some() {
            *self.received.entry(kind).or_default() += 1;
        }
    }
}

impl fmt::Display for DownReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ConnectFailed => {
                f.write_str("TCP did not connect: check the route, the password and GTSM")
            }
            Self::ConnectionClosed => f.write_str("the connection was closed"),
            Self::Sent(code) => write!(f, "sent {code}"),
            Self::Received(code) => write!(f, "received {code}"),
            Self::InterfaceDown => f.write_str("the interface went down"),
            Self::BfdDown => f.write_str("BFD failed"),
            Self::Reconfigured => f.write_str("the configuration changed"),
            Self::NotReading => f.write_str("the neighbor stopped reading"),
            Self::PreferenceMismatch => f.write_str("the two ends prefer different IP versions"),
        }
    }
}

impl Serialize for DownReason {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Event {
    /// The neighbour that it concerns.
    pub fn neighbor(self) -> LdpId {
        let (Self::SessionUp(id)
        | Self::SessionDown(id, _)
        | Self::SessionFailed(id, _)
        | Self::EndOfLib(id)) = self;
        id
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SessionUp(id) => write!(f, "LDP session with {id} is up"),
            Self::SessionDown(id, why) => write!(f, "LDP session with {id} is down: {why}"),
            Self::SessionFailed(id, why) => write!(f, "LDP session with {id} did not start: {why}"),
            Self::EndOfLib(id) => write!(f, "LDP neighbor {id} has sent all its labels"),
        }
    }
}
