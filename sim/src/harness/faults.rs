//! Failing links and routers, and repairing them.

use switchback_mpls::RouterId;
use switchback_topology::{Cut, End, Hop};

use super::Harness;
use super::node::{Input, interface_id};

impl Harness {
    /// Fails a hop's link.
    pub fn cut(&mut self, hop: Hop, how: Cut) {
        self.cuts.insert(hop, how);
        if how != Cut::OneWay {
            self.cuts.insert(hop.reverse(), how);
        }
        self.signal_carrier(hop);
    }

    /// Repairs a hop's link, both ways.
    pub fn repair(&mut self, hop: Hop) {
        self.cuts.remove(&hop);
        self.cuts.remove(&hop.reverse());
        self.signal_carrier(hop);
    }

    /// A router dies whole, tables and all, until it is [started](Self::start) again. Its neighbours
    /// lose carrier or only hear nothing, as `how` says.
    pub fn power_off(&mut self, id: RouterId, how: Cut) {
        let Some(node) = self.nodes.get_mut(&id) else { return };
        node.power_off();
        _ = if how == Cut::Carrier { self.dark.insert(id) } else { self.dark.remove(&id) };
        for hop in self.topology.leaving(id).to_vec() {
            self.signal_carrier(hop);
        }
    }

    /// Whether packets cross a hop.
    pub fn carries(&self, hop: Hop) -> bool {
        !self.cuts.contains_key(&hop) && self.has_carrier(hop)
    }

    pub(super) fn notice_carrier(&mut self, hop: Hop) {
        let (index, up) = (interface_id(&self.topology, hop).0 as usize - 1, self.has_carrier(hop));
        if let Some(node) = self.nodes.get_mut(&self.topology.from(hop).router) {
            node.interfaces[index].up = up;
            node.announce(self.now, index);
        }
    }

    fn has_carrier(&self, hop: Hop) -> bool {
        let is_lit = |end: &End| !self.dark.contains(&end.router);
        self.cuts.get(&hop) != Some(&Cut::Carrier)
            && self.topology.link(hop.link()).ends.iter().all(is_lit)
    }

    pub(super) fn signal_carrier(&mut self, hop: Hop) {
        for end in [hop, hop.reverse()] {
            self.schedule(
                self.conditions.carrier_delay,
                self.topology.from(end).router,
                Input::Carrier(end),
            );
        }
    }
}
