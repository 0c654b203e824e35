//! An interface's `bfd`.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use switchback_oam::bfd::{self, AuthType, Authentication, Damping, Key};
use switchback_topology::document::Invalid;
use switchback_topology::duration;

use super::within;

/// BFD with the neighbour on one interface.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct BfdConfig {
    /// The time between packets, each way.
    #[serde(with = "duration")]
    pub interval: Duration,
    /// How many packets may be missed.
    pub multiplier: u8,
    /// The neighbour's address, where neither the topology nor the subnet gives it.
    pub peer: Option<IpAddr>,
    /// Whether the session is administratively down.
    pub shutdown: bool,
    authentication: Option<AuthConfig>,
    damping: Option<DampingConfig>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct AuthConfig {
    #[serde(rename = "type")]
    method: Method,
    keys: Vec<KeyConfig>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Method {
    Simple = 1,
    Md5 = 2,
    MeticulousMd5 = 3,
    Sha1 = 4,
    MeticulousSha1 = 5,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct KeyConfig {
    id: u8,
    secret: Option<String>,
    secret_hex: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
struct DampingConfig {
    #[serde(with = "duration")]
    hold: Duration,
    #[serde(with = "duration")]
    max_hold: Duration,
}

impl Default for BfdConfig {
    fn default() -> Self {
        Self {
            interval: Duration::from_millis(100),
            multiplier: 3,
            peer: None,
            shutdown: false,
            authentication: None,
            damping: None,
        }
    }
}

impl Default for DampingConfig {
    fn default() -> Self {
        Self { hold: Duration::from_secs(1), max_hold: Duration::from_mins(1) }
    }
}

impl AuthConfig {
    fn build(&self) -> Result<Authentication, String> {
        let key = |KeyConfig { id, secret, secret_hex }: &KeyConfig| {
            let secret = match (secret, secret_hex) {
                (Some(text), None) => text.clone().into_bytes(),
                (None, Some(digits)) => hex::decode(digits)
                    .map_err(|_| format!("expected pairs of hexadecimal digits in key {id}"))?,
                _ => return Err(format!("expected either `secret` or `secret-hex` in key {id}")),
            };
            Ok(Key { id: *id, secret })
        };
        let keys = self.keys.iter().map(key).collect::<Result<_, _>>()?;
        Authentication::new(AuthType(self.method as u8), keys).map_err(|error| error.to_string())
    }
}

impl BfdConfig {
    pub(crate) fn session(&self) -> bfd::Config {
        let mut session = bfd::Config::new(self.interval, self.multiplier);
        let authentication = self.authentication.as_ref().map(AuthConfig::build).transpose();
        // Keys that were never checked, and are bad, must not leave the session open to anyone.
        session.admin_down = self.shutdown || authentication.is_err();
        session.authentication = authentication.ok().flatten();
        session.damping = self.damping.map(|d| Damping { hold: d.hold, max_hold: d.max_hold });
        session
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        let intervals = Duration::from_micros(3300)..=Duration::from_mins(1);
        within("interval", self.interval, intervals)?;
        within("multiplier", self.multiplier, 1..=u8::MAX)?;
        if let Some(peer) = self.peer.filter(|peer| peer.is_multicast() || peer.is_unspecified()) {
            return Err(Invalid::new("peer", format!("expected a unicast address, found {peer}")));
        }
        if let Some(authentication) = &self.authentication {
            authentication.build().map_err(|fault| Invalid::new("authentication.keys", fault))?;
        }
        match self.damping {
            Some(d) => within("damping.hold", d.hold, Duration::from_millis(1)..=d.max_hold),
            None => Ok(()),
        }
    }
}
