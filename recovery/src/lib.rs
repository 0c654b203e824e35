//! Recovery without I/O: failure notices, and segment recovery over shared backups (PSSRM).
//!
//! This crate decides; it neither signals nor forwards. Its cores ask for LSPs to be signalled and
//! for protection groups to be switched, and are told what came of it.

pub mod notice;
pub mod pssrm;
pub mod segment;
mod wire;

pub use wire::Truncated;
