//! Recovery without I/O: failure notices, segment recovery over shared backups (PSSRM), and
//! Y.1720's selector and shared capacity.
//!
//! This crate decides; it neither signals nor forwards. Its cores ask for LSPs to be signalled and
//! for protection groups to be switched, and are told what came of it.

pub mod ledger;
pub mod notice;
pub mod pssrm;
pub mod segment;
pub mod selector;
mod wire;

pub use wire::Truncated;
