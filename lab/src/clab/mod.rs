//! Labs that outlive the command that made them, described as containerlab describes them.
//!
//! [`init`] writes a folder from a topology. containerlab can deploy that folder, and a
//! [`Deployment`] runs the same files in plain namespaces.

mod deployment;
mod examples;
mod init;
mod manifest;
mod source;

pub use deployment::{Deployment, LinkStatus, NodeStatus};
pub use examples::EXAMPLES;
pub use init::{Options, Written, init};
