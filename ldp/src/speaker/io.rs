//! What passes between a speaker and its sockets.

use std::net::IpAddr;

use bytes::Bytes;
use switchback_mpls::InterfaceId;

use crate::packet::AddressFamily;
use crate::{Event, Password};

/// A TCP connection. Numbers are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub(super) u64);

/// How a datagram reached UDP port 646.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arrival {
    /// The interface.
    pub interface: InterfaceId,
    /// The IP source.
    pub source: IpAddr,
    /// The IP destination.
    pub destination: IpAddr,
    /// The IPv6 hop limit. For IPv4 it is not looked at.
    pub hop_limit: u8,
}

/// Something for the owner of the sockets to do. All but IPv4 Link Hellos leave with a TTL of 255.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Start receiving what is sent to [`all_routers`] on an interface.
    Join(InterfaceId, AddressFamily),
    /// Stop.
    Leave(InterfaceId, AddressFamily),
    /// Send a datagram from and to port 646.
    SendHello {
        /// Where a Link Hello goes out.
        interface: Option<InterfaceId>,
        /// The IP source.
        source: IpAddr,
        /// The IP destination.
        destination: IpAddr,
        /// The payload.
        pdu: Bytes,
    },
    /// Set or clear the listener's TCP-MD5 key for an address. Connections from there that the
    /// speaker has not yet been told of were not checked, and must be closed.
    Authenticate(IpAddr, Option<Password>),
    /// Open a connection to port 646, and report how that went.
    Connect {
        /// Its name from now on.
        connection: ConnectionId,
        /// This end.
        local: IpAddr,
        /// The other.
        remote: IpAddr,
        /// Its TCP-MD5 key.
        password: Option<Password>,
    },
    /// Whether a connection must refuse segments whose TTL is not 255.
    EnforceGtsm(ConnectionId, bool),
    /// Send these last bytes, if there are any, and close the connection.
    Close(ConnectionId, Bytes),
    /// Tell the operator.
    Report(Event),
}

/// The group that Link Hellos are sent to.
pub fn all_routers(family: AddressFamily) -> IpAddr {
    match family {
        AddressFamily::IPV4 => [224, 0, 0, 2].into(),
        _ => [0xff02, 0, 0, 0, 0, 0, 0, 2u16].into(),
    }
}
