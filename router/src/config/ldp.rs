//! `[ldp]`, and the speaker's settings that follow from a whole configuration.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use switchback_ldp::{
    self as ldp, Control, Distribution, Filter, GracefulRestart, Password, Retention,
};
use switchback_mpls::RouterId;
use switchback_topology::document::Invalid;
use switchback_topology::duration;

use super::{Config, within};

/// How LDP runs, wherever it does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct LdpConfig {
    /// Whether LDP runs over IPv4, and labels IPv4 routes.
    pub ipv4: bool,
    /// This end of IPv4 sessions, if not the router ID.
    pub transport_address: Option<Ipv4Addr>,
    /// This end of IPv6 sessions. Giving it turns IPv6 on.
    pub transport_address_ipv6: Option<Ipv6Addr>,
    /// Whether sessions with dual-stack neighbours use IPv4.
    pub prefer_ipv4: bool,
    /// Where Targeted Hellos are sent.
    pub targeted: Vec<IpAddr>,
    /// Whether Targeted Hellos from anywhere else are answered.
    pub accept_targeted: bool,
    /// The longest time between Hellos.
    #[serde(with = "duration")]
    pub hello_interval: Duration,
    /// The hold time proposed in Link Hellos.
    #[serde(with = "duration")]
    pub hello_hold: Duration,
    /// The hold time proposed in Targeted Hellos.
    #[serde(with = "duration")]
    pub targeted_hold: Duration,
    /// The longest silence proposed for a session.
    #[serde(with = "duration")]
    pub keepalive: Duration,
    /// Who takes the initiative.
    pub distribution: Distribution,
    /// When a label is advertised.
    pub control: Control,
    /// Which labels are kept.
    pub retention: Retention,
    /// Whether the egress asks for explicit null.
    pub explicit_null: bool,
    /// Whether looping LSPs are found and refused.
    pub loop_detection: bool,
    /// The longest LSP, with loop detection.
    pub hop_limit: u8,
    /// Whether GTSM is offered and enforced.
    pub gtsm: bool,
    /// Whether neighbours without a password are ignored.
    pub require_password: bool,
    /// Whether labels outlive a restart, this router's or a neighbour's.
    pub graceful_restart: bool,
    /// How long a restart may take.
    #[serde(with = "duration")]
    pub reconnect_time: Duration,
    /// How long old labels then stay in use.
    #[serde(with = "duration")]
    pub recovery_time: Duration,
    /// The FECs that get a label.
    #[serde(skip_serializing_if = "Filter::is_absent")]
    pub advertise: Filter,
    /// The FECs whose labels are used.
    #[serde(skip_serializing_if = "Filter::is_absent")]
    pub accept: Filter,
    /// The most bindings kept from one neighbour.
    pub max_bindings: usize,
    /// Settings for single neighbours.
    #[serde(rename = "neighbor", skip_serializing_if = "Vec::is_empty")]
    pub neighbors: Vec<LdpNeighborConfig>,
    /// The tunnels that LDP runs over.
    #[serde(rename = "tunnel", skip_serializing_if = "Vec::is_empty")]
    pub tunnels: Vec<LdpTunnelConfig>,
}

/// `[[ldp.neighbor]]`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct LdpNeighborConfig {
    /// Its LSR ID.
    pub router_id: RouterId,
    /// The TCP-MD5 key.
    pub password: Option<Password>,
    /// The FECs advertised to it.
    #[serde(default, skip_serializing_if = "Filter::is_absent")]
    pub advertise: Filter,
    /// The FECs whose labels from it are used.
    #[serde(default, skip_serializing_if = "Filter::is_absent")]
    pub accept: Filter,
}

/// `[[ldp.tunnel]]`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct LdpTunnelConfig {
    /// The name of a `[[tunnel]]`.
    pub name: String,
    /// The FECs that it carries beside its tail's own.
    #[serde(default, skip_serializing_if = "Filter::is_absent")]
    pub beyond: Filter,
}

