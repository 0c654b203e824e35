//! `[[interface]]`.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use switchback_mpls::Bandwidth;
use switchback_topology::document::Invalid;
use switchback_topology::duration;

use super::within;

/// What runs on one interface.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct InterfaceConfig {
    /// The kernel's name for it. It need not exist yet.
    pub name: String,
    /// Whether RSVP-TE runs on it.
    #[serde(default)]
    pub rsvp: bool,
    /// What RSVP may reserve, if not the topology's figure for the link.
    pub bandwidth: Option<Bandwidth>,
    /// BFD with the neighbour.
    pub bfd: Option<BfdConfig>,
}

/// An interface's `bfd`.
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
}

impl Default for BfdConfig {
    fn default() -> Self {
        Self { interval: Duration::from_millis(100), multiplier: 3, peer: None }
    }
}

pub(super) fn check(interfaces: &[InterfaceConfig]) -> Result<(), Invalid> {
    let mut names = BTreeSet::new();
    for (i, InterfaceConfig { name, bfd, .. }) in interfaces.iter().enumerate() {
        let key = |key| format!("interface[{i}].{key}");
        let forbidden = |c: char| c == '/' || c == ':' || c.is_whitespace() || c.is_control();
        if !(1..=15).contains(&name.len()) || name.contains(forbidden) {
            let message =
                format!("expected a Linux interface name of 1 to 15 bytes, found {name:?}");
            return Err(Invalid::new(key("name"), message));
        }
        if !names.insert(name) {
            return Err(Invalid::new(key("name"), format!("{name} is configured twice")));
        }
        if let Some(bfd) = bfd {
            let intervals = Duration::from_micros(3300)..=Duration::from_secs(60);
            within(key("bfd.interval"), bfd.interval, intervals)?;
            within(key("bfd.multiplier"), bfd.multiplier, 1..=u8::MAX)?;
        }
    }
    Ok(())
}
