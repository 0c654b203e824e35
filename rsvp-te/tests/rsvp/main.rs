//! Speakers on a virtual clock, against tshark and other makers' captures, and on real sockets.
#![allow(clippy::unwrap_used)]

mod backups;
mod captures;
mod changes;
mod churn;
mod errors;
mod gmpls;
mod hellos;
mod integrity;
mod limits;
mod net;
mod reliability;
mod restart;
mod routes;
mod signalling;
mod sockets;
mod wire;
