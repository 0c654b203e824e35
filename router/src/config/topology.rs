//! `[topology]`.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use switchback_topology::document::Invalid;
use switchback_topology::duration;
use switchback_topology::ospf::{Reservations, Settings};

use super::within;

/// Where the TE database comes from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct TopologyConfig {
    /// The topology file.
    pub file: Option<PathBuf>,
    /// Whether to follow FRR's ospfd instead, which then owns IP routing too.
    pub frr_ospf: bool,
    /// With ospfd: what other routers are to call this one.
    pub name: Option<String>,
    /// With ospfd: how long a link is used after OSPF has withdrawn it.
    #[serde(with = "duration")]
    pub withdrawal_hold: Duration,
}

impl Default for TopologyConfig {
    fn default() -> Self {
        Self { file: None, frr_ospf: false, name: None, withdrawal_hold: Settings::default().hold }
    }
}

impl TopologyConfig {
    pub(super) fn ospf(&self) -> Option<Settings> {
        let mut settings = Settings::default();
        (settings.name, settings.hold) = (self.name.clone(), self.withdrawal_hold);
        self.frr_ospf.then_some(settings)
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        if self.frr_ospf && self.file.is_some() {
            return Err(Invalid::new(
                "topology.frr-ospf",
                "expected either this or `file`, found both",
            ));
        }
        match &self.name {
            Some(_) if !self.frr_ospf => {
                Err(Invalid::new("topology.name", "expected only with frr-ospf = true"))
            }
            Some(name) if !Reservations::is_name(name) => {
                let most = Reservations::LONGEST_NAME;
                let expected =
                    format!("1 to {most} bytes of printable text that is not an address");
                Err(Invalid::new("topology.name", format!("expected {expected}, found {name:?}")))
            }
            _ => {
                let range = Duration::from_secs(1)..=Duration::from_hours(24);
                within("topology.withdrawal-hold", self.withdrawal_hold, range)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use switchback_topology::Topology;

    use crate::config::Config;

    fn parse(topology: &str) -> Result<Config, String> {
        let tunnel = "[[tunnel]]\nname = 't'\nto = '10.0.0.2'\nvia = ['r7']";
        let text = format!("router-id = '10.0.0.1'\n[topology]\n{topology}\n{tunnel}");
        Config::parse(&text, &Topology::default()).map_err(|error| error.to_string())
    }

    #[test]
    fn with_ospf_a_tunnel_may_name_routers_that_are_not_known_yet() {
        assert!(parse("frr-ospf = true\nname = 'r1'").unwrap().ospf().is_some());
        assert!(parse("frr-ospf = false").unwrap_err().contains("needs a topology"));
    }

    #[test]
    fn contradictions_are_refused_at_their_key() {
        for (text, key) in [
            ("frr-ospf = true\nfile = 'topology.toml'", ":3: topology.frr-ospf"),
            ("name = 'r1'", ":3: topology.name"),
            ("frr-ospf = true\nname = '10.0.0.9'", ":4: topology.name"),
            ("frr-ospf = true\nwithdrawal-hold = '0s'", ":4: topology.withdrawal-hold"),
        ] {
            assert!(parse(text).unwrap_err().contains(key), "{text}");
        }
    }
}
