//! PathErr, ResvErr and Notify (RFC 2205 §3.1.7, §3.1.8; RFC 3473 §4.3, §4.4).

use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use switchback_mpls::{Bandwidth, NextHop};

use super::Speaker;
use super::local::Local;
use super::receive::{MAX_NEIGHBORS, Received, is_unicast};
use super::refresh::check_order;
use super::resv::Flow;
use crate::counters::count;
use crate::lsp::Side;
use crate::neighbor::{Envelope, Item, Letter, Peer};
use crate::packet::{
    Class, ErrorSpec, Message, MessageType, Object, Private, Problem, Sender, Session, TrafficSpec,
};
use crate::stored::{find, is_urgent_mark};
use crate::{Discard, Event, Happening, Lsp, LspId, Role};

impl Speaker {
    /// Sends a neighbour an urgent Notify about no LSP in particular. It is not repeated, and arrives as
    /// [`Event::Notice`].
    pub fn notify_neighbor(
        &mut self,
        now: Instant,
        to: NextHop,
        error: ErrorSpec,
        private: Vec<Private>,
    ) {
        self.local.advance(now);
        let (IpAddr::V4(address), Some(_)) = (to.address, self.link(to.interface)) else { return };
        // A Notify must name an LSP. This one cannot exist, because no head here uses LSP ID 0.
        let own = self.local.router_id();
        let session = Session { destination: address, call_id: 0, tunnel_id: 0, extended_id: own };
        let mut objects = vec![
            Object::ErrorSpec(error),
            Object::Session(session),
            Object::SenderTemplate(Sender { address: own, reserved: 0, lsp_id: 0 }),
            Object::SenderTspec(TrafficSpec::new(Bandwidth::ZERO, 0)),
        ];
        objects.extend(private.into_iter().map(Object::Private));
        let message = Message::new(MessageType::NOTIFY, objects);
        let letter = Letter::once(message, Envelope::Direct);
        self.local.urgent.push_back((Peer::on(to.interface, address), Item::Letter(letter.into())));
    }

    /// Sends an LSP's head a PathErr from this router, such as [`Problem::LOCALLY_REPAIRED`].
    pub fn report(&mut self, now: Instant, id: LspId, problem: Problem) {
        self.report_with(now, id, problem, Vec::new());
    }

    /// The same with further objects, such as the SECONDARY_EXPLICIT_ROUTE that has failed.
    pub fn report_with(&mut self, now: Instant, id: LspId, problem: Problem, objects: Vec<Object>) {
        self.local.relayed = objects;
        self.command(now, id, |local, lsp| local.report_upstream(lsp, local.error(problem), true));
        self.local.relayed.clear();
    }

    /// The same with Path_State_Removed, which ends the LSP here and downstream (RFC 3473 §4.4).
    pub fn abandon(&mut self, now: Instant, id: LspId, problem: Problem, objects: Vec<Object>) {
        self.local.relayed = objects;
        self.command(now, id, |local, lsp| {
            let flags = ErrorSpec::PATH_STATE_REMOVED;
            local.report_upstream(lsp, ErrorSpec { flags, ..local.error(problem) }, true);
            lsp.doomed = true;
        });
        self.local.relayed.clear();
    }

    pub(super) fn on_path_err(&mut self, received: &Received) -> Result<(), Discard> {
        let error = received.error()?;
        let (id, side) = self.find_downstream(received, received.sender()?)?;
        let outcome = self.update(id, |local, lsp| {
            // Mere advice changes no state, so no later message makes it untrue.
            if !error.problem.is_advisory() || error.flags & ErrorSpec::PATH_STATE_REMOVED != 0 {
                local.check_error_order(lsp, side, received)?;
            }
            local.take_path_err(lsp, side, error);
            Ok(())
        });
        outcome.unwrap_or(Err(Discard::NoState))
    }

    pub(super) fn on_resv_err(&mut self, received: &Received) -> Result<(), Discard> {
        let error = received.error()?;
        let mut outcome = Err(Discard::NoState);
        for sender in received.filters() {
            let Ok(id) = self.find_upstream(received, sender) else { continue };
            self.update(id, |local, lsp| {
                let side = Side::Up(sender.address);
                outcome = match error.problem.is_notification() {
                    true => Ok(()),
                    false => local.check_error_order(lsp, side, received),
                };
                if outcome.is_err() {
                    return;
                }
                local.record(lsp, Happening::Error(error));
                if error.problem.is_notification() {
                    if lsp.role == Role::Tail && error.problem == Problem::RECORDED_ROUTE_TOO_LARGE
                    {
                        let dropped = local.error(Problem::RECORDED_ROUTE_DROPPED);
                        local.report_upstream(lsp, dropped, false);
                    }
                    return local.report_downstream(lsp, error, false);
                }
                let is_latest = received.id().is_some();
                let Some(leg) = lsp.leg_mut(side) else { return };
                // A refused Resv is offered again in full, at the short refresh period.
                local.give_up_waiting(leg);
                if error.problem != Problem::NO_PATH_STATE {
                    local.report_downstream(lsp, error, false);
                } else if let Some(heard) = leg.heard.as_mut().filter(|_| is_latest) {
                    // The Path is from before a restart that Hello missed, and might live for hours.
                    heard.expire_at(heard.expires().min(local.now + local.settings.refresh));
                }
            });
        }
        outcome
    }

