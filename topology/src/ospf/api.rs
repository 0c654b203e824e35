//! The messages of ospfd's API: `version:8 | type:8 | body's length:16 | sequence:32 | body`.
//!
//! Requests and replies use the connection that the client makes. Notifications come over a second
//! one, which ospfd makes to the port above the client's.
//!
//! An LSA of more than 1,488 octets does not fit a message. ospfd drops it without a word, and with
//! it every notification that was waiting to be sent. Only router LSAs grow so large.

use std::net::Ipv4Addr;

use bytes::Buf;

use super::lsa::{AREA_OPAQUE, RESERVATIONS, ROUTER};
use super::{DecodeError, FollowerError, Lsa};

/// The TCP port on which `ospfd -a` listens.
pub const API_PORT: u16 = 2607;

const VERSION: u8 = 1;
const HEADER: usize = 8;
const ANY_ORIGIN: u8 = 2;

/// What we ask of ospfd. Each is sent with its type as its sequence number, which the reply repeats.
pub(super) enum Request<'a> {
    /// The right to originate our own opaque type.
    Register,
    /// Changes to router LSAs and opaque LSAs of area scope.
    Subscribe,
    /// All that it holds of one LSA type.
    Synchronise(u8),
    Originate {
        area: Ipv4Addr,
        instance: u8,
        body: &'a [u8],
    },
}

/// What ospfd says.
pub(super) enum Message<'a> {
    /// The error code is zero or negative.
    Reply {
        request: u32,
        code: i8,
    },
    /// Our LSAs can be originated in this area. It is said again of each new neighbour there.
    Ready(Ipv4Addr),
    /// A new instance of an LSA is an addition, which older versions precede with a removal.
    Change {
        area: Ipv4Addr,
        is_own: bool,
        is_removal: bool,
        lsa: Lsa<'a>,
    },
    Other,
}

impl Request<'_> {
    pub(super) const REGISTER: u32 = 1;
    pub(super) const SUBSCRIBE: u32 = 3;
    pub(super) const SYNCHRONISE: u32 = 4;
    pub(super) const ORIGINATE: u32 = 5;

    pub(super) fn encode(&self) -> Vec<u8> {
        let filter = |types: &[u8]| {
            let [high, low] = types.iter().map(|it| 1u16 << (it - 1)).sum::<u16>().to_be_bytes();
            // Naming no area means all of them.
            vec![high, low, ANY_ORIGIN, 0]
        };
        let (kind, body) = match *self {
            Self::Register => (Self::REGISTER, vec![AREA_OPAQUE, RESERVATIONS, 0, 0]),
            Self::Subscribe => (Self::SUBSCRIBE, filter(&[ROUTER, AREA_OPAQUE])),
            Self::Synchronise(kind) => (Self::SYNCHRONISE, filter(&[kind])),
            Self::Originate { area, instance, body } => {
                // ospfd fills in the rest of the LSA's header.
                let name = [0, 0, 0, AREA_OPAQUE, RESERVATIONS, 0, 0, instance];
                let length = (20 + body.len() as u16).to_be_bytes();
                let parts = [&[0; 4][..], &area.octets(), &name, &[0; 10], &length, body];
                (Self::ORIGINATE, parts.concat())
            }
        };
        let length = (body.len() as u16).to_be_bytes();
        [&[VERSION, kind as u8][..], &length, &kind.to_be_bytes(), &body].concat()
    }
}

/// The size of the message that `stream` begins with, once all of it is there.
pub(super) fn size(stream: &[u8]) -> Result<Option<usize>, FollowerError> {
    match *stream {
        [VERSION, _, high, low, ..] => {
            let size = HEADER + usize::from(u16::from_be_bytes([high, low]));
            Ok(Some(size).filter(|&size| size <= stream.len()))
        }
        [version, ..] if version != VERSION => Err(FollowerError::Version(version)),
        _ => Ok(None),
    }
}

impl<'a> Message<'a> {
    pub(super) fn decode(mut bytes: &'a [u8]) -> Result<Self, DecodeError> {
        const REPLY: u8 = 10;
        const READY: u8 = 11;
        const ADDED: u8 = 12;
        const REMOVED: u8 = 13;
        let ([_, kind, ..], request) = (bytes.try_get_u32()?.to_be_bytes(), bytes.try_get_u32()?);
        Ok(match kind {
            REPLY => Self::Reply { request, code: bytes.try_get_i8()? },
            READY => {
                let _lsa_and_opaque_type = bytes.try_get_u32()?;
                Self::Ready(bytes.try_get_u32()?.into())
            }
            ADDED | REMOVED => {
                let (_interface, area) = (bytes.try_get_u32()?, bytes.try_get_u32()?.into());
                let is_own = bytes.try_get_u32()? >> 24 != 0;
                let lsa = Lsa::split(&mut bytes)?;
                Self::Change {
                    area,
                    is_own,
                    is_removal: kind == REMOVED || lsa.is_withdrawn(),
                    lsa,
                }
            }
            _ => Self::Other,
        })
    }
}
