//! Where the data plane keeps each packet 1+1 sink's numbers.

use std::collections::{BTreeMap, BTreeSet};

use switchback_mpls::fib::GroupId;
use switchback_rsvp_te::packet::Session;

/// Sets them apart from the groups and the heads' counters, which are numbered from zero.
const MARK: u32 = 1 << 31;

/// The IDs in use. One comes from a hash of the session, so that after a restart the new entries
/// share it with any old ones that still pass packets, whichever LSP is heard of first.
#[derive(Debug, Default)]
pub(crate) struct Sequences {
    by_session: BTreeMap<Session, GroupId>,
    taken: BTreeSet<GroupId>,
}

impl Sequences {
    /// Whether an ID is of the kind that sinks are given.
    pub(crate) fn includes(id: GroupId) -> bool {
        id.0 & MARK != 0
    }

    pub(super) fn of(&mut self, session: Session) -> GroupId {
        *self.by_session.entry(session).or_insert_with(|| {
            let name =
                [&session.extended_id.octets()[..], &session.tunnel_id.to_be_bytes()].concat();
            let mut hash = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI).checksum(&name);
            while !self.taken.insert(GroupId(hash | MARK)) {
                hash = hash.wrapping_add(1);
            }
            GroupId(hash | MARK)
        })
    }

    pub(super) fn release(&mut self, session: Session) {
        if let Some(id) = self.by_session.remove(&session) {
            self.taken.remove(&id);
        }
    }
}
