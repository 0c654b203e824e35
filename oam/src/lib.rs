//! Watches links and label-switched paths. Nothing here does I/O or reads a clock: packets and the
//! time go in through `handle_*`, and packets, events and the next deadline come out of `poll_*`.

pub mod bfd;
mod code;
mod discard;

pub use discard::{Discard, Discards};
