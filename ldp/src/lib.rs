//! The Label Distribution Protocol (RFC 5036), with capabilities (RFC 5561), typed wildcards
//! (RFC 5918), End-of-LIB (RFC 5919), GTSM (RFC 6720), IPv6 (RFC 7552) and graceful restart
//! (RFC 3478).
//!
//! - [`packet`] is the wire format.
//! - [`Speaker`] is the protocol. It does no I/O and reads no clock: it is told of packets,
//!   interfaces and routes, and gives packets and forwarding changes.
//! - [`driver`] runs a speaker on real sockets. `examples/speaker.rs` is a whole program.

mod config;
pub mod driver;
mod filter;
mod labels;
mod outbox;
pub mod packet;
mod speaker;
mod view;

pub use config::{
    Config, Control, Distribution, GracefulRestart, NeighborConfig, Password, PasswordLengthError,
    Retention,
};
pub use filter::{Filter, ParseRuleError, Rule};
pub use labels::Tunnel;
pub use speaker::{Action, Arrival, ConnectionId, Speaker, all_routers};
pub use view::{
    AdjacencyView, BindingView, Counters, DownReason, Event, NeighborView, SessionState, Summary,
};
