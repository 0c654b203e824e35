//! Misbranching detection (ITU-T Y.1713).
//!
//! The ingress puts a Bloom [`Filter`] of an LSP's FECs in each FEC-CV probe, and the egress tests it
//! against the FECs that it gave the label for. A point-to-point LSP uses the
//! [`Source`](crate::y1711::Source) and [`Sink`](crate::y1711::Sink) of Y.1711. An LSP that merges
//! from ingresses unknown ends in an [`Egress`].

mod acceptance;
mod egress;
mod filter;

pub(crate) use acceptance::Acceptance;
pub use egress::{Egress, EgressEvent};
pub use filter::{Filter, Offsets, Test, crc32};