impl Default for LdpConfig {
    fn default() -> Self {
        let speaker = ldp::Config::new(RouterId(Ipv4Addr::UNSPECIFIED));
        let restart = GracefulRestart::default();
        Self {
            ipv4: true,
            transport_address: None,
            transport_address_ipv6: None,
            prefer_ipv4: speaker.prefer_ipv4,
            targeted: Vec::new(),
            accept_targeted: speaker.accept_targeted,
            hello_interval: speaker.hello_interval,
            hello_hold: speaker.hello_hold,
            targeted_hold: speaker.targeted_hold,
            keepalive: speaker.keepalive,
            distribution: speaker.distribution,
            control: speaker.control,
            retention: speaker.retention,
            explicit_null: speaker.explicit_null,
            loop_detection: false,
            hop_limit: 64,
            gtsm: speaker.gtsm,
            require_password: speaker.require_password,
            graceful_restart: false,
            reconnect_time: restart.reconnect,
            recovery_time: restart.recovery,
            advertise: speaker.advertise,
            accept: speaker.accept,
            max_bindings: speaker.max_bindings,
            neighbors: Vec::new(),
            tunnels: Vec::new(),
        }
    }
}

impl Config {
    /// The LDP speaker's settings, unless nothing turns LDP on.
    pub fn ldp_speaker(&self) -> Option<ldp::Config> {
        let (own, mut speaker) = (&self.ldp, ldp::Config::new(self.router_id));
        speaker.transport_ipv4 =
            own.ipv4.then(|| own.transport_address.unwrap_or(self.router_id.0));
        (speaker.transport_ipv6, speaker.prefer_ipv4) =
            (own.transport_address_ipv6, own.prefer_ipv4);
        speaker.interfaces =
            self.interfaces.iter().filter(|i| i.ldp).map(|i| i.name.clone()).collect();
        let tails = own.tunnels.iter().filter_map(|tunnel| self.tail_of(&tunnel.name));
        speaker.targets =
            tails.map(|tail| tail.0.into()).chain(own.targeted.iter().copied()).collect();
        (speaker.accept_targeted, speaker.gtsm) = (own.accept_targeted, own.gtsm);
        (speaker.hello_interval, speaker.hello_hold) = (own.hello_interval, own.hello_hold);
        (speaker.targeted_hold, speaker.keepalive) = (own.targeted_hold, own.keepalive);
        (speaker.distribution, speaker.control) = (own.distribution, own.control);
        (speaker.retention, speaker.explicit_null) = (own.retention, own.explicit_null);
        speaker.loop_detection = own.loop_detection.then_some(own.hop_limit);
        let restart =
            GracefulRestart { reconnect: own.reconnect_time, recovery: own.recovery_time };
        speaker.graceful_restart = own.graceful_restart.then_some(restart);
        (speaker.advertise, speaker.accept) = (own.advertise.clone(), own.accept.clone());
        speaker.require_password = own.require_password;
        speaker.max_bindings = own.max_bindings;
        for LdpNeighborConfig { router_id, password, advertise, accept } in own.neighbors.clone() {
            let neighbor = speaker.neighbors.entry(router_id).or_default();
            (neighbor.password, neighbor.advertise, neighbor.accept) =
                (password, advertise, accept);
        }
        let is_idle = speaker.interfaces.is_empty() && speaker.targets.is_empty();
        (!is_idle || speaker.accept_targeted).then_some(speaker)
    }

    fn tail_of(&self, name: &str) -> Option<RouterId> {
        self.tunnels.iter().find(|tunnel| tunnel.name == name).map(|tunnel| tunnel.to)
    }
}

