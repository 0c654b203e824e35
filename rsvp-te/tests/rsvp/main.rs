//! Speakers on a virtual clock, against tshark and other makers' captures, and on real sockets.
#![allow(clippy::unwrap_used)]

mod backups;
mod captures;
mod churn;
mod gmpls;
mod integrity;
mod net;
mod reliability;
mod restart;
mod signalling;
mod sockets;
mod wire;
