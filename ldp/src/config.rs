//! What an operator chooses.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use switchback_mpls::RouterId;

use crate::Filter;
use crate::packet::{AddressFamily, LdpId};

/// A speaker's settings. The defaults are FRR's. Times travel as whole seconds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// The LSR ID.
    pub router_id: RouterId,
    /// This end of IPv4 sessions. `None` turns IPv4 off.
    pub transport_ipv4: Option<Ipv4Addr>,
    /// This end of IPv6 sessions. `None` turns IPv6 off.
    pub transport_ipv6: Option<Ipv6Addr>,
    /// Whether sessions with dual-stack neighbours use IPv4. Both ends must agree.
    pub prefer_ipv4: bool,
    /// The names of the interfaces that send and take Link Hellos.
    pub interfaces: BTreeSet<String>,
    /// Where Targeted Hellos are sent.
    pub targets: BTreeSet<IpAddr>,
    /// Whether Targeted Hellos from anywhere else are answered.
    pub accept_targeted: bool,
    /// The longest time between Hellos.
    pub hello_interval: Duration,
    /// The hold time proposed in Link Hellos.
    pub hello_hold: Duration,
    /// The hold time proposed in Targeted Hellos.
    pub targeted_hold: Duration,
    /// The longest silence proposed for a session.
    pub keepalive: Duration,
    /// The discipline proposed. A session is on demand only if both ends propose that.
    pub distribution: Distribution,
    /// When a label is advertised.
    pub control: Control,
    /// Which labels are kept.
    pub retention: Retention,
    /// Whether the egress asks for explicit null, rather than penultimate-hop popping.
    pub explicit_null: bool,
    /// Turns loop detection on, with the longest path allowed.
    pub loop_detection: Option<u8>,
    /// Whether GTSM is offered and enforced (RFC 6720).
    pub gtsm: bool,
    /// Whether Hellos from neighbours without a password are ignored (RFC 5036 §2.9.2).
    pub require_password: bool,
    /// Turns graceful restart on (RFC 3478).
    pub graceful_restart: Option<GracefulRestart>,
    /// The FECs that get a label.
    pub advertise: Filter,
    /// The FECs whose labels are used.
    pub accept: Filter,
    /// The most bindings kept from one neighbour.
    pub max_bindings: usize,
    /// Settings for single neighbours.
    pub neighbors: BTreeMap<RouterId, NeighborConfig>,
}

/// Settings for one neighbour. Its filters apply on top of the speaker's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NeighborConfig {
    /// The TCP-MD5 key (RFC 5036 §2.9).
    pub password: Option<Password>,
    /// The FECs advertised to it.
    pub advertise: Filter,
    /// The FECs whose labels from it are used.
    pub accept: Filter,
}

/// The times of graceful restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GracefulRestart {
    /// How long neighbours should wait for this router to return, and the longest it waits for one.
    pub reconnect: Duration,
    /// How long old labels then stay in use, at most, while new ones are learnt.
    pub recovery: Duration,
}

/// Who takes the initiative (RFC 5036 §2.6.3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Distribution {
    /// Every label is advertised to every neighbour.
    #[default]
    Unsolicited,
    /// A label is advertised when it is requested.
    OnDemand,
}

/// When a label is advertised (RFC 5036 §2.6.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Control {
    /// As soon as there is a route.
    #[default]
    Independent,
    /// Once the next hop has given a label, or at the egress.
    Ordered,
}

/// Which labels are kept (RFC 5036 §2.6.2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Retention {
    /// All.
    #[default]
    Liberal,
    /// Those of next hops.
    Conservative,
}

/// A TCP-MD5 key. Debug output hides it.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Password(String);

/// A key that TCP cannot use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a TCP-MD5 password has 1 to 80 bytes, not {0}")]
pub struct PasswordLengthError(usize);

impl Config {
    /// IPv4 only, with the router ID as transport address, and on no interface yet.
    pub fn new(router_id: RouterId) -> Self {
        Self {
            router_id,
            transport_ipv4: Some(router_id.0),
            transport_ipv6: None,
            prefer_ipv4: false,
            interfaces: BTreeSet::new(),
            targets: BTreeSet::new(),
            accept_targeted: false,
            hello_interval: Duration::from_secs(5),
            hello_hold: Duration::from_secs(15),
            targeted_hold: Duration::from_secs(45),
            keepalive: Duration::from_secs(180),
            distribution: Distribution::default(),
            control: Control::default(),
            retention: Retention::default(),
            explicit_null: false,
            loop_detection: None,
            gtsm: true,
            require_password: false,
            graceful_restart: None,
            advertise: Filter::default(),
            accept: Filter::default(),
            max_bindings: 1 << 21,
            neighbors: BTreeMap::new(),
        }
    }

    pub(crate) fn id(&self) -> LdpId {
        LdpId::platform(self.router_id)
    }

    /// This end of sessions in a family, if the family is on.
    pub(crate) fn transport(&self, family: AddressFamily) -> Option<IpAddr> {
        match family {
            AddressFamily::IPV4 => self.transport_ipv4.map(IpAddr::V4),
            _ => self.transport_ipv6.map(IpAddr::V6),
        }
    }

    /// The family preferred for sessions, if both are on.
    pub(crate) fn dual_stack(&self) -> Option<AddressFamily> {
        let preferred = if self.prefer_ipv4 { AddressFamily::IPV4 } else { AddressFamily::IPV6 };
        self.transport_ipv4.and(self.transport_ipv6).map(|_| preferred)
    }

    pub(crate) fn password(&self, neighbor: LdpId) -> Option<&Password> {
        self.neighbors.get(&neighbor.router)?.password.as_ref()
    }

    /// Whether sessions negotiated under one configuration are valid under the other.
    pub(crate) fn negotiates_like(&self, other: &Self) -> bool {
        let terms = |c: &Self| {
            let addresses = (c.router_id, c.transport_ipv4, c.transport_ipv6, c.dual_stack());
            // Retention is among them because a label once released is not offered again.
            let modes = (c.distribution, c.retention, c.loop_detection);
            (addresses, modes, c.keepalive, c.graceful_restart)
        };
        terms(self) == terms(other)
    }
}

/// A time as a two-octet field. Zero has other meanings there, so it is never given.
pub(crate) fn wire_seconds(time: Duration) -> u16 {
    u16::try_from(time.as_secs()).unwrap_or(u16::MAX).max(1)
}

impl Default for GracefulRestart {
    fn default() -> Self {
        Self { reconnect: Duration::from_secs(120), recovery: Duration::from_secs(120) }
    }
}

impl Password {
    /// The key.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl TryFrom<String> for Password {
    type Error = PasswordLengthError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.len() {
            1..=80 => Ok(Self(text)),
            length => Err(PasswordLengthError(length)),
        }
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}
