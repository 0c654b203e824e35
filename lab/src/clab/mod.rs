//! Labs that outlive the command that made them, described as containerlab describes them.
//!
//! [`init`] writes a folder from a topology. containerlab can deploy that folder, and a
//! [`Deployment`] runs the same files in plain namespaces or in Docker's containers.

mod containers;
mod deployment;
mod examples;
mod frr;
mod graft;
mod init;
mod management;
mod manifest;
mod monitoring;
mod namespaces;
mod setup;
mod source;
mod tunnels;

pub use deployment::{Deployment, LinkStatus, NodeStatus, Runtime};
pub use examples::{ALL_EXAMPLES, EXAMPLES};
pub use init::{Options, Written, init};
pub use monitoring::VIEW_PORT;
