//! The whole product, through its binary: real daemons in network namespaces. These tests need root.
//!
//! They assert what happens and never how fast; speed is for the benchmarks.

mod bfd;
mod browser;
mod cli;
mod common;
mod daemon;
mod decode;
mod demo;
mod forwarding;
mod freertr;
mod frr_ospf;
mod image;
mod kernel_mpls;
mod lab;
mod ldp;
mod oam;
mod package;
mod planning;
mod prometheus;
mod recovery;
mod released;
mod reload;
mod report;
mod rsvp;
mod sandbox;
mod schemes;
mod soak;
mod tunnel;
mod tutorial;
mod twin;
mod view;
