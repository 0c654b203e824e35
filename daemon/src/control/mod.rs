//! The control socket.
//!
//! A client sends one [`Request`] as a line of JSON. The daemon answers with a line `{"row": …}` for
//! each row, and ends with `{"done": …}` or `{"error": "…"}`.

mod client;
mod ldp;
mod listener;
mod ping;
mod protect;
mod request;
mod rows;
mod server;
mod show;
mod tunnel;

pub use client::send;
pub use ldp::LdpSubject;
pub(crate) use listener::Listener;
pub use ping::Echo;
pub use protect::Order;
pub use request::{Name, Request, RsvpSubject, Subject};
pub(crate) use rows::{Pages, selector_rows};
use serde::{Deserialize, Serialize};
pub(crate) use tunnel::{Edits, Undone};
pub use tunnel::{NewTunnel, TunnelEdit};

/// A line of an answer.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Reply<Row> {
    Row(Row),
    Done { in_full: bool },
    Error(String),
}
