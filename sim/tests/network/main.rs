//! Whole routers on the virtual clock.
#![allow(clippy::unwrap_used)]

mod certainty;
mod cohorts;
mod facility;
mod forwarding;
mod gmpls;
mod integrity;
mod limits;
mod net;
mod notices;
mod oam;
mod pairs;
mod random;
mod restart;
mod returns;
mod rsvp;
mod secondary;
mod segment;
mod sharing;
mod tunnels;