    pub(super) fn on_notify(&mut self, received: &Received) -> Result<(), Discard> {
        let error = received.error()?;
        let mut outcome = Err(Discard::NoState);
        let (mut session, mut private) = (None, Vec::new());
        for object in received.objects() {
            match (object, session) {
                (&Object::Session(next), _) => session = Some(next),
                (Object::Private(object), _) => private.push(object.clone()),
                (&(Object::SenderTemplate(sender) | Object::FilterSpec(sender)), Some(session)) => {
                    let Some(id) = self.table.find(session, sender).map(Lsp::id) else { continue };
                    outcome = Ok(());
                    self.update(id, |local, lsp| local.take_note(lsp, error));
                }
                _ => {}
            }
        }
        if private.is_empty() {
            return outcome;
        }
        let from = received.peer.next_hop().ok_or(Discard::BadSender)?;
        // A signature does not cover the IP header, but the session names the link that a notice was
        // made for. So a recording from another link is no notice here.
        let is_for_this_link = |session: Session| {
            let ends = self.local.link(received.peer).and_then(|link| link.unnumbered);
            session.destination == self.local.address_toward(received.peer)
                && ends.is_none_or(|ends| ends.remote_router.0 == session.extended_id)
        };
        if !session.is_some_and(is_for_this_link) {
            return outcome.or(Err(Discard::BadSender));
        }
        self.local.emit(Event::Notice { from, private });
        Ok(())
    }
}

fn is_sender_descriptor(class: Class) -> bool {
    matches!(class, Class::SENDER_TEMPLATE | Class::SENDER_TSPEC)
}

impl Local {
    /// Refuses an error that a later message has overtaken (RFC 2961 §4.5). In case it still holds,
    /// what it answers is sent again in full, to be refused anew.
    fn check_error_order(
        &mut self,
        lsp: &mut Lsp,
        side: Side,
        received: &Received,
    ) -> Result<(), Discard> {
        let order = check_order(lsp, side, received);
        if let Some(leg) = lsp.leg_mut(side).filter(|_| order.is_err()) {
            self.give_up_waiting(leg);
        }
        order
    }

    /// An ERROR_SPEC and what follows it, in the form that it came in if it is being passed on.
    fn error_objects(&self, error: ErrorSpec) -> impl Iterator<Item = Object> {
        let spec = match find!(&self.relayed, InterfaceErrorSpec) {
            Some((_, link)) => Object::InterfaceErrorSpec((error, link.clone())),
            None => Object::ErrorSpec(error),
        };
        let rest = self.relayed.iter().filter(|object| object.class() != Class::ERROR_SPEC);
        [spec].into_iter().chain(rest.cloned())
    }

    fn take_note(&mut self, lsp: &mut Lsp, error: ErrorSpec) {
        self.record(lsp, Happening::Error(error));
        if lsp.role == Role::Head {
            self.emit(Event::PathError { lsp: lsp.id, error });
            if matches!(
                error.problem,
                Problem::RECORDED_ROUTE_TOO_LARGE | Problem::RECORDED_ROUTE_DROPPED
            ) {
                self.stop_recording(lsp);
            }
        }
    }

    fn take_path_err(&mut self, lsp: &mut Lsp, side: Side, mut error: ErrorSpec) {
        let removed = error.flags & ErrorSpec::PATH_STATE_REMOVED != 0;
        if let Some(leg) = lsp.leg_mut(side).filter(|_| removed || !error.problem.is_advisory()) {
            self.give_up_waiting(leg);
            leg.told.sent &= !removed;
        }
        let is_carried = lsp.detour.is_some() || lsp.is_assumed() && !removed;
        if side == Side::Working && lsp.detour.is_some() && error.problem.is_shortage() {
            // The LSP stands, but cannot go back. Only its head can find it another route.
            error.flags &= !ErrorSpec::PATH_STATE_REMOVED;
            self.report_upstream(lsp, error, false);
        } else if side == Side::Working && is_carried {
            // A backup carries the LSP, so the head need not hear of the working route.
            self.record(lsp, Happening::Error(error));
        } else if removed && side == Side::Working && lsp.role == Role::Transit {
            self.report_upstream(lsp, error, false);
            lsp.doomed = true;
            return;
        } else {
            error.flags &= !ErrorSpec::PATH_STATE_REMOVED;
            self.report_upstream(lsp, error, false);
        }
        if removed {
            self.lose_resv(lsp, side, None);
        }
    }

