//! Resv, ResvTear and ResvConf (RFC 2205 §3.1.4, §3.1.6, §3.1.9; RFC 3209 §3.2, §4.1).

use std::net::Ipv4Addr;
use std::time::Instant;

use switchback_mpls::{Bandwidth, Label};

use super::Speaker;
use super::checks::{self, MAX_STORED};
use super::labels::{Allowed, is_usable};
use super::local::Local;
use super::receive::{Received, is_unicast};
use super::refresh::check_order;
use super::restart::complete_assumed_route;
use crate::lsp::Side;
use crate::neighbor::{Envelope, Peer};
use crate::packet::{
    AdminStatus, Class, ErrorSpec, Message, MessageType, Object, Private, Problem, Sender, Style,
    TrafficSpec,
};
use crate::stored::{Stored, find};
use crate::{Discard, Happening, Lsp, LspId, Role};

/// What a Resv says of one sender.
pub(super) struct Flow<'a> {
    pub(super) sender: Sender,
    pub(super) flowspec: Option<&'a TrafficSpec>,
    label: Option<u32>,
    /// Its recorded route.
    route: Option<&'a Object>,
}

/// Reads a flow descriptor list, in which a FLOWSPEC holds for the filters after it, and a label
/// and a recorded route belong to the filter before them.
pub(super) fn flows(objects: &[Object]) -> Vec<Flow<'_>> {
    let mut flows: Vec<Flow> = Vec::new();
    let mut flowspec = find!(objects, Flowspec);
    for object in objects {
        match (object, flows.last_mut()) {
            (Object::Flowspec(next), _) => flowspec = Some(next),
            (&Object::FilterSpec(sender), _) => {
                flows.push(Flow { sender, flowspec, label: None, route: None });
            }
            (Object::Label(label), Some(flow)) => flow.label = Some(label.value()),
            (&Object::GeneralizedLabel(label), Some(flow)) => flow.label = Some(label),
            (Object::RecordRoute(_), Some(flow)) => flow.route = flow.route.or(Some(object)),
            _ => {}
        }
    }
    flows
}

/// Whether an object of a Resv holds for all its senders.
fn is_common(object: &Object) -> bool {
    let class = object.class();
    checks::is_state(object)
        && !matches!(
            class,
            Class::FLOWSPEC | Class::FILTER_SPEC | Class::LABEL | Class::RECORD_ROUTE
        )
}

impl Speaker {
    /// Sets what this router adds to an LSP's Resv: the protection flags of
    /// [`RouteHop`](crate::packet::RouteHop) for its entry in the recorded route, and private
    /// objects. Called on [`Event::Changed`](crate::Event::Changed), it costs no extra message.
    pub fn annotate(&mut self, now: Instant, id: LspId, flags: u8, private: Vec<Private>) {
        self.annotate_with(now, id, flags, private.into_iter().map(Object::Private).collect());
    }

    /// Sets or removes one type of Switchback's objects among those, and leaves the rest.
    pub fn annotate_private(&mut self, now: Instant, id: LspId, c_type: u8, data: Option<Vec<u8>>) {
        let Some(lsp) = self.table.get(id) else { return };
        let mut private: Vec<_> = lsp.annotations.private().filter(|old| !old.is(c_type)).collect();
        private.extend(data.map(|data| Private::new(c_type, data)));
        private.sort_by_key(|object| object.c_type);
        let standard = lsp.annotations.select(|class| !class.is_private());
        let objects = standard.chain(private.into_iter().map(Object::Private)).collect();
        self.annotate_with(now, id, lsp.route_flags, objects);
    }

    /// [`annotate`](Self::annotate) with any objects, such as SECONDARY_RECORD_ROUTE or NOTIFY_REQUEST. Beyond 16 KiB
    /// they are left out.
    pub fn annotate_with(&mut self, now: Instant, id: LspId, flags: u8, objects: Vec<Object>) {
        let annotations = Some(Stored::new(&objects)).filter(|stored| stored.len() <= MAX_STORED);
        let annotations = annotations.unwrap_or_default();
        self.command(now, id, |local, lsp| {
            if (flags, &annotations) != (lsp.route_flags, &lsp.annotations) {
                (lsp.route_flags, lsp.annotations) = (flags, annotations);
                local.tell_upstream(lsp);
            }
        });
    }

