//! What an LSP shows to the speaker's user.

use switchback_mpls::{Bandwidth, Label, LabelLease, NextHop, RouterId};

use super::{Lsp, LspId, Onward, Role};
use crate::packet::{
    AdminStatus, Affinities, Class, Object, Priorities, Private, RouteHop, Sender, Session,
};
use crate::stored::{Stored, find, urgent_serial};
use crate::{Detour, Happening, HistoryEntry, RecordedHop, recorded};

impl Lsp {
    /// Its handle.
    pub fn id(&self) -> LspId {
        self.id
    }

    /// This router's place on it.
    pub fn role(&self) -> Role {
        self.role
    }

    /// Its tunnel.
    pub fn session(&self) -> Session {
        self.session
    }

    /// Its head and its LSP ID.
    pub fn sender(&self) -> Sender {
        self.sender
    }

    /// The name that its head gave it. This is another router's text, and may hold anything.
    pub fn name(&self) -> String {
        let name = self.attribute().map(|attribute| attribute.name).unwrap_or_default();
        String::from_utf8_lossy(&name).trim_end_matches('\0').to_owned()
    }

    /// Its priorities.
    pub fn priorities(&self) -> Priorities {
        self.traits.priorities
    }

    /// Its [`SessionAttribute`](crate::packet::SessionAttribute) flags.
    pub fn flags(&self) -> u8 {
        self.traits.flags
    }

    /// The administrative groups that its links must have or lack.
    pub fn affinities(&self) -> Option<Affinities> {
        find!(self.path.of(Class::SESSION_ATTRIBUTE), SessionAttributeWithAffinities)
            .map(|(affinities, _)| affinities)
    }

    /// Whether its head marked it [`urgent`](crate::Request::urgent).
    pub fn is_urgent(&self) -> bool {
        self.traits.urgent
    }

    /// The bandwidth that its Path asks for.
    pub fn requested(&self) -> Bandwidth {
        self.traits.bandwidth
    }

    /// The bandwidth that every router from here to the tail has granted.
    pub fn reserved(&self) -> Bandwidth {
        match self.role {
            Role::Tail => self.traits.bandwidth,
            _ => self.supporting().map_or(Bandwidth::ZERO, |down| down.granted),
        }
    }

    /// Whether the reservation is as requested. For an urgent LSP, the Resv must also be the answer
    /// to the latest change, and not a late answer to an earlier one.
    pub fn is_settled(&self) -> bool {
        let echo = || self.supporting()?.resv.private().find_map(|private| urgent_serial(&private));
        self.is_up()
            && self.reserved() == self.requested()
            && echo().is_none_or(|serial| Some(serial) == self.serial())
    }

    /// Whether it reaches the tail from here, on the working route or through a detour.
    pub fn is_up(&self) -> bool {
        self.role == Role::Tail || self.supporting().is_some()
    }

    /// Whether a Resv lives on the working route.
    pub fn working_up(&self) -> bool {
        self.working.as_ref().is_some_and(|down| down.is_up())
    }

    /// Whether the merge router has answered the detour.
    pub fn detour_up(&self) -> bool {
        self.detour.as_ref().is_some_and(|detour| detour.down.is_up())
    }

    /// The detour, if one is set.
    pub fn detour(&self) -> Option<Detour> {
        self.detour.as_ref().map(|detour| detour.via)
    }

    /// The label that the merge router gave in its answer to the detour.
    pub fn detour_label(&self) -> Option<Label> {
        self.detour.as_ref()?.down.label
    }

    /// The branch routers whose detours end here.
    pub fn merged_from(&self) -> impl Iterator<Item = RouterId> {
        let detours = self.upstreams.iter().filter(|up| up.sender != self.sender.address);
        detours.map(|up| RouterId(up.leg.peer.address))
    }

    /// Whether its label survives from before a restart and the next router has not answered yet.
    /// Until it does, the old forwarding entry is the right one.
    pub fn is_recovering(&self) -> bool {
        self.recovering
    }

    /// The label that it arrives with. A head has none. At a tail it may be a null label that other
    /// LSPs share, and only such a one ever changes.
    pub fn in_label(&self) -> Option<Label> {
        self.in_label
    }

    /// The neighbour that its Path comes from on the working route.
    pub fn previous_hop(&self) -> Option<NextHop> {
        self.upstream(self.sender.address)?.leg.peer.next_hop()
    }

    /// The neighbour that its Path goes to.
    pub fn next_hop(&self) -> Option<NextHop> {
        self.working.as_ref()?.leg.peer.next_hop()
    }

