//! RSVP-TE and GMPLS signalling for packet LSPs.
//!
//! [`packet`] is the wire format. A [`Speaker`] is one router's state machines, with no I/O and no
//! clock. It knows no topology and writes no forwarding entries: its user computes routes, and
//! derives entries from the [`Lsp`]s. After each input, the user:
//!
//! 1. drains [`Speaker::poll_event`] and brings forwarding up to date;
//! 2. only then drains [`Speaker::poll_transmit`], so that no label is advertised before it works;
//! 3. calls [`Speaker::handle_timeout`] once [`Speaker::poll_timeout`] has come.
//!
//! Every call does a bounded amount of work: one datagram, one timer, or a few dozen LSPs. What
//! concerns many LSPs, such as a link's failure, is done in steps by `handle_timeout`. So a speaker
//! can share a lock with a real-time thread.
//!
//! [`Socket`] carries datagrams on Linux, and [`Driver`] runs a speaker on one under tokio.

mod admission;
mod counters;
mod driver;
mod history;
mod integrity;
mod io;
mod lsp;
mod neighbor;
pub mod packet;
mod recorded;
mod request;
mod settings;
mod socket;
mod speaker;
mod stored;
mod table;

pub use counters::{Counters, Discard};
pub use driver::Driver;
pub use history::{Happening, HistoryEntry};
pub use integrity::{Algorithm, Key};
pub use io::{Datagram, Event, Route, Transmit};
pub use lsp::{Lsp, LspId, Onward, Role};
pub use neighbor::{HelloState, NeighborStatus};
pub use recorded::RecordedHop;
pub use request::{Detour, Error, Request};
pub use settings::{Link, Settings, TailLabel, Unnumbered};
pub use socket::Socket;
pub use speaker::Speaker;