    pub(super) fn on_resv(&mut self, received: &Received) -> Result<(), Discard> {
        received.hop()?;
        // RFC 3473 §2.3.1.
        if find!(received.objects(), Label)
            .and(find!(received.objects(), GeneralizedLabel))
            .is_some()
        {
            return Err(Discard::BadObject);
        }
        let flows = flows(received.objects());
        let style = find!(received.objects(), Style).ok_or(Discard::MissingObject)?;
        let acceptable = checks::understood(received.objects()).and(match style.options & 0x1F {
            options
                if [Style::FIXED_FILTER, Style::SHARED_EXPLICIT].contains(&Style { options }) =>
            {
                Ok(())
            }
            _ => Err(Problem::UNKNOWN_STYLE),
        });
        if let Err(problem) = acceptable {
            self.local.refuse_resv(received, flows.first(), self.local.error(problem));
            return Err(Discard::Refused);
        }
        let mut outcome = flows.first().map(|_| ()).ok_or(Discard::MissingObject);
        for flow in &flows {
            let taken = self.find_downstream(received, flow.sender).and_then(|(id, side)| {
                let taken =
                    self.update(id, |local, lsp| local.take_resv(lsp, side, received, flow));
                taken.unwrap_or(Err(Discard::NoState))
            });
            // RFC 3473 §9.5.2: after a restart, the Path may be yet to come.
            if taken == Err(Discard::NoState) && !self.local.recovery.is_running() {
                let error = self.local.error(Problem::NO_PATH_STATE);
                self.local.refuse_resv(received, Some(flow), error);
            }
            outcome = outcome.and(taken);
        }
        outcome
    }

    pub(super) fn on_resv_tear(&mut self, received: &Received) -> Result<(), Discard> {
        let mut outcome = Err(Discard::NoState);
        for sender in received.filters() {
            outcome = self.find_downstream(received, sender).and_then(|(id, side)| {
                let torn = self.update(id, |local, lsp| {
                    check_order(lsp, side, received)?;
                    local.lose_resv(lsp, side, Some(Happening::ResvTorn));
                    Ok(())
                });
                torn.unwrap_or(Err(Discard::NoState))
            });
        }
        outcome
    }

    pub(super) fn on_resv_conf(&mut self, received: &Received) -> Result<(), Discard> {
        let (session, origin) = (received.session()?, received.error()?);
        let &receiver = find!(received.objects(), ResvConfirm).ok_or(Discard::MissingObject)?;
        let mut outcome = Err(Discard::NoState);
        for sender in received.filters() {
            let mut lsps = self.table.of(session, Some(sender.lsp_id));
            if let Some(lsp) = lsps.find(|lsp| lsp.upstream(sender.address).is_some()) {
                self.local.confirm(lsp, origin, receiver);
                outcome = Ok(());
            }
        }
        outcome
    }
}

impl Local {
    fn take_resv(
        &mut self,
        lsp: &mut Lsp,
        side: Side,
        received: &Received,
        flow: &Flow,
    ) -> Result<(), Discard> {
        let lifetime_ms = received.lifetime_ms()?;
        let (flowspec, label) = flow.flowspec.zip(flow.label).ok_or(Discard::MissingObject)?;
        check_order(lsp, side, received)?;
        let leg = lsp.leg(side).ok_or(Discard::NoState)?;
        let (peer, heard) = (*leg.peer, leg.heard);
        if !self.is_reachable(peer) {
            return Err(Discard::LinkDown);
        }
        let mut objects: Vec<_> =
            received.objects().iter().filter(|o| is_common(o)).cloned().collect();
        objects.push(Object::Flowspec(flowspec.clone()));
        objects.extend(flow.route.cloned());
        if self.is_recorded_in(&objects) {
            return Err(Discard::Loop);
        }
        let resv = Stored::new(&objects);
        // In the shared style the FLOWSPEC may be another sender's, and larger.
        let granted = flowspec.bandwidth().min(lsp.traits.bandwidth);

        let label = match self.check_resv(lsp, side, peer, label, granted) {
            Ok(label) if resv.len() <= MAX_STORED => label,
            refusal => {
                let mut error = self.error(refusal.err().unwrap_or(Problem::POLICY_REJECTION));
                self.report_upstream(lsp, error, true);
                if heard.is_some() {
                    self.hear(lsp, side, received, lifetime_ms, 0);
                    error.flags = ErrorSpec::IN_PLACE;
                }
                self.refuse_resv(received, Some(flow), error);
                return Err(Discard::Refused);
            }
        };

        let (was_up, reserved) = (lsp.is_up(), lsp.reserved());
        self.hear(lsp, side, received, lifetime_ms, 0);
        self.book(lsp, peer, granted);
        let down = lsp.down_mut(side).ok_or(Discard::NoState)?;
        down.remind = false;
        down.leg.told.answered |= down.leg.told.id == 0;
        if heard.is_some()
            && (&down.resv, down.label, down.granted) == (&resv, Some(label), granted)
        {
            return Ok(());
        }
        (down.resv, down.label, down.granted) = (resv, Some(label), granted);
        complete_assumed_route(lsp);
        lsp.recovering = false;
        if let Some(detour) = lsp.detour.as_mut().filter(|_| side == Side::Detour) {
            detour.pending = false;
        }
        if !was_up || heard.is_none() && side == Side::Working {
            self.record(lsp, Happening::Up);
        } else if lsp.reserved() != reserved {
            self.record(lsp, Happening::Resized(lsp.reserved()));
        }
        self.announce(lsp);
        self.tell_upstream(lsp);
        if lsp.role == Role::Head {
            self.answer_tail(lsp, &objects);
        }
        Ok(())
    }

