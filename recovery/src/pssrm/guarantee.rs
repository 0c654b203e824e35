//! What a guaranteed backup must have set aside along its route.

use switchback_topology::Topology;

use super::{BackupId, Group, Pssrm};
use crate::ledger::{Needs, Risk};

impl<L: Ord + Copy> Pssrm<L> {
    /// The bandwidth that each single failure would send onto a backup.
    pub fn needs(&self, topology: &Topology, id: BackupId) -> Needs {
        let mut needs = Needs::default();
        for group in self
            .backups
            .get(&id)
            .into_iter()
            .flat_map(|backup| &backup.groups)
            .filter_map(|id| self.groups.get(id))
        {
            needs.add(&Needs::uniform(group.risks_for(topology, id), group.bandwidth));
        }
        needs
    }
}

impl Group {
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