    /// Where its packets go on the working route, while a Resv lives there.
    pub fn downstream(&self) -> Option<Onward> {
        self.last_downstream().filter(|_| self.working_up())
    }

    /// The same, as it last was.
    pub fn last_downstream(&self) -> Option<Onward> {
        Some(Onward { next_hop: self.next_hop()?, label: self.working.as_ref()?.label? })
    }

    /// On a bidirectional LSP, the label that packets from the tail arrive with.
    pub fn reverse_in_label(&self) -> Option<Label> {
        self.reverse_lease.as_ref().map(LabelLease::label)
    }

    /// On a bidirectional LSP, where packets toward the head go.
    pub fn reverse(&self) -> Option<Onward> {
        let up = self.upstream(self.sender.address)?;
        Some(Onward { next_hop: up.leg.peer.next_hop()?, label: up.reverse_label? })
    }

    /// The smallest MTU from head to tail, labels included, as the Resv reports it.
    pub fn mtu(&self) -> Option<u32> {
        let flowspec = find!(self.supporting()?.resv.of(Class::FLOWSPEC), Flowspec)?;
        Some(flowspec.max_packet_size).filter(|&mtu| mtu > 0)
    }

    /// The explicit route from the next hop on.
    pub fn route(&self) -> Vec<RouteHop> {
        self.path.route()
    }

    /// The routers from the next hop on, as last recorded on the working route. Routers that do
    /// not record are missing, so the list need not end at the tail.
    pub fn recorded_downstream(&self) -> Vec<RecordedHop> {
        self.working.as_ref().map(|down| recorded_in(&down.resv)).unwrap_or_default()
    }

    /// The routers from the previous hop back to the head, by their outgoing addresses.
    pub fn recorded_upstream(&self) -> Vec<RecordedHop> {
        recorded_in(&self.path)
    }

    /// The vendor-private objects of its Path.
    pub fn path_private(&self) -> Vec<Private> {
        users_private(&self.path)
    }

    /// Those of the Resv from downstream.
    pub fn resv_private(&self) -> Vec<Private> {
        self.supporting().map(|down| users_private(&down.resv)).unwrap_or_default()
    }

    /// The objects of a class that its Path carries, such as PROTECTION or EXCLUDE_ROUTE.
    pub fn path_objects(&self, class: Class) -> impl Iterator<Item = Object> {
        self.path.of(class)
    }

    /// The first of them.
    pub fn path_object(&self, class: Class) -> Option<Object> {
        self.path_objects(class).next()
    }

    /// The objects of a class that the Resv from downstream carries.
    pub fn resv_objects(&self, class: Class) -> impl Iterator<Item = Object> {
        self.supporting().into_iter().flat_map(move |down| down.resv.of(class))
    }

    /// The routes of the backups that branch here or further on (RFC 4873 §5.3), each from its
    /// branch router to its merge router.
    pub fn recorded_backups(&self) -> Vec<Vec<RecordedHop>> {
        let class = Class::SECONDARY_RECORD_ROUTE;
        let objects = self.annotations.of(class).chain(self.resv_objects(class));
        let routes = objects.filter_map(|object| find!([object], SecondaryRecordRoute));
        routes.map(|route| recorded::by_router(&route)).collect()
    }

    /// The administrative state that its Path gives it (RFC 3473 §7).
    pub fn admin_status(&self) -> AdminStatus {
        find!(self.path.of(Class::ADMIN_STATUS), AdminStatus).unwrap_or_default()
    }

    /// What has happened to it lately, oldest first.
    pub fn history(&self) -> &[HistoryEntry] {
        self.history.entries()
    }

    /// Why it is down: the latest error since it was last up, or else the latest event.
    pub fn down_reason(&self) -> Option<Happening> {
        let latest_first = self.history().iter().rev().map(|entry| entry.what);
        let mut since_up = latest_first.take_while(|&what| what != Happening::Up).peekable();
        let latest = since_up.peek().copied();
        let error = since_up.find(|what| matches!(what, Happening::Error(_)));
        error.or(latest).filter(|_| !self.is_up())
    }
}

fn recorded_in(objects: &Stored) -> Vec<RecordedHop> {
    recorded::by_router(&find!(objects.of(Class::RECORD_ROUTE), RecordRoute).unwrap_or_default())
}

fn users_private(objects: &Stored) -> Vec<Private> {
    objects.private().filter(|private| urgent_serial(private).is_none()).collect()
}
