//! `[rsvp]`, and the RSVP keys of `[[interface]]`.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use switchback_mpls::RouterId;
use switchback_rsvp_te::{Algorithm, Key, Settings, TailLabel, Unnumbered};
use switchback_topology::document::Invalid;
use switchback_topology::{Hop, Topology, duration};

use super::{InterfaceConfig, within};

/// How this router speaks RSVP-TE.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct RsvpConfig {
    /// How often state is refreshed.
    #[serde(with = "duration")]
    pub refresh: Duration,
    /// The same toward a neighbour that speaks RFC 8370.
    #[serde(with = "duration")]
    pub reliable_refresh: Duration,
    /// Whether to use RFC 2961 with the neighbours that can.
    pub refresh_reduction: bool,
    /// How often to send Hello; zero is never.
    #[serde(with = "duration")]
    pub hello: Duration,
    /// How long neighbours keep this router's LSPs while it restarts; zero is not at all.
    #[serde(with = "duration")]
    pub restart_time: Duration,
    /// How long the forwarding entries of an earlier run wait to be claimed.
    #[serde(with = "duration")]
    pub recovery_time: Duration,
    /// The label to give as a tail.
    pub tail_label: TailLabel,
    /// Whether the head of a bidirectional LSP may name the traffic that this router sends back on it.
    pub accept_return_prefixes: bool,
    /// The most LSPs that one previous hop may have here.
    pub max_lsps_per_neighbor: usize,
    /// The most messages a second taken from one link.
    pub max_message_rate: u32,
    /// The messages a second sent to a router that does not acknowledge them.
    pub pace: u32,
    /// Whether neighbours too must answer RFC 2747's challenge, where a Hello would do.
    pub challenge: bool,
    /// The keys for INTEGRITY. The first signs, and any is accepted.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<RsvpKeyConfig>,
}

/// A key for INTEGRITY.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RsvpKeyConfig {
    id: u64,
    #[serde(default)]
    algorithm: Algorithm,
    secret: String,
}

/// The two ends of a link that has no addresses (RFC 3477). The topology may give the far one.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct UnnumberedConfig {
    local_id: u32,
    neighbor: Option<RouterId>,
    remote_id: Option<u32>,
}

impl Default for RsvpConfig {
    fn default() -> Self {
        let settings = Settings::new(RouterId([0; 4].into()));
        Self {
            refresh: settings.refresh,
            reliable_refresh: settings.reliable_refresh,
            refresh_reduction: settings.refresh_reduction,
            hello: settings.hello.unwrap_or_default(),
            restart_time: Duration::from_mins(1),
            recovery_time: Duration::from_mins(1),
            tail_label: settings.tail_label,
            accept_return_prefixes: false,
            max_lsps_per_neighbor: settings.max_lsps_per_neighbor,
            max_message_rate: settings.max_message_rate,
            pace: settings.pace,
            challenge: settings.challenge,
            keys: Vec::new(),
        }
    }
}

impl RsvpConfig {
    pub(crate) fn settings(&self, router_id: RouterId) -> Settings {
        let unless_zero = |period: Duration| (!period.is_zero()).then_some(period);
        let mut settings = Settings::new(router_id);
        (settings.refresh, settings.reliable_refresh) = (self.refresh, self.reliable_refresh);
        (settings.hello, settings.restart_time) =
            (unless_zero(self.hello), unless_zero(self.restart_time));
        (settings.refresh_reduction, settings.tail_label) =
            (self.refresh_reduction, self.tail_label);
        settings.max_lsps_per_neighbor = self.max_lsps_per_neighbor;
        (settings.max_message_rate, settings.pace) = (self.max_message_rate, self.pace);
        settings.keys = self.keys.iter().map(RsvpKeyConfig::key).collect();
        settings.challenge = self.challenge;
        settings
    }

