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

/// How a link's failure or repair was noticed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Cause {
    /// The interface lost or regained carrier, or went or came.
    Carrier,
    /// The BFD session went down or came up.
    Bfd,
}
