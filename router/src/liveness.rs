//! What failure detection tells the router.

use serde::Serialize;
use switchback_mpls::InterfaceId;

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
