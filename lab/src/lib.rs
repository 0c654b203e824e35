//! Networks of real routers in Linux namespaces.
//!
//! A [`Network`] describes routers, hosts and links, and addresses them. A [`Lab`] builds it, runs
//! Switchback or FRR on its routers, fails its links and measures what traffic suffers. A lab has
//! no route out, and is removed when it is dropped or its process ends, however that happens.
//!
//! ```no_run
//! use std::time::Duration;
//! use switchback_lab::{Cut, Lab, Network};
//!
//! let mut network = Network::new();
//! network.path(&["r1", "r2", "r3", "r1"]).host("h1", "r1").host("h3", "r3");
//! network.tunnel("r1", "r3", r#"protection = "segment""#)?;
//!
//! let mut lab = Lab::build(network)?;
//! lab.start_all("target/debug/switchback")?;
//! lab.wait_for("r1", "tunnels", |tunnels| tunnels[0]["protected"] == true)?;
//!
//! let traffic = lab.traffic("h1", "h3", Duration::from_millis(1))?;
//! lab.cut("r1", "r3", Cut::Carrier)?;
//! println!("{:?}", traffic.finish()?.outage);
//! # anyhow::Ok(())
//! ```

mod capture;
pub mod clab;
mod config;
mod crowd;
mod daemon;
pub mod demo;
mod frr;
mod janitor;
mod lab;
pub mod misdelivery;
mod name;
mod namespace;
mod network;
mod process;
pub mod protected;
mod site;
mod timeline;
mod traffic;
mod wait;

pub use capture::{Capture, Pcap};
pub use frr::Frr;
pub use lab::Lab;
pub use namespace::Namespace;
pub use network::{Link, Network, Port};
pub use process::Process;
pub use switchback_topology::Cut;
pub use traffic::{Report, Traffic};
pub use wait::{Interrupted, catch_interrupts, pause, wait_until};
