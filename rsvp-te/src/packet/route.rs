//! The subobjects of explicit, recorded, secondary and exclude routes, which share one layout
//! (RFC 3209 §4.3.3, §4.4.1; RFC 3473 §5.1; RFC 3477 §4; RFC 4873 §4.1.1; RFC 4874 §3.1).

use std::net::Ipv4Addr;

use bytes::Bytes;
use serde::Serialize;

use super::Protection;
use super::wire::{Wire, as_hex, pad, read_all};

/// One subobject of a route.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct RouteHop {
    /// Other routers may come before this one. In an exclude route: avoid it only if possible.
    pub loose: bool,
    /// What it names.
    #[serde(flatten)]
    pub node: Node,
}

/// What a [`RouteHop`] names.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Node {
    /// A router, a link, or any router within a prefix.
    Ipv4 {
        /// The address.
        address: Ipv4Addr,
        /// Its prefix length.
        prefix: u8,
        /// In a recorded route, [`RouteHop`]'s constants. In an exclude route, 0 for the
        /// interface, 1 for the router and 2 for the link's shared-risk groups.
        flags: u8,
    },
    /// The label to use, or in use, on the link named before.
    Label {
        /// [`RouteHop::UPSTREAM_LABEL`] and [`RouteHop::GLOBAL_LABEL`].
        flags: u8,
        /// The C-Type of the label.
        c_type: u8,
        /// The label.
        label: u32,
    },
    /// An unnumbered link.
    Unnumbered {
        /// In a recorded route, as for an address.
        flags: u8,
        /// In an exclude route, what an address has in `flags`.
        attribute: u8,
        /// The router at one end.
        router: Ipv4Addr,
        /// That router's identifier for the link.
        id: u32,
    },
    /// A shared-risk link group to exclude.
    Srlg {
        /// The group.
        id: u32,
    },
    /// The protection that a secondary explicit route asks for.
    Protection(Protection),
    /// Any other kind.
    Other {
        /// The subobject's type.
        kind: u8,
        /// What follows its length.
        #[serde(serialize_with = "as_hex")]
        body: Bytes,
    },
}

impl RouteHop {
    /// Recorded: the router has a backup for the next link (RFC 4090 §4.4).
    pub const PROTECTION_AVAILABLE: u8 = 0x01;
    /// Recorded: that backup carries the traffic.
    pub const PROTECTION_IN_USE: u8 = 0x02;
    /// Recorded: the backup guarantees the bandwidth.
    pub const BANDWIDTH_PROTECTION: u8 = 0x04;
    /// Recorded: the backup avoids the next router too.
    pub const NODE_PROTECTION: u8 = 0x08;
    /// Recorded: the address is the router's ID (RFC 4561).
    pub const NODE_ID: u8 = 0x20;
    /// A label is valid on any of the router's interfaces.
    pub const GLOBAL_LABEL: u8 = 0x01;
    /// A label is for the direction from tail to head.
    pub const UPSTREAM_LABEL: u8 = 0x80;

    /// The next router is the one with this address.
    pub fn strict(address: Ipv4Addr) -> Self {
        Node::Ipv4 { address, prefix: 32, flags: 0 }.into()
    }

    /// The route passes the router with this address.
    pub fn loose(address: Ipv4Addr) -> Self {
        Self { loose: true, ..Self::strict(address) }
    }

    /// In an explicit route: what to avoid on the way to the next hop (RFC 4874 §4.1). The
    /// subobject is full at 248 octets, or 31 addresses; what does not fit is left out.
    pub fn excluding(exclusions: &[Self]) -> Self {
        let mut body = vec![0; 2];
        for exclusion in exclusions {
            let before = body.len();
            exclusion.write(&mut body);
            if body.len() + 2 > usize::from(u8::MAX) {
                body.truncate(before);
            }
        }
        Node::Other { kind: EXPLICIT_EXCLUSION, body: body.into() }.into()
    }

    /// What such a subobject holds; `None` if this is another kind, or malformed.
    pub fn exclusions(&self) -> Option<Vec<Self>> {
        match &self.node {
            Node::Other { kind: EXPLICIT_EXCLUSION, body } => read_all(body.get(2..)?),
            _ => None,
        }
    }

    /// The address named, or the router of an unnumbered link.
    pub fn address(&self) -> Option<Ipv4Addr> {
        match self.node {
            Node::Ipv4 { address, .. } | Node::Unnumbered { router: address, .. } => Some(address),
            _ => None,
        }
    }
}

impl From<Node> for RouteHop {
    fn from(node: Node) -> Self {
        Self { loose: false, node }
    }
}

const LOOSE: u8 = 0x80;
const EXPLICIT_EXCLUSION: u8 = 33;

impl Node {
    fn decode(kind: u8, body: &[u8]) -> Option<Self> {
        Some(match (kind, body) {
            (1, _) => {
                let (address, (prefix, flags)) = read_all(body)?;
                (prefix <= 32).then_some(Self::Ipv4 { address, prefix, flags })?
            }
            (3, &[flags, c_type, _, _, _, _]) => {
                Self::Label { flags, c_type, label: read_all(&body[2..])? }
            }
            (4, _) => {
                let ((flags, attribute), (router, id)) = read_all(body)?;
                Self::Unnumbered { flags, attribute, router, id }
            }
            (34, [_, _, _, _, 0, 0]) => Self::Srlg { id: read_all(&body[..4])? },
            (37, [0, 2, protection @ ..]) => Self::Protection(read_all(protection)?),
            _ => Self::Other { kind, body: Bytes::copy_from_slice(body) },
        })
    }

    /// Writes the body, and returns the type.
    fn encode(&self, out: &mut Vec<u8>) -> u8 {
        let (kind, ()) = match *self {
            Self::Ipv4 { address, prefix, flags } => (1, (address, (prefix, flags)).write(out)),
            Self::Label { flags, c_type, label } => (3, ((flags, c_type), label).write(out)),
            Self::Unnumbered { flags, attribute, router, id } => {
                (4, ((flags, attribute), (router, id)).write(out))
            }
            Self::Srlg { id } => (34, (id, 0u16).write(out)),
            Self::Protection(protection) => (37, (2u16, protection).write(out)),
            Self::Other { kind, ref body } => (kind, body.write(out)),
        };
        kind
    }
}

impl Wire for RouteHop {
    fn read(input: &mut &[u8]) -> Option<Self> {
        let (kind, length): (u8, u8) = Wire::read(input)?;
        if length < 4 || !length.is_multiple_of(4) {
            return None;
        }
        let body = input.split_off(..usize::from(length) - 2)?;
        Some(Self { loose: kind & LOOSE != 0, node: Node::decode(kind & !LOOSE, body)? })
    }

    fn write(&self, out: &mut Vec<u8>) {
        let start = out.len();
        0u16.write(out);
        let kind = self.node.encode(out);
        pad(out, start);
        out[start] = if self.loose { kind | LOOSE } else { kind };
        out[start + 1] = (out.len() - start) as u8;
    }
}
