//! The crate's tests, through its public interface.
#![allow(clippy::unwrap_used)]

mod captures;
mod packet;
