//! Reading fields without panicking, and writing lengths after what they measure.

use std::net::{IpAddr, Ipv4Addr};

use bytes::{BufMut, BytesMut};
use switchback_mpls::RouterId;

use super::AddressFamily;

/// The bytes not yet read. Every method gives `None` when too few are left.
#[derive(Clone, Debug)]
pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl<'a> Reader<'a> {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    pub(super) fn rest(&mut self) -> Box<[u8]> {
        std::mem::take(&mut self.0).into()
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    pub(super) fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_be_bytes)
    }

    pub(super) fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub(super) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub(super) fn router_id(&mut self) -> Option<RouterId> {
        self.array().map(|octets| RouterId(Ipv4Addr::from(octets)))
    }

    /// A two-octet length, and that many octets.
    pub(super) fn sized(&mut self) -> Option<Self> {
        let length = self.u16()?;
        self.take(length.into()).map(Self)
    }

    pub(super) fn address(&mut self, family: AddressFamily) -> Option<IpAddr> {
        self.leading_octets(family, family.octets()?)
    }

    /// An address of which only the first `count` octets are sent.
    pub(super) fn leading_octets(&mut self, family: AddressFamily, count: usize) -> Option<IpAddr> {
        fn pad<const N: usize>(sent: &[u8]) -> Option<[u8; N]> {
            (sent.len() <= N).then(|| std::array::from_fn(|i| sent.get(i).copied().unwrap_or(0)))
        }
        let sent = self.take(count)?;
        match family {
            AddressFamily::IPV4 => pad::<4>(sent).map(IpAddr::from),
            _ => pad::<16>(sent).map(IpAddr::from),
        }
    }

    /// Items, up to the end.
    pub(super) fn all<T, C: Default + Extend<T>>(
        &mut self,
        mut item: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<C> {
        let mut items = C::default();
        while !self.is_empty() {
            items.extend([item(self)?]);
        }
        Some(items)
    }
}

/// Writes a two-octet tag, a two-octet length and a body: the shape of a PDU, a message and a TLV.
pub(super) fn put_tagged(out: &mut BytesMut, tag: u16, body: impl FnOnce(&mut BytesMut)) {
    out.put_u32(u32::from(tag) << 16);
    let start = out.len();
    body(out);
    let length = u16::try_from(out.len() - start).unwrap_or(u16::MAX);
    out[start - 2..start].copy_from_slice(&length.to_be_bytes());
}

/// Writes an address, or its first `limit` octets.
pub(super) fn put_address(out: &mut impl BufMut, address: IpAddr, limit: usize) {
    match address {
        IpAddr::V4(address) => out.put_slice(&address.octets()[..limit.min(4)]),
        IpAddr::V6(address) => out.put_slice(&address.octets()[..limit.min(16)]),
    }
}

/// The `limit` of [`put_address`] that writes all of it.
pub(super) const WHOLE: usize = usize::MAX;
