//! The traffic-engineering database: routers, links and which links are down; the file that it is
//! read from; and constrained shortest paths over it.

mod cspf;
mod cut;
mod database;
mod disjoint;
pub mod document;
pub mod duration;
mod file;
pub mod import;
pub mod ospf;
mod roll;
mod unnumbered;

pub use cspf::{Stop, Tree};
pub use cut::Cut;
pub use database::{End, Hop, Link, LinkId, Node, Srlg, Topology};
pub use disjoint::Diversity;
pub use roll::TooManyLinks;
pub use switchback_mpls::Affinities;
