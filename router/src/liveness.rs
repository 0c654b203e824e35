//! What failure detection tells the router.

use std::time::Instant;

use serde::Serialize;
use switchback_mpls::InterfaceId;

use crate::Router;

/// A change in whether a link works.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Liveness {
    /// This router's end of the link.
    pub interface: InterfaceId,
    /// Whether it works now.
    pub up: bool,
    /// How the change was noticed.
    pub cause: Cause,
}

/// How a link's failure or repair was noticed, or what else moved a selector.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Cause {
    /// The interface lost or regained carrier, or went or came.
    Carrier,
    /// The BFD session went down or came up.
    Bfd,
    /// An LSP's probes or its signalling failed, with no link known to be down.
    SignalFail,
    /// An operator asked for it.
    Command,
}

impl Router {
    /// Takes the [`Detector`](crate::Detector)'s word that a link is down only because the
    /// neighbour's daemon has stopped. Recovery still treats the link as failed. But the neighbour's
    /// tables go on forwarding, so LSPs that have no way round stand for its restart time.
    pub fn handle_absence(&mut self, now: Instant, interface: InterfaceId) {
        self.advance(now);
        self.speaker.await_neighbor(self.now, interface);
    }
}
