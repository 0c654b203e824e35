//! What the daemon puts into the kernel beside forwarding entries: tc filters and routes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use switchback_dataplane::netlink::{LinkEvent, OwnRoutes};
use switchback_mpls::{Interface, InterfaceId, NextHop, RouterId};
use switchback_router::config::Config;
use tracing::{info, warn};

use crate::shared::Shared;

pub(crate) struct Host {
    shared: Arc<Shared>,
    config: Arc<Config>,
    kernel_routes: OwnRoutes,
    /// The routes that the router wants, which the kernel drops when an address or interface goes.
    routes: BTreeMap<RouterId, NextHop>,
    interfaces: BTreeMap<InterfaceId, Interface>,
    /// For each attached interface, whether it accepts labelled packets.
    attached: BTreeMap<InterfaceId, bool>,
    /// Those that belong to a bridge or a bond.
    ports: BTreeSet<InterfaceId>,
}

impl Host {
    pub(crate) fn open<'a>(
        shared: Arc<Shared>,
        config: Arc<Config>,
        present: impl Iterator<Item = &'a Interface>,
    ) -> Result<Self> {
        let mut host = Self {
            shared,
            config: config.clone(),
            kernel_routes: OwnRoutes::open()?,
            routes: BTreeMap::new(),
            interfaces: present.map(|interface| (interface.id, interface.clone())).collect(),
            attached: BTreeMap::new(),
            ports: BTreeSet::new(),
        };
        host.reconfigure(config);
        Ok(host)
    }

    pub(crate) fn reconfigure(&mut self, config: Arc<Config>) {
        self.config = config;
        for id in Vec::from_iter(self.interfaces.keys().copied()) {
            self.attach(id);
        }
        self.advise();
    }

    pub(crate) fn interface_name(&self, id: InterfaceId) -> String {
        self.interfaces
            .get(&id)
            .map_or_else(|| format!("#{id}"), |interface| interface.name.clone())
    }

    pub(crate) fn handle_link(&mut self, event: LinkEvent, is_port: bool) {
        match event {
            LinkEvent::Changed(interface) => {
                let (id, is_up) = (interface.id, interface.up);
                self.interfaces.insert(id, interface);
                let has_moved =
                    if is_port { self.ports.insert(id) } else { self.ports.remove(&id) };
                if has_moved {
                    self.attached.remove(&id);
                }
                self.attach(id);
                if is_up {
                    for (to, via) in self.routes.clone() {
                        self.set_route(to, Some(via));
                    }
                }
            }
            LinkEvent::Removed(id) => {
                self.interfaces.remove(&id);
                self.attached.remove(&id);
                self.ports.remove(&id);
                self.check(self.shared.dataplane.detach(id));
            }
        }
    }

    /// Every interface is attached, because hosts' traffic may enter a tunnel by any. Only those
    /// that are configured for it accept labels. After a failure, the next reload or change tries again.
    fn attach(&mut self, id: InterfaceId) {
        let config = self.config.interface(&self.interfaces[&id].name);
        let accepts_mpls = config.is_some_and(|config| config.rsvp || config.ldp || config.mpls);
        if self.attached.insert(id, accepts_mpls) != Some(accepts_mpls) {
            let attached = self.shared.dataplane.attach(id, accepts_mpls);
            if attached.is_err() {
                self.attached.remove(&id);
            }
            self.check(attached);
        }
        if config.is_some() {
            self.shared.watch_carrier(id);
        }
    }

    pub(crate) fn set_route(&mut self, to: RouterId, via: Option<NextHop>) {
        match via {
            Some(via) => self.routes.insert(to, via),
            None => self.routes.remove(&to),
        };
        let source = self.has_router_id().then_some(self.config.router_id.0.into());
        let result = self.kernel_routes.replace(IpAddr::from(to.0).into(), via.as_slice(), source);
        self.check(result);
    }

    /// Removes the routes that an earlier run left and this one does not want.
    pub(crate) fn sweep(&mut self) -> Result<()> {
        let mut stale = self.kernel_routes.list()?;
        self.routes.keys().for_each(|to| _ = stale.remove(&IpAddr::from(to.0).into()));
        Ok(stale.into_iter().try_for_each(|prefix| self.kernel_routes.remove(prefix))?)
    }

    pub(crate) fn clear(&mut self) -> Result<()> {
        self.routes.clear();
        self.sweep()
    }

    fn has_router_id(&self) -> bool {
        let mut addresses = self.interfaces.values().flat_map(Interface::ipv4);
        addresses.any(|address| address.ip() == self.config.router_id.0)
    }

    fn check(&self, result: switchback_dataplane::Result<()>) {
        if let Err(error) = result {
            self.shared.metrics.count_error("netlink");
            warn!("{error}");
        }
    }

    /// Says what the host has yet to provide. None of it stops the daemon: a container gets its
    /// links and addresses after it has started.
    fn advise(&self) {
        for wanted in &self.config.interfaces {
            if !self.interfaces.values().any(|interface| interface.name == wanted.name) {
                info!("waiting for interface {}", wanted.name);
            }
        }
        if !self.has_router_id() {
            let id = self.config.router_id;
            warn!(
                "the router ID is not an address of this host yet: ip address add {id}/32 dev lo"
            );
        }
        if self.interfaces.values().any(|interface| interface.name == "lo" && !interface.up) {
            warn!("lo is down, so no probe or ICMP error can enter an LSP: ip link set lo up");
        }
        if is_on("ip_forward") == Some(false) {
            warn!(
                "IP forwarding is off, so no LSP can pass or end here: sysctl net.ipv4.ip_forward=1"
            );
        }
        if filters_reverse_paths(self.config.interfaces.iter().map(|it| it.name.as_str())) {
            warn!(
                "reverse-path filtering may drop traffic that leaves an LSP here: set \
                 net.ipv4.conf.*.rp_filter to 0"
            );
        }
    }
}

/// An interface filters if its own setting or that of `all` says so. One yet to come gets `default`.
fn filters_reverse_paths<'a>(interfaces: impl IntoIterator<Item = &'a str>) -> bool {
    let mut scopes = interfaces.into_iter().chain(["all", "default"]);
    scopes.any(|scope| is_on(&format!("conf/{scope}/rp_filter")) == Some(true))
}

fn is_on(sysctl: &str) -> Option<bool> {
    Some(fs::read_to_string(format!("/proc/sys/net/ipv4/{sysctl}")).ok()?.trim() != "0")
}

#[cfg(test)]
mod tests;
