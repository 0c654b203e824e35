//! Keeping an LSP's state alive through a backup, at the branch router (RFC 4090 §6.4.3, §6.4.4).

use std::net::Ipv4Addr;
use std::time::Instant;

use super::Speaker;
use super::local::Local;
use crate::lsp::{Bypass, Downstream, Side};
use crate::neighbor::Peer;
use crate::packet::{Node, RouteHop};
use crate::{Detour, Happening, Lsp, LspId};

impl Speaker {
    /// Sends an LSP's Path through a backup to its merge router, as well as on the working route,
    /// or with `None` stops doing so.
    ///
    /// The LSP then stays up while either route has a Resv. Errors from the working route go no
    /// further upstream, unless they tell of a [shortage](crate::packet::Problem::is_shortage).
    pub fn set_detour(&mut self, now: Instant, id: LspId, detour: Option<Detour>) {
        self.command(now, id, |local, lsp| local.set_detour(lsp, detour));
    }
}

impl Local {
    fn set_detour(&mut self, lsp: &mut Lsp, via: Option<Detour>) {
        if lsp.detour() == via || lsp.working.is_none() {
            return;
        }
        let (was_up, working_up) = (lsp.is_up(), lsp.working_up());
        match (&mut lsp.detour, via) {
            (Some(detour), Some(via)) if detour.via.merge == via.merge => detour.via = via,
            (_, Some(via)) => {
                self.drop_downstream(lsp, Side::Detour);
                // §6.1.1: the sender must differ from the LSP's, even where the branch is the head.
                let first_link = Peer::on(via.next_hop.interface, via.merge.0);
                let candidates = [self.router_id(), self.address_toward(first_link)];
                let mut candidates = candidates.into_iter().chain(self.addresses());
                // A head whose links are all unnumbered has no second address. The sender only
                // tells the two Paths apart, so one from the reserved 240.0.0.0/4 will do.
                let stand_in = Ipv4Addr::from_bits(lsp.sender.address.to_bits() | 0xF000_0000);
                let sender = candidates.find(|&own| own != lsp.sender.address).unwrap_or(stand_in);
                drop(candidates);
                let down =
                    Downstream::new(self.neighbor(Peer::remote(via.merge.0)).as_next.clone());
                lsp.detour = Some(Box::new(Bypass { down, via, sender, pending: true }));
                self.record(lsp, Happening::Detoured(via.merge));
            }
            (_, None) => {
                self.drop_downstream(lsp, Side::Detour);
                self.record(lsp, Happening::DetourEnded);
            }
        }
        self.trigger(lsp, Side::Detour);
        self.announce(lsp);
        if !working_up || was_up != lsp.is_up() {
            self.tell_upstream(lsp);
        }
    }
}

/// The explicit route from the merge router on (§6.4.4).
pub(super) fn route_from_merge(lsp: &Lsp, via: Detour, route: &[RouteHop]) -> Vec<RouteHop> {
    let recorded = lsp.recorded_downstream();
    let address =
        recorded.iter().find(|hop| hop.node == Some(via.merge)).and_then(|hop| hop.address);
    let names_merge =
        |hop: &RouteHop| hop.address().is_some_and(|a| a == via.merge.0 || Some(a) == address);
    // Labels after the merge router's address are for the link that the backup avoids.
    let is_label = |hop: &&RouteHop| matches!(hop.node, Node::Label { .. });
    let rest = match route.iter().position(names_merge) {
        Some(merge) => route[merge + 1..].iter().skip_while(is_label).cloned().collect(),
        None if via.merge.0 == lsp.session.destination => Vec::new(),
        None => vec![RouteHop::loose(lsp.session.destination)],
    };
    [RouteHop::strict(via.merge.0)].into_iter().chain(rest).collect()
}
