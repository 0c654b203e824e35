//! What this crate's wire formats have in common.

use std::net::Ipv4Addr;

use bytes::{Buf, TryGetError};
use switchback_mpls::Bandwidth;

/// An object that ends before its fields do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the object is shorter than its fields")]
pub struct Truncated;

impl From<TryGetError> for Truncated {
    fn from(_: TryGetError) -> Self {
        Self
    }
}

pub(crate) fn address(bytes: &mut &[u8]) -> Result<Ipv4Addr, Truncated> {
    Ok(bytes.try_get_u32()?.into())
}

/// Bytes a second as a float, which is how RSVP has it.
pub(crate) fn bandwidth(bytes: &mut &[u8]) -> Result<Bandwidth, Truncated> {
    Ok(Bandwidth::from_bytes_per_second(bytes.try_get_f32()?))
}

/// Reads `count` items, without trusting the count to size anything.
pub(crate) fn list<T>(
    bytes: &mut &[u8],
    count: u16,
    item: impl Fn(&mut &[u8]) -> Result<T, Truncated>,
) -> Result<Vec<T>, Truncated> {
    (0..count).map(|_| item(bytes)).collect()
}
