//! Speakers on a virtual clock. Every test's traffic could be shown to tshark; `wire` does so.
#![allow(clippy::unwrap_used)]

mod backups;
mod net;
mod signalling;
