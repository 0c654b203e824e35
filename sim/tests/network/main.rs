//! Whole routers on the virtual clock.
#![allow(clippy::unwrap_used)]

mod facility;
mod net;
mod notices;
mod oam;
mod pairs;
mod rsvp;
mod random;
mod segment;
mod sharing;
mod tunnels;
