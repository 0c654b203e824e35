//! Whole routers on the virtual clock.
#![allow(clippy::unwrap_used)]

mod certainty;
mod cohorts;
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
