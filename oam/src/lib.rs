//! Watches links and label-switched paths. Nothing here does I/O or reads a clock: packets and the
//! time go in through `handle_*`, and packets, events and the next deadline come out of `poll_*`.

pub mod bfd;
mod code;
mod discard;
pub mod ping;
pub mod y1711;
pub mod y1713;

pub use discard::{Discard, Discards};
