//! The traffic-engineering database: routers, links and which links are down; the file that it is
//! read from; and constrained shortest paths over it.

mod cspf;
mod database;
pub mod document;
pub mod duration;
mod file;

pub use cspf::{Affinities, Tree};
pub use database::{End, Hop, Link, LinkId, Node, Srlg, Topology};