    pub(super) fn check(
        &self,
        interfaces: &[InterfaceConfig],
        router: RouterId,
        topology: &Topology,
    ) -> Result<(), Invalid> {
        let (second, hour) = (Duration::from_secs(1), Duration::from_hours(1));
        within("rsvp.refresh", self.refresh, second..=hour)?;
        within("rsvp.reliable-refresh", self.reliable_refresh, second..=24 * hour)?;
        if !self.hello.is_zero() {
            within("rsvp.hello", self.hello, second / 10..=60 * second)?;
        }
        within("rsvp.restart-time", self.restart_time, Duration::ZERO..=hour)?;
        within("rsvp.recovery-time", self.recovery_time, 3 * second..=hour)?;
        within("rsvp.max-lsps-per-neighbor", self.max_lsps_per_neighbor, 1..=1 << 20)?;
        within("rsvp.max-message-rate", self.max_message_rate, 10..=10_000_000)?;
        within("rsvp.pace", self.pace, 10..=10_000_000)?;
        check_keys("rsvp.keys", &self.keys)?;

        let mut local_ids = BTreeSet::new();
        for (i, interface) in interfaces.iter().enumerate() {
            let key = |key| format!("interface[{i}].{key}");
            check_keys(&key("rsvp-keys"), &interface.rsvp_keys)?;
            let set = [
                ("rsvp-keys", !interface.rsvp_keys.is_empty()),
                ("unnumbered", interface.unnumbered.is_some()),
            ];
            if let Some((name, _)) = set.into_iter().find(|&(_, is_set)| is_set && !interface.rsvp)
            {
                return Err(Invalid::new(key(name), "expected only with rsvp = true"));
            }
            if let Some(ends) = interface.unnumbered {
                within(key("unnumbered.remote-id"), ends.remote_id.unwrap_or(1), 1..=u32::MAX)?;
                let listed = ends.hop(router, topology).map(|hop| {
                    (Some(topology.to(hop).router), topology.interface_id(hop.reverse()))
                });
                let message = match (listed, (ends.neighbor, ends.remote_id)) {
                    (None, (Some(_), Some(_))) | (Some(_), (None, None)) => None,
                    (None, _) => Some(
                        "expected `neighbor` and `remote-id`, or a link with this `interface-id` in the topology",
                    ),
                    (Some(listed), given) => (listed != given).then_some(
                        "expected the same far end as the topology's, or `local-id` alone",
                    ),
                };
                message.map_or(Ok(()), |message| Err(Invalid::new(key("unnumbered"), message)))?;
                if ends.local_id == 0 || !local_ids.insert(ends.local_id) {
                    let message = format!(
                        "expected a number above 0 that no other interface has, found {}",
                        ends.local_id
                    );
                    return Err(Invalid::new(key("unnumbered.local-id"), message));
                }
            }
        }
        Ok(())
    }
}

fn check_keys(at: &str, keys: &[RsvpKeyConfig]) -> Result<(), Invalid> {
    let mut ids = BTreeSet::new();
    for (i, key) in keys.iter().enumerate() {
        within(format!("{at}[{i}].id"), key.id, 0..=(1 << 48) - 1)?;
        if !ids.insert(key.id) {
            return Err(Invalid::new(
                format!("{at}[{i}].id"),
                format!("two keys have the id {}", key.id),
            ));
        }
        if key.secret.is_empty() {
            return Err(Invalid::new(format!("{at}[{i}].secret"), "expected some text"));
        }
    }
    Ok(())
}

impl RsvpKeyConfig {
    pub(crate) fn key(&self) -> Key {
        Key::new(self.id, self.algorithm, self.secret.as_bytes())
    }
}

/// Leaves the secret out.
impl std::fmt::Debug for RsvpKeyConfig {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.key().fmt(f)
    }
}

impl UnnumberedConfig {
    /// The hop that leaves `router` by this link, if the topology has it.
    pub(crate) fn hop(self, router: RouterId, topology: &Topology) -> Option<Hop> {
        topology.unnumbered_hop(router, self.local_id)
    }

    pub(crate) fn neighbor(self, router: RouterId, topology: &Topology) -> Option<RouterId> {
        self.neighbor.or_else(|| Some(topology.to(self.hop(router, topology)?).router))
    }

    pub(crate) fn ends(self) -> Option<Unnumbered> {
        Some(Unnumbered {
            local_id: self.local_id,
            remote_router: self.neighbor?,
            remote_id: self.remote_id?,
        })
    }
}
