//! Notifications whose F bit asks that they be passed along their LSP (RFC 5036 §3.4.6).

use super::Labels;
use super::peer::Peer;
use super::table::{FecId, canonical};
use crate::packet::{FecElement, LdpId, Message, Status, StatusCode, Tlv, TlvType, Value};

/// The most that are passed on between two retries.
const MAX_RELAYED: usize = 1024;

impl Labels {
    /// Whom to pass an advisory Notification on to and with what TLVs, or why not to.
    pub(crate) fn relay(
        &mut self,
        from: LdpId,
        status: Status,
        message: &Message,
    ) -> Result<(Vec<LdpId>, Vec<Tlv>), &'static str> {
        let id = self.subject(from, status, message).ok_or("notification-without-lsp")?;
        // A Notification has no hop count, so only this keeps it from going round a routing loop.
        if self.relayed.len() >= MAX_RELAYED || !self.relayed.insert((id, status.code)) {
            return Err("notification-rate");
        }
        self.resolve_next_hops();
        let goes_upstream = self.is_next_hop(id, from);
        let onward = self.peers.iter().filter(|&(&other, peer)| {
            if goes_upstream { has_asked(peer, id) } else { self.is_next_hop(id, other) }
        });
        let to = onward.map(|(&other, _)| other).filter(|&other| other != from).collect();

        // The message that it answered was another session's, so the FEC has to name the LSP.
        let status = Value::Status(Status { forward: true, ..Status::new(status.code) });
        let fec = Value::fec(FecElement::Prefix(self.table[id].prefix));
        let details = message.tlvs.iter().filter(|tlv| {
            tlv.value.kind() == TlvType::EXTENDED_STATUS || (tlv.forward && tlv.is_unknown())
        });
        let head = [Tlv { forward: true, ..status.into() }, fec.into()];
        Ok((to, head.into_iter().chain(details.cloned()).collect()))
    }

    /// The FEC that a Notification names, or that of the request which it answers.
    fn subject(&self, from: LdpId, status: Status, message: &Message) -> Option<FecId> {
        let is_about_session = matches!(
            status.code,
            StatusCode::NO_LABEL_RESOURCES | StatusCode::LABEL_RESOURCES_AVAILABLE
        );
        match message.fec() {
            _ if is_about_session || status.code.is_fatal() => None,
            [FecElement::Prefix(prefix)] => self.table.find(canonical(*prefix)),
            [] => self.peers.get(&from)?.session.as_ref()?.asked.get(&status.message_id).copied(),
            _ => None,
        }
    }
}

/// Whether a peer is known to be a previous hop. One that gets every label unasked may not be.
fn has_asked(peer: &Peer, id: FecId) -> bool {
    peer.session.as_ref().is_some_and(|exchange| {
        exchange.request(id).is_some()
            || (exchange.terms.on_demand && exchange.sent.get(id).label().is_some())
    })
}
