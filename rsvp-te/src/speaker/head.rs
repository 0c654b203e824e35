//! LSPs that start at this router.

use std::time::{Duration, Instant};

use bytes::Bytes;
use switchback_mpls::Bandwidth;

use super::Speaker;
use super::checks::{IPV4, MAX_STORED};
use super::local::{Local, Timer};
use super::receive::MAX_SENDERS;
use super::routing::Next;
use crate::packet::{
    AdminStatus, Adspec, Class, GeneralizedLabelRequest, LabelRequest, Object, Priorities, Private,
    Problem, Sender, Session, SessionAttribute, TrafficSpec,
};
use crate::stored::{Stored, find, is_urgent_mark, replace, urgent_mark};
use crate::{Error, Happening, Lsp, LspId, Request, Role};

/// Lets the links alone decide the path's MTU.
const ANY_PACKET_SIZE: u32 = u16::MAX as u32;

/// How long a head waits for the tail to reflect a deletion (RFC 3473 §7.2.2).
const DELETION_WAIT: Duration = Duration::from_secs(30);

impl Speaker {
    /// Starts signalling an LSP, and goes on until it is torn down, whatever errors come.
    pub fn signal(&mut self, now: Instant, request: Request) -> Result<LspId, Error> {
        self.local.advance(now);
        let Priorities { setup, hold } = request.priorities;
        if setup > 7 || hold > setup {
            return Err(Error::Priorities);
        }
        let address = self.local.router_id();
        let session = self.local.session_of(&request);
        if self.table.of(session, None).count() >= MAX_SENDERS {
            return Err(Problem::POLICY_REJECTION.into());
        }
        let mut sender = Sender { address, reserved: 0, lsp_id: 0 };
        // One series for all tunnels, because some routers tell LSPs apart by the sender alone.
        while sender.lsp_id == 0 || self.table.find(session, sender).is_some() {
            self.local.last_lsp_id = self.local.last_lsp_id.wrapping_add(1);
            sender.lsp_id = self.local.last_lsp_id;
        }

        let mut path = first_path(request, sender);
        if Stored::new(&path).len() > MAX_STORED {
            return Err(Error::TooLarge);
        }
        let next = self.local.follow_route(&mut path, session.destination, None)?;
        match next {
            Next::Neighbor { peer, .. } if self.local.is_reachable(peer) => {}
            Next::Neighbor { .. } => return Err(Problem::NO_ROUTE.into()),
            Next::Tail => return Err(Problem::ROUTING_LOOP.into()),
            Next::Unknown(_) => return Err(Problem::BAD_STRICT_NODE.into()),
        }
        let id = self.table.next_id();
        let mut lsp = Box::new(Lsp::new(id, Role::Head, session, sender));
        self.local.record(&mut lsp, Happening::Signalled);
        self.local.adopt_path(&mut lsp, path, next)?;
        self.table.insert(lsp);
        self.resume_after_restart(id);
        Ok(id)
    }

    /// Changes an LSP's bandwidth in place. Less is released as the Path goes; more is admitted hop
    /// by hop as the Resv returns. A refusal comes as [`Event::PathError`](crate::Event::PathError)
    /// and leaves the old reservation standing: resize back, to free what later routers granted.
    ///
    /// An urgent LSP is signalled from end to end even if the bandwidth is the same.
    pub fn resize(&mut self, now: Instant, id: LspId, bandwidth: Bandwidth) -> Result<(), Error> {
        let tspec = Object::SenderTspec(TrafficSpec::new(bandwidth, ANY_PACKET_SIZE));
        self.change(now, id, |_| false, vec![tspec])
    }

    /// Replaces the private objects of an LSP's Path.
    pub fn set_private(
        &mut self,
        now: Instant,
        id: LspId,
        private: Vec<Private>,
    ) -> Result<(), Error> {
        let new = private.into_iter().map(Object::Private).collect();
        self.change(now, id, |object| object.class().is_private(), new)
    }

    /// Replaces the objects of some classes in an LSP's Path: PROTECTION to activate a secondary
    /// LSP, say, or ADMIN_STATUS. When the tail reflects "deleting", the LSP is torn down.
    pub fn set_objects(
        &mut self,
        now: Instant,
        id: LspId,
        classes: &[Class],
        objects: Vec<Object>,
    ) -> Result<(), Error> {
        self.change(now, id, |object| classes.contains(&object.class()), objects)
    }

    /// Tears down an LSP that starts here.
    pub fn tear(&mut self, now: Instant, id: LspId) {
        self.command(now, id, |_, lsp| lsp.doomed = lsp.role == Role::Head);
    }