    fn check_resv(
        &self,
        lsp: &Lsp,
        side: Side,
        peer: Peer,
        label: u32,
        bandwidth: Bandwidth,
    ) -> Result<Label, Problem> {
        let sets: Vec<_> =
            lsp.path.of(Class::LABEL_SET).filter(|_| side == Side::Working).collect();
        let allowed = Allowed::by(&sets)?;
        // RFC 3209 §4.1.1.2, RFC 3473 §2.1.1.
        let can_pop =
            || checks::has_known_payload(&Vec::from_iter(lsp.path.of(Class::LABEL_REQUEST)));
        let label = Label::new(label).ok().filter(|&label| {
            is_usable(&label)
                && allowed.contains(label)
                && (label != Label::IMPLICIT_NULL || can_pop())
        });
        self.admit(lsp, &lsp.traits, peer, bandwidth)?;
        label.ok_or(Problem::UNACCEPTABLE_LABEL)
    }

    /// What a Resv may ask of the head: a confirmation, or the LSP's deletion (RFC 3473 §7.2.1).
    fn answer_tail(&mut self, lsp: &mut Lsp, resv: &[Object]) {
        if let Some(&receiver) = find!(resv, ResvConfirm) {
            self.confirm(lsp, self.error(Problem::CONFIRMATION), receiver);
        }
        if find!(resv, AdminStatus).is_some_and(|status| status.bits & AdminStatus::DELETING != 0) {
            lsp.doomed = true;
        }
    }

    /// Sends a ResvConf one hop along the LSP, so that each link's keys cover it.
    fn confirm(&mut self, lsp: &Lsp, origin: ErrorSpec, receiver: Ipv4Addr) {
        let via = lsp.detour().filter(|_| !lsp.working_up());
        let side = if via.is_some() { Side::Detour } else { Side::Working };
        let (Some(down), Some(leg), true) = (lsp.supporting(), lsp.leg(side), is_unicast(receiver))
        else {
            return;
        };
        let mut objects = vec![
            Object::Session(lsp.session),
            Object::ErrorSpec(origin),
            Object::ResvConfirm(receiver),
        ];
        objects.extend(down.resv.select(|class| matches!(class, Class::STYLE | Class::FLOWSPEC)));
        objects.push(Object::FilterSpec(lsp.sender_on(side)));
        let source = self.address_toward(*leg.peer);
        let envelope =
            via.map_or(Envelope::Intercepted { source, destination: receiver }, Envelope::Through);
        self.send(*leg.peer, Message::new(MessageType::RESV_CONF, objects), envelope, false);
    }

    /// Ends the reservation on a downstream leg. Its Path goes on being sent.
    pub(super) fn lose_resv(&mut self, lsp: &mut Lsp, side: Side, why: Option<Happening>) {
        let (id, now, refresh) = (lsp.id, self.now, self.settings.refresh);
        let Some(down) = lsp.down_mut(side).filter(|down| down.is_up()) else { return };
        self.forget(id, &mut down.leg);
        down.remind = false;
        // With no Resv the long refresh period is not to be trusted.
        down.leg.told.due = down.leg.told.due.map(|due| due.min(now + refresh));
        let peer = *down.leg.peer;
        self.book(lsp, peer, Bandwidth::ZERO);
        if let Some(why) = why {
            self.record(lsp, why);
        }
        self.announce(lsp);
        self.tell_upstream(lsp);
    }

    /// Sends each previous hop the Resv as it now is, or a ResvTear if there is none any more.
    pub(super) fn tell_upstream(&mut self, lsp: &mut Lsp) {
        for side in lsp.sides(|side, _| matches!(side, Side::Up(_))) {
            if lsp.is_up() {
                self.trigger(lsp, side);
            } else if let Some(peer) =
                lsp.leg(side).filter(|leg| leg.told.sent).map(|leg| *leg.peer)
            {
                let message = self.resv_tear(lsp, side, peer);
                self.send(peer, message, Envelope::Direct, lsp.traits.urgent);
                lsp.leg_mut(side).into_iter().for_each(|leg| self.unsay(leg));
            }
        }
    }
}
