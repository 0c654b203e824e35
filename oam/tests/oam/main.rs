//! The crate through its public interface, on a virtual clock.
#![allow(clippy::unwrap_used)]

mod bfd;
mod ping;
mod wire;
mod y1711;
mod y1713;

use std::time::Duration;

const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}
