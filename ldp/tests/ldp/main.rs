//! The crate's tests, through its public interface and on a virtual clock.
#![allow(clippy::unwrap_used)]

mod bad_input;
mod captures;
mod churn;
mod discovery;
mod labels;
mod network;
mod packet;
mod puppet;
mod restart;
mod sessions;
