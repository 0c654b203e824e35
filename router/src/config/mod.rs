//! A router's configuration file. Each table has a module, which holds its defaults and its checks.
//!
//! What is serialised here reads back as the same configuration.

mod bfd;
mod edit;
mod forwarding;
mod interface;
mod ldp;
mod oam;
mod recovery;
mod rsvp;
mod schemes;
mod signalling;
mod topology;
mod tunnel;

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

pub use bfd::BfdConfig;
pub use forwarding::{ForwardingConfig, TreatmentConfig};
pub(crate) use forwarding::{OutConfig, StaticConfig};
pub use interface::InterfaceConfig;
use ipnetwork::IpNetwork;
pub use ldp::{LdpConfig, LdpNeighborConfig, LdpTunnelConfig};
pub use oam::{Interval, LdpOamConfig, OamConfig, ProbeKind, ReturnPath, TunnelOamConfig};
pub use recovery::{Activation, RecoveryConfig};
pub use rsvp::{RsvpConfig, RsvpKeyConfig, UnnumberedConfig};
pub use schemes::Protection;
use serde::{Deserialize, Serialize};
pub use signalling::{AdminState, SignallingConfig};
use switchback_mpls::RouterId;
use switchback_topology::Topology;
pub use switchback_topology::document::FileError;
use switchback_topology::document::{Document, Invalid};
use switchback_topology::ospf;
pub use topology::TopologyConfig;
pub use tunnel::{SegmentConfig, TunnelConfig};

/// The control socket of a daemon whose file names none.
pub const DEFAULT_CONTROL_SOCKET: &str = "/run/switchback/control.sock";

/// A whole configuration file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// An address of this host.
    pub router_id: RouterId,
    /// Where the daemon listens for commands.
    #[serde(default = "default_control_socket")]
    pub control_socket: PathBuf,
    /// The group that may use the control socket, beside root.
    pub control_group: Option<String>,
    /// Where the daemon serves `/metrics`.
    #[serde(default = "default_metrics_listen")]
    pub metrics_listen: SocketAddr,
    /// Where the TE database comes from.
    pub topology: Option<TopologyConfig>,
    /// The data plane.
    #[serde(default)]
    pub forwarding: ForwardingConfig,
    /// LDP.
    #[serde(default)]
    pub ldp: LdpConfig,
    /// RSVP-TE.
    #[serde(default)]
    pub rsvp: RsvpConfig,
    /// Segment recovery.
    #[serde(default)]
    pub recovery: RecoveryConfig,
    /// Probes and LSP ping.
    #[serde(default)]
    pub oam: OamConfig,
    /// The interfaces that run protocols.
    #[serde(default, rename = "interface", skip_serializing_if = "Vec::is_empty")]
    pub interfaces: Vec<InterfaceConfig>,
    /// The tunnels that start here.
    #[serde(default, rename = "tunnel", skip_serializing_if = "Vec::is_empty")]
    pub tunnels: Vec<TunnelConfig>,
}

fn default_control_socket() -> PathBuf {
    DEFAULT_CONTROL_SOCKET.into()
}

fn default_metrics_listen() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, 9755).into()
}

impl Config {
    /// Reads and checks a configuration file and the topology file that it names.
    pub fn load(path: &Path) -> Result<(Self, Topology), FileError> {
        let document = Document::read(path)?;
        let mut config: Self = document.parse()?;
        let whole = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let folder = whole.parent().unwrap_or(Path::new("/"));
        config.control_socket = folder.join(&config.control_socket);
        let mut topology = Topology::default();
        let source = config.topology.as_mut().filter(|source| !source.frr_ospf);
        if let Some(file) = source.and_then(|source| source.file.as_mut()) {
            *file = folder.join(&*file);
            topology = Topology::load(file).map_err(|error| match error.line {
                Some(_) => error,
                None => document.locate(Invalid::new("topology.file", error.to_string())),
            })?;
        }
        config.check(&topology).map_err(|invalid| document.locate(invalid))?;
        Ok((config, topology))
    }

    /// Reads and checks a configuration's text against a topology that is already in memory.
    pub fn parse(text: &str, topology: &Topology) -> Result<Self, FileError> {
        let document = Document::new("configuration", text);
        let config: Self = document.parse()?;
        config.check(topology).map_err(|invalid| document.locate(invalid))?;
        Ok(config)
    }

    /// The configuration of the interface with this name.
    pub fn interface(&self, name: &str) -> Option<&InterfaceConfig> {
        self.interfaces.iter().find(|interface| interface.name == name)
    }

    /// How to follow FRR's ospfd, if the topology comes from there.
    pub fn ospf(&self) -> Option<ospf::Settings> {
        self.topology.as_ref()?.ospf()
    }

    fn check(&self, topology: &Topology) -> Result<(), Invalid> {
        self.topology.as_ref().map_or(Ok(()), TopologyConfig::check)?;
        let id = self.router_id.0;
        if id.is_unspecified() || id.is_multicast() || id.is_broadcast() {
            return Err(Invalid::new(
                "router-id",
                format!("expected a unicast address, found {id}"),
            ));
        }
        let has_nodes = topology.nodes().next().is_some();
        if has_nodes && topology.owner(id) != Some(self.router_id) {
            let message = format!("expected the router ID of a node in the topology, found {id}");
            return Err(Invalid::new("router-id", message));
        }
        self.rsvp.check(&self.interfaces, self.router_id, topology)?;
        self.recovery.check()?;
        ldp::check(self)?;
        self.oam.check(has_nodes || self.ospf().is_some())?;
        forwarding::check(self)?;
        interface::check(&self.interfaces)?;
        tunnel::check(&self.tunnels, self.router_id, self.ospf().is_none().then_some(topology))
    }
}

/// Refuses a value outside its range.
fn within<T: PartialOrd + std::fmt::Debug>(
    key: impl Into<String>,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), Invalid> {
    if range.contains(&value) {
        return Ok(());
    }
    let (least, most) = range.into_inner();
    Err(Invalid::new(key, format!("expected {least:?} to {most:?}, found {value:?}")))
}

/// Refuses a prefix that has bits set beyond its length.
fn bare_prefix(key: impl FnOnce() -> String, prefix: IpNetwork) -> Result<(), Invalid> {
    if prefix.ip() == prefix.network() {
        return Ok(());
    }
    let (network, length) = (prefix.network(), prefix.prefix());
    Err(Invalid::new(key(), format!("expected {network}/{length}, found {prefix}")))
}
