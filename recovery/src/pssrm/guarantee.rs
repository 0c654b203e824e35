//! What a guaranteed backup must have set aside along its route.

use switchback_topology::{Hop, Topology};

use super::{BackupId, Group, Pssrm};
use crate::ledger::{Needs, Risk};

impl<L: Ord + Copy> Pssrm<L> {
    /// The bandwidth that each single failure would send onto a backup.
    ///
    /// A claim beyond that, as when a narrower backup has refused, counts as a need of the failures
    /// at hand, and of the routers that may yet turn out to have failed. So each link grants it only
    /// beside all that it has promised for any of them.
    pub fn needs(&self, topology: &Topology, id: BackupId) -> Needs {
        let mut needs = Needs::default();
        let Some(backup) = self.backups.get(&id) else { return needs };
        for group in backup.groups.iter().filter_map(|id| self.groups.get(id)) {
            needs.add(&Needs::uniform(group.risks_for(topology, id), group.bandwidth));
        }
        let claimed = backup.claims.values().copied().sum();
        let claimants = backup.claims.keys().filter_map(|id| self.groups.get(id));
        let at_hand: Vec<_> =
            claimants.clone().flat_map(|group| group.risks_at_hand(topology)).collect();
        if at_hand.iter().any(|&risk| needs.get(risk) >= claimed) {
            return needs;
        }
        let possible = claimants.flat_map(|group| group.routers_in_doubt(topology));
        needs.covering(&Needs::uniform(at_hand.into_iter().chain(possible), claimed))
    }
}

impl Group {
    /// The single failures that may be what has broken its route. A router is suspected once two of
    /// its links are down.
    fn risks_at_hand(&self, topology: &Topology) -> Vec<Risk> {
        let is_down = |hop: &&Hop| !topology.is_up(hop.link());
        let mut risks = Vec::new();
        for &hop in self.key.route.iter().filter(is_down) {
            risks.extend(Risk::along(topology, &[hop]));
            let ends = topology.link(hop.link()).ends.into_iter().map(|end| end.router);
            let suspects =
                ends.filter(|&end| topology.leaving(end).iter().filter(is_down).count() > 1);
            risks.extend(suspects.map(Risk::Router));
        }
        risks
    }

    /// The routers on its route, other than this one, at an end of a link that is down. The first
    /// news of a dead router is of one link.
    fn routers_in_doubt(&self, topology: &Topology) -> Vec<Risk> {
        let route = &self.key.route;
        let is_down = |link: usize| route.get(link).is_some_and(|hop| !topology.is_up(hop.link()));
        let links = (0..route.len()).filter(|&link| is_down(link) || is_down(link + 1));
        links.map(|link| Risk::Router(topology.to(route[link]).router)).collect()
    }

    /// The failures for which a backup is this group's first choice: no nearer router has a segment
    /// around them, and this router has no narrower one.
    fn risks_for(&self, topology: &Topology, id: BackupId) -> Vec<Risk> {
        let key = &self.key;
        let Some(own) = key.slots.iter().find(|slot| slot.backup == id) else { return Vec::new() };
        let is_first_choice = |first_link: usize, last_link: usize| {
            key.slots.iter().find(|slot| slot.merge > last_link) == Some(own)
                && !key
                    .downstream
                    .iter()
                    .any(|span| span.covers(first_link) && span.covers(last_link))
        };
        let mut risks = Vec::new();
        for (link, &hop) in key.route.iter().enumerate().take(own.merge) {
            if is_first_choice(link, link) {
                risks.push(Risk::of_link(topology, hop));
            }
            if link > 0 && is_first_choice(link - 1, link) {
                risks.push(Risk::Router(topology.from(hop).router));
            }
            // A group of links may take narrower backups with it, so every backup provides for it.
            risks.extend(topology.link(hop.link()).srlgs.iter().map(|&group| Risk::Group(group)));
        }
        risks
    }
}
