//! `[[interface]]`.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use switchback_mpls::Bandwidth;
use switchback_topology::document::Invalid;

use super::BfdConfig;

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
    /// Whether LDP runs on it.
    #[serde(default)]
    pub ldp: bool,
    /// Whether it accepts labelled packets though neither does, for static entries.
    #[serde(default)]
    pub mpls: bool,
    /// What RSVP may reserve, if not the topology's figure for the link.
    pub bandwidth: Option<Bandwidth>,
    /// RSVP's keys on this link, in place of those under `[rsvp]`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rsvp_keys: Vec<super::RsvpKeyConfig>,
    /// The link's two ends, if it has no addresses.
    pub unnumbered: Option<super::UnnumberedConfig>,
    /// BFD with the neighbour.
    pub bfd: Option<BfdConfig>,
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
            bfd.check().map_err(|it| it.under(format_args!("interface[{i}].bfd")))?;
        }
    }
    Ok(())
}