pub(super) fn check(config: &Config) -> Result<(), Invalid> {
    let own = &config.ldp;
    let (second, longest) = (Duration::from_secs(1), Duration::from_secs(0xffff));
    let times = [
        ("ldp.hello-hold", own.hello_hold),
        ("ldp.targeted-hold", own.targeted_hold),
        ("ldp.keepalive", own.keepalive),
    ];
    for (key, time) in times {
        // FRR refuses less than three.
        within(key, time, 3 * second..=longest)?;
        require(key, time.subsec_nanos() == 0, || {
            format!("expected whole seconds, found {time:?}")
        })?;
    }
    within("ldp.hello-interval", own.hello_interval, second..=longest)?;
    within("ldp.reconnect-time", own.reconnect_time, second..=longest)?;
    within("ldp.recovery-time", own.recovery_time, second..=longest)?;
    within("ldp.hop-limit", own.hop_limit, 1..=254)?;
    within("ldp.max-bindings", own.max_bindings, 1..=1 << 24)?;

    let has_ipv6 = own.transport_address_ipv6.is_some();
    require("ldp.ipv4", own.ipv4 || has_ipv6, || {
        "without IPv4, set transport-address-ipv6".into()
    })?;
    own.transport_address.map_or(Ok(()), |a| routable("ldp.transport-address", a.into()))?;
    own.transport_address_ipv6
        .map_or(Ok(()), |a| routable("ldp.transport-address-ipv6", a.into()))?;
    for &address in &own.targeted {
        routable("ldp.targeted", address)?;
        let is_on = if address.is_ipv4() { own.ipv4 } else { has_ipv6 };
        require("ldp.targeted", is_on, || {
            format!("LDP has no transport address of {address}'s family")
        })?;
    }

    let (mut ids, mut names) = (BTreeSet::new(), BTreeSet::new());
    for (i, LdpNeighborConfig { router_id, .. }) in own.neighbors.iter().enumerate() {
        let key = format!("ldp.neighbor[{i}].router-id");
        require(&key, ids.insert(router_id), || format!("{router_id} is configured twice"))?;
    }
    for (i, LdpTunnelConfig { name, .. }) in own.tunnels.iter().enumerate() {
        let key = format!("ldp.tunnel[{i}].name");
        require(&key, config.tail_of(name).is_some(), || format!("there is no tunnel {name:?}"))?;
        require(&key, names.insert(name), || format!("{name:?} is configured twice"))?;
        require(&key, own.ipv4, || "LDP over a tunnel needs ldp.ipv4".into())?;
    }
    Ok(())
}

fn require(key: &str, holds: bool, fault: impl FnOnce() -> String) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(Invalid::new(key, fault())) }
}

fn routable(key: &str, address: IpAddr) -> Result<(), Invalid> {
    let is_special = match address {
        IpAddr::V4(address) => address.is_broadcast(),
        IpAddr::V6(address) => {
            address.is_unicast_link_local() || address.to_ipv4_mapped().is_some()
        }
    };
    let is_local = address.is_unspecified() || address.is_loopback() || address.is_multicast();
    require(key, !is_special && !is_local, || {
        format!("expected a routable unicast address, found {address}")
    })
}

#[cfg(test)]
mod tests {
    use switchback_topology::Topology;

    use super::*;

    fn parse(rest: &str) -> Result<Config, String> {
        let text = format!("router-id = '10.255.0.1'\n{rest}");
        Config::parse(&text, &Topology::default()).map_err(|error| error.to_string())
    }

    #[test]
    fn one_key_turns_ldp_on_with_the_speakers_defaults() {
        assert_eq!(parse("[ldp]\nexplicit-null = true").unwrap().ldp_speaker(), None);
        let config = parse("[[interface]]\nname = 'eth1'\nldp = true").unwrap();
        let mut expected = ldp::Config::new(config.router_id);
        expected.interfaces.insert("eth1".into());
        assert_eq!(config.ldp_speaker(), Some(expected));
    }

    #[test]
    fn what_is_printed_reads_back() {
        let config = parse(
            "[ldp]\ntargeted = ['2001:db8::2']\ntransport-address-ipv6 = '2001:db8::1'\naccept = []\n\
             [[ldp.neighbor]]\nrouter-id = '10.255.0.2'\npassword = 'a\"b'\nadvertise = ['permit 0.0.0.0/0 ge 32']",
        );
        let config = config.unwrap();
        assert_eq!(
            Config::parse(&toml::to_string(&config).unwrap(), &Topology::default()).unwrap(),
            config
        );
    }

    #[test]
    fn mistakes_are_named() {
        for (settings, complaint) in [
            ("keepalive = '3500ms'", "whole seconds"),
            ("ipv4 = false", "transport-address-ipv6"),
            ("transport-address-ipv6 = 'fe80::1'", "routable"),
            ("targeted = ['2001:db8::2']", "family"),
            ("accept = ['10.0.0.0/8']", "permit|deny"),
            ("neighbor = [{ router-id = '10.255.0.2', password = '' }]", "1 to 80 bytes"),
            ("tunnel = [{ name = 'x' }]", "no tunnel"),
        ] {
            let error = parse(&format!("[ldp]\n{settings}")).unwrap_err();
            assert!(error.contains(complaint), "{error}");
        }
    }
}