    /// Announces an LSP's deletion, and tears it down once the tail has answered or 30 s have
    /// passed (RFC 3473 §7.2.1). One that is down is torn down at once.
    pub fn delete(&mut self, now: Instant, id: LspId) {
        let Some(lsp) = self.table.get(id) else { return };
        let bits = lsp.admin_status().bits | AdminStatus::REFLECT | AdminStatus::DELETING;
        let status = vec![Object::AdminStatus(AdminStatus { bits })];
        if lsp.is_up() && self.set_objects(now, id, &[Class::ADMIN_STATUS], status).is_ok() {
            self.local.timers.set_no_later(Timer::Deletion(id), self.local.now + DELETION_WAIT);
        } else {
            self.tear(now, id);
        }
    }

    fn change(
        &mut self,
        now: Instant,
        id: LspId,
        old: impl Fn(&Object) -> bool,
        mut new: Vec<Object>,
    ) -> Result<(), Error> {
        let change = |local: &mut Local, lsp: &mut Lsp| {
            if lsp.role != Role::Head {
                return Err(Error::NotHead);
            }
            let kept: Vec<_> = lsp.path.all().filter(|object| !old(object)).collect();
            if Stored::new(kept.iter().chain(&new)).len() > MAX_STORED {
                return Err(Error::TooLarge);
            }
            let unreachable =
                lsp.working.as_ref().is_some_and(|down| !local.is_reachable(*down.leg.peer));
            let wanted = find!(&new, SenderTspec).map(TrafficSpec::bandwidth);
            if unreachable && lsp.detour.is_none() && wanted > Some(lsp.reserved()) {
                return Err(Problem::NO_ROUTE.into());
            }
            new.extend(lsp.serial().map(|serial| urgent_mark(serial.wrapping_add(1))));
            let old = |object: &Object| old(object) || is_urgent_mark(object);
            Ok(local.edit_path(lsp, |path| replace(path, old, new))?)
        };
        self.command(now, id, change).unwrap_or(Err(Error::NotHead))
    }
}

impl Local {
    pub(super) fn session_of(&self, request: &Request) -> Session {
        Session {
            destination: request.destination.0,
            call_id: 0,
            tunnel_id: request.tunnel_id,
            extended_id: request.extended_id.unwrap_or(self.router_id()),
        }
    }
}

/// A new LSP's Path, in the order of RFC 3209 §3.1 and RFC 3473 §10.1.
fn first_path(request: Request, sender: Sender) -> Vec<Object> {
    let style = if request.fixed_filter { 0 } else { SessionAttribute::SHARED_EXPLICIT };
    let name = &request.name[..request.name.floor_char_boundary(u8::MAX.into())];
    let attribute = SessionAttribute {
        priorities: request.priorities,
        flags: request.flags | style | SessionAttribute::LABEL_RECORDING,
        name: Bytes::copy_from_slice(name.as_bytes()),
    };
    let (before_attribute, others): (Vec<_>, Vec<_>) = request
        .objects
        .into_iter()
        .partition(|object| matches!(object.class(), Class::PROTECTION | Class::LABEL_SET));
    let (suggested, others): (Vec<_>, Vec<_>) =
        others.into_iter().partition(|object| object.class() == Class::SUGGESTED_LABEL);

    let mut path = vec![Object::ExplicitRoute(request.route)];
    path.push(if request.generalized || request.bidirectional {
        Object::GeneralizedLabelRequest(GeneralizedLabelRequest {
            encoding: 1,
            switching: 1,
            payload: IPV4,
        })
    } else {
        Object::LabelRequest(LabelRequest { reserved: 0, l3pid: IPV4 })
    });
    path.extend(before_attribute);
    path.push(match request.affinities {
        Some(affinities) => Object::SessionAttributeWithAffinities((affinities, attribute)),
        None => Object::SessionAttribute(attribute),
    });
    path.extend(others);
    path.extend(request.private.into_iter().map(Object::Private));
    path.extend(request.urgent.then(|| urgent_mark(0)));
    path.extend([
        Object::SenderTemplate(sender),
        Object::SenderTspec(TrafficSpec::new(request.bandwidth, ANY_PACKET_SIZE)),
        Object::Adspec(Adspec::default()),
        Object::RecordRoute(Vec::new()),
    ]);
    path.extend(suggested);
    // The label itself is filled in as the Path is sent.
    path.extend(request.bidirectional.then_some(Object::UpstreamLabel(0)));
    path
}
