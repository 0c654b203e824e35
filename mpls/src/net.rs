//! Routers, interfaces and neighbours.

use std::net::{AddrParseError, IpAddr, Ipv4Addr};
use std::{fmt, str::FromStr};

use ipnetwork::{IpNetwork, Ipv4Network};
use serde::{Deserialize, Serialize};

/// A router's stable IPv4 address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RouterId(pub Ipv4Addr);

/// An interface's index, as the kernel numbers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InterfaceId(pub u32);

/// A neighbour on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NextHop {
    /// The interface that reaches it.
    pub interface: InterfaceId,
    /// Its address there.
    pub address: IpAddr,
}

/// What the host says of an interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    /// Its index.
    pub id: InterfaceId,
    /// Its name.
    pub name: String,
    /// Whether it is enabled and has carrier.
    pub up: bool,
    /// The largest payload of a frame, in octets.
    pub mtu: u32,
    /// Its addresses, each with its subnet's prefix length.
    pub addresses: Vec<IpNetwork>,
}

impl Interface {
    /// Its IPv4 addresses.
    pub fn ipv4(&self) -> impl Iterator<Item = Ipv4Network> + '_ {
        self.addresses.iter().filter_map(|address| match address {
            IpNetwork::V4(address) => Some(*address),
            IpNetwork::V6(_) => None,
        })
    }
}

impl FromStr for RouterId {
    type Err = AddrParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

impl fmt::Display for RouterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for InterfaceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
