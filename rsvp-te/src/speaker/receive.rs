//! From a datagram to the handler of each message in it.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use super::{Speaker, checks};
use crate::counters::count;
use crate::lsp::Side;
use crate::neighbor::Peer;
use crate::packet::{
    self, Class, ErrorSpec, HEADER, Hop, Message, MessageId, MessageType, Object, Sender, Session,
};
use crate::stored::find;
use crate::{Datagram, Discard, LspId};

/// How many routers may be known at once.
pub(super) const MAX_NEIGHBORS: usize = 4096;
/// How many LSPs one session may have. Finding and admitting an LSP looks at all of them.
pub(super) const MAX_SENDERS: usize = 64;
/// How many acknowledgements may wait for one neighbour.
pub(super) const MAX_ACKS: usize = 1 << 16;

/// A message that is well formed and authentic.
pub(super) struct Received<'a> {
    pub(super) datagram: &'a Datagram,
    pub(super) peer: Peer,
    pub(super) message: Message,
}

impl Received<'_> {
    pub(super) fn objects(&self) -> &[Object] {
        &self.message.objects
    }

    pub(super) fn session(&self) -> Result<Session, Discard> {
        find!(self.objects(), Session).copied().ok_or(Discard::MissingObject)
    }

    pub(super) fn sender(&self) -> Result<Sender, Discard> {
        find!(self.objects(), SenderTemplate).copied().ok_or(Discard::MissingObject)
    }

    pub(super) fn hop(&self) -> Result<Hop, Discard> {
        hop_of(&self.message).ok_or(Discard::MissingObject)
    }

    pub(super) fn error(&self) -> Result<ErrorSpec, Discard> {
        match self.message.object(Class::ERROR_SPEC) {
            Some(Object::ErrorSpec(error) | Object::InterfaceErrorSpec((error, _))) => Ok(*error),
            _ => Err(Discard::MissingObject),
        }
    }

    pub(super) fn filters(&self) -> impl Iterator<Item = Sender> {
        self.objects().iter().filter_map(|object| find!([object], FilterSpec).copied())
    }

    pub(super) fn id(&self) -> Option<MessageId> {
        find!(self.objects(), MessageId).copied()
    }

    /// How long the state lives unrefreshed: (K + 0.5) × 1.5 × R with K = 3 (RFC 2205 §3.7).
    pub(super) fn lifetime_ms(&self) -> Result<u32, Discard> {
        match find!(self.objects(), TimeValues) {
            None => Err(Discard::MissingObject),
            Some(0) => Err(Discard::BadObject),
            Some(&period) => Ok((u64::from(period) * 21 / 4).try_into().unwrap_or(u32::MAX)),
        }
    }
}

fn hop_of(message: &Message) -> Option<Hop> {
    match message.object(Class::RSVP_HOP)? {
        Object::Hop(hop) | Object::InterfaceHop((hop, _)) => Some(*hop),
        _ => None,
    }
}

pub(super) fn is_unicast(address: Ipv4Addr) -> bool {
    !(address.is_unspecified() || address.is_multicast() || address.is_broadcast())
}

impl Speaker {
    /// Takes a datagram. Whatever is wrong with it is counted, and touches no other LSP.
    pub fn handle_datagram(&mut self, now: Instant, datagram: Datagram) {
        self.local.advance(now);
        if let Err(reason) = self.unpack(&datagram) {
            count(&mut self.local.counters.discarded, reason);
        }
    }

    fn unpack(&mut self, datagram: &Datagram) -> Result<(), Discard> {
        self.link(datagram.interface).ok_or(Discard::WrongInterface)?;
        let bytes = packet::split_message(&mut &datagram.payload[..])?;
        // RFC 2961 §3.4: a bundle's holds for the messages in it.
        let send_ttl = bytes[4];
        if MessageType(bytes[1]) != MessageType::BUNDLE {
            return self.receive(datagram, bytes, send_ttl);
        }
        packet::verify_checksum(bytes)?;
        count(&mut self.local.counters.received, MessageType::BUNDLE);
        let mut body = &bytes[HEADER..];
        while !body.is_empty() {
            if let Err(reason) = self.receive(datagram, packet::split_bundled(&mut body)?, send_ttl)
            {
                count(&mut self.local.counters.discarded, reason);
            }
        }
        Ok(())
    }

