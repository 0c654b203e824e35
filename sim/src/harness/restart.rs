//! A daemon that dies and comes back, while its host goes on forwarding.

use std::collections::BTreeSet;

use switchback_mpls::RouterId;
use switchback_mpls::fib::{Change, Key};
use switchback_router::config::Config;

use super::Harness;
use super::node::Node;

impl Harness {
    /// Kills a router's daemon. Its tables and routes stay.
    pub fn kill(&mut self, id: RouterId) {
        self.nodes.entry(id).and_modify(|node| node.daemon = None);
        self.drain(id);
    }

    /// Starts the router that a configuration names, on the tables that its host has.
    pub fn restart(&mut self, config: Config) {
        let Some(node) = self.nodes.get_mut(&config.router_id) else { return };
        node.stale = node.forwarder.entries().map(|(key, ..)| key).collect::<BTreeSet<Key>>();
        self.launch(config);
    }
}

impl Node {
    /// Removes the entries that the present daemon has not written.
    pub(super) fn sweep(&mut self) {
        std::mem::take(&mut self.stale)
            .into_iter()
            .for_each(|key| self.write(&Change::Remove(key)));
    }
}