    /// Passes an error toward the head. If it was `found_here`, whoever asked is notified too.
    pub(super) fn report_upstream(&mut self, lsp: &mut Lsp, error: ErrorSpec, found_here: bool) {
        self.take_note(lsp, error);
        let tspec = lsp.path_object(Class::SENDER_TSPEC);
        let descriptor = |sender| [Object::SenderTemplate(sender)].into_iter().chain(tspec.clone());
        for up in &lsp.upstreams {
            let mut objects = vec![Object::Session(lsp.session)];
            objects.extend(self.error_objects(error));
            objects.extend(descriptor(lsp.sender_on(Side::Up(up.sender))));
            let message = Message::new(MessageType::PATH_ERR, objects);
            self.send(*up.leg.peer, message, Envelope::Direct, lsp.traits.urgent);
        }
        if found_here && let Some(to) = find!(lsp.path.of(Class::NOTIFY_REQUEST), NotifyRequest) {
            self.notify(
                to,
                error,
                [Object::Session(lsp.session)].into_iter().chain(descriptor(lsp.sender)),
            );
        }
    }

    /// Passes an error toward the tail, likewise.
    pub(super) fn report_downstream(&mut self, lsp: &Lsp, error: ErrorSpec, found_here: bool) {
        let Some(down) = lsp.working.as_ref().filter(|down| down.is_up()) else { return };
        let peer = *down.leg.peer;
        let flow = || down.resv.of(Class::FLOWSPEC).chain([Object::FilterSpec(lsp.sender)]);
        let session = Object::Session(lsp.session);
        let mut objects = vec![session.clone(), self.hop_toward(peer, None)];
        objects.extend(self.error_objects(error));
        objects.extend(down.resv.of(Class::STYLE).chain(flow()));
        let message = Message::new(MessageType::RESV_ERR, objects);
        self.send(peer, message, Envelope::Direct, lsp.traits.urgent);
        if found_here && let Some(to) = find!(down.resv.of(Class::NOTIFY_REQUEST), NotifyRequest) {
            self.notify(to, error, [session].into_iter().chain(flow()));
        }
    }

    fn notify(&mut self, to: Ipv4Addr, error: ErrorSpec, about: impl Iterator<Item = Object>) {
        let is_new = !self.neighbors.contains_key(&Peer::remote(to));
        if !is_unicast(to) {
            count(&mut self.counters.discarded, Discard::BadObject);
        } else if is_new && self.neighbors.len() >= MAX_NEIGHBORS / 2 {
            // Any Path can name any address, so the other half is kept for routers that speak.
            count(&mut self.counters.discarded, Discard::NeighborLimit);
        } else if !self.is_local(to) {
            let objects = [Object::ErrorSpec(error)].into_iter().chain(about).collect();
            let message = Message::new(MessageType::NOTIFY, objects);
            self.send(Peer::remote(to), message, Envelope::Direct, false);
        }
    }

    /// Answers a Path with a PathErr made of its own objects, which need not be understood.
    pub(super) fn refuse_path(
        &mut self,
        received: &Received,
        problem: Problem,
        no_state: bool,
    ) -> Result<(), Discard> {
        let path = received.objects();
        let session = received.message.object(Class::SESSION).ok_or(Discard::MissingObject)?;
        let mut error = self.error(problem);
        // Only GMPLS routers know the flag.
        if no_state && find!(path, GeneralizedLabelRequest).is_some() {
            error.flags = ErrorSpec::PATH_STATE_REMOVED;
        }
        let descriptor = path.iter().filter(|object| is_sender_descriptor(object.class())).cloned();
        let mut objects = vec![session.clone(), Object::ErrorSpec(error)];
        objects.extend(descriptor.clone());
        let message = Message::new(MessageType::PATH_ERR, objects);
        self.send(received.peer, message, Envelope::Direct, path.iter().any(is_urgent_mark));
        if let Some(&to) = find!(path, NotifyRequest) {
            self.notify(to, error, [session.clone()].into_iter().chain(descriptor));
        }
        Err(Discard::Refused)
    }

    /// Answers a Resv with a ResvErr, likewise.
    pub(super) fn refuse_resv(
        &mut self,
        received: &Received,
        flow: Option<&Flow>,
        error: ErrorSpec,
    ) {
        let copy = |class| received.message.object(class).cloned();
        let Some(session) = copy(Class::SESSION) else { return };
        let mut objects =
            vec![session, self.hop_toward(received.peer, None), Object::ErrorSpec(error)];
        objects.extend(copy(Class::STYLE));
        objects.extend(flow.and_then(|flow| flow.flowspec).cloned().map(Object::Flowspec));
        objects.extend(flow.map(|flow| Object::FilterSpec(flow.sender)));
        let urgent = received.objects().iter().any(is_urgent_mark);
        self.send(
            received.peer,
            Message::new(MessageType::RESV_ERR, objects),
            Envelope::Direct,
            urgent,
        );
    }
}
