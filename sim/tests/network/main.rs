//! Whole routers on the virtual clock.
#![allow(clippy::unwrap_used)]

mod facility;
mod forwarding;
mod net;
mod notices;
mod oam;
mod pairs;
mod random;
mod returns;
mod rsvp;
mod segment;
mod sharing;
mod tunnels;