    fn receive(&mut self, datagram: &Datagram, bytes: &[u8], send_ttl: u8) -> Result<(), Discard> {
        let local = &mut self.local;
        let kind = MessageType(bytes[1]);
        let port = local.ports.get_mut(&datagram.interface).ok_or(Discard::WrongInterface)?;
        let vital = matches!(kind, MessageType::HELLO | MessageType::NOTIFY);
        let allowance = if vital { &mut port.vital } else { &mut port.ordinary };
        let allowed =
            allowance.take(local.now, local.settings.max_message_rate, Duration::from_secs(1));
        allowed.map_err(|_| Discard::RateLimit)?;

        let message = Message { send_ttl, ..Message::decode(bytes)? };
        kind.name().ok_or(Discard::UnexpectedType)?;
        // RFC 2961 §4.5: the sender is named by the hop object, or failing that by the IP header.
        let address = hop_of(&message).map_or(datagram.source, |hop| hop.address);
        let interface = port.link.reaches(address).then_some(datagram.interface);
        let peer = Peer { interface, address };
        if !is_unicast(address) || local.is_local(address) {
            return Err(Discard::BadSender);
        }
        if local.neighbors.len() >= MAX_NEIGHBORS && !local.neighbors.contains_key(&peer) {
            return Err(Discard::NeighborLimit);
        }
        let received = Received { datagram, peer, message };
        let goes_on = local.authenticate(&received, bytes)?;
        count(&mut local.counters.received, kind);
        if !goes_on {
            return Ok(());
        }

        let capable = received.message.flags & Message::REFRESH_REDUCTION != 0;
        let reduces = capable && local.settings.refresh_reduction && interface.is_some();
        let now = local.now;
        let neighbor = local.neighbor(peer);
        (neighbor.reduces, neighbor.last_active) = (reduces, now);
        neighbor.first_spoke.get_or_insert(now);
        self.take_acknowledgements(&received);

        let outcome = self.dispatch(&received);
        // What is left unacknowledged is sent again, which is what a message that came too early needs.
        if let Some(id) = received.id().filter(|id| id.flags & MessageId::ACK_DESIRED != 0)
            && !matches!(
                outcome,
                Err(Discard::MissingObject | Discard::BadObject | Discard::LinkDown)
            )
        {
            self.local.acknowledge(peer, Object::Ack(MessageId { flags: 0, ..id }));
        }
        outcome
    }

    fn dispatch(&mut self, received: &Received) -> Result<(), Discard> {
        // Each may cost an error in return, and no session has more.
        if received.message.kind != MessageType::NOTIFY && received.filters().count() > MAX_SENDERS
        {
            return Err(Discard::BadObject);
        }
        match received.message.kind {
            MessageType::PATH => self.on_path(received),
            MessageType::RESV => self.on_resv(received),
            MessageType::PATH_ERR => self.relay(received, Self::on_path_err),
            MessageType::RESV_ERR => self.relay(received, Self::on_resv_err),
            MessageType::PATH_TEAR => self.relay(received, Self::on_path_tear),
            MessageType::RESV_TEAR => self.relay(received, Self::on_resv_tear),
            MessageType::RESV_CONF => self.on_resv_conf(received),
            MessageType::NOTIFY => self.on_notify(received),
            MessageType::SREFRESH => self.on_summary(received),
            MessageType::RECOVERY_PATH => self.on_recovery_path(received),
            MessageType::HELLO => self.local.on_hello(received),
            MessageType::ACK => Ok(()),
            _ => Err(Discard::UnexpectedType),
        }
    }

    /// Handles an error or a tear. It leaves no state, so what it carries for other routers goes
    /// on at once in the messages that it causes (RFC 2205 §3.10).
    fn relay(
        &mut self,
        received: &Received,
        handle: fn(&mut Self, &Received) -> Result<(), Discard>,
    ) -> Result<(), Discard> {
        self.local.relayed = checks::to_relay(received.objects())?;
        let outcome = handle(self, received);
        self.local.relayed.clear();
        outcome
    }

    /// The leg that a message from downstream is about.
    ///
    /// A router may answer from another of its addresses than the one that it was sent to, so the
    /// link is what must match.
    pub(super) fn find_downstream(
        &self,
        received: &Received,
        sender: Sender,
    ) -> Result<(LspId, Side), Discard> {
        let arrival = received.datagram.interface;
        let mut lsps = self.table.of(received.session()?, Some(sender.lsp_id));
        let found = lsps.find_map(|lsp| {
            if lsp.detour.as_ref().is_some_and(|detour| detour.sender == sender.address) {
                return Some((lsp.id, Side::Detour));
            }
            let next =
                *lsp.working.as_ref().filter(|_| lsp.sender.address == sender.address)?.leg.peer;
            let from_next = match received.peer.interface {
                Some(_) => received.peer == next,
                None => next.interface == Some(arrival),
            };
            from_next.then_some((lsp.id, Side::Working))
        });
        found.ok_or(Discard::NoState)
    }

    /// The leg that a message from upstream is about.
    pub(super) fn find_upstream(
        &self,
        received: &Received,
        sender: Sender,
    ) -> Result<LspId, Discard> {
        let mut lsps = self.table.of(received.session()?, Some(sender.lsp_id));
        let found = lsps.find(|lsp| {
            lsp.upstream(sender.address).is_some_and(|up| *up.leg.peer == received.peer)
        });
        found.map(|lsp| lsp.id).ok_or(Discard::NoState)
    }
}
