//! A session's messages on their way out.

use bytes::{Buf, BufMut, Bytes, BytesMut};

use crate::Counters;
use crate::packet::{Binding, LdpId, Message, MessageType, Pdu, Status, Tlv, TlvType, Value};

const PDU_HEADER: usize = 10;
/// A message's headers and fixed parameters never take more than this.
const MESSAGE_OVERHEAD: usize = 64;
/// The most that may wait for a peer that does not read.
const LIMIT: usize = 4 << 20;

/// Encoded messages, packed into PDUs as the connection takes them.
#[derive(Debug)]
pub(crate) struct Outbox {
    queue: BytesMut,
    last_id: u32,
    /// The session's largest PDU. Peers differ on whether that counts the header, so it does here.
    pub(crate) max_pdu: usize,
}

impl Default for Outbox {
    fn default() -> Self {
        Self { queue: BytesMut::new(), last_id: 0, max_pdu: Pdu::DEFAULT_MAX_LENGTH }
    }
}

impl Outbox {
    /// Queues a message, and gives its ID.
    pub(crate) fn send(
        &mut self,
        kind: MessageType,
        values: impl IntoIterator<Item = Value>,
    ) -> u32 {
        self.send_tlvs(kind, values.into_iter().map(Tlv::from))
    }

    pub(crate) fn send_tlvs(
        &mut self,
        kind: MessageType,
        tlvs: impl IntoIterator<Item = Tlv>,
    ) -> u32 {
        Message::encode_with(kind.0, self.next_id(), &mut self.queue, |out| {
            tlvs.into_iter().for_each(|tlv| tlv.encode(out));
        });
        self.last_id
    }

    pub(crate) fn send_binding(&mut self, binding: Binding) {
        binding.write(self.next_id(), &mut self.queue);
    }

    fn next_id(&mut self) -> u32 {
        self.last_id = self.last_id.checked_add(1).unwrap_or(1);
        self.last_id
    }

    pub(crate) fn notify(&mut self, status: Status, more: Option<Value>) {
        self.send(MessageType::NOTIFICATION, [Value::Status(status)].into_iter().chain(more));
    }

    /// A Returned TLVs TLV (RFC 5561 §8), if there is room for it.
    pub(crate) fn returned(&self, tlv: &Tlv) -> Option<Value> {
        let mut octets = BytesMut::new();
        tlv.encode(&mut octets);
        (octets.len() <= self.room())
            .then(|| Value::Opaque(TlvType::RETURNED_TLVS, octets[..].into()))
    }

    /// How many octets of variable parameters one message can carry.
    pub(crate) fn room(&self) -> usize {
        self.max_pdu - PDU_HEADER - MESSAGE_OVERHEAD
    }

    /// Whether a message that another peer caused can be added, and end this session neither by its
    /// size nor by filling the queue.
    pub(crate) fn can_spare(&self, tlvs: &[Tlv]) -> bool {
        let mut octets = BytesMut::new();
        tlvs.iter().for_each(|tlv| tlv.encode(&mut octets));
        octets.len() <= self.room() && self.queue.len() < LIMIT / 16
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(crate) fn fills_a_pdu(&self) -> bool {
        self.queue.len() >= self.max_pdu
    }

    pub(crate) fn overflows(&self) -> bool {
        self.queue.len() > LIMIT
    }

    pub(crate) fn clear(&mut self) {
        self.queue.clear();
    }

    /// Takes as many whole messages as fit one PDU.
    pub(crate) fn take_pdu(&mut self, sender: LdpId, counters: &mut Counters) -> Option<Bytes> {
        let mut end = 0;
        while let Some(mut header) = self.queue.get(end..end + 4) {
            let (kind, size) = (MessageType(header.get_u16()), 4 + usize::from(header.get_u16()));
            if end > 0 && PDU_HEADER + end + size > self.max_pdu {
                break;
            }
            *counters.sent.entry(kind).or_default() += 1;
            end += size;
        }
        (end > 0).then(|| {
            let mut pdu = BytesMut::with_capacity(PDU_HEADER + end);
            Pdu::encode_with(sender, &mut pdu, |out| out.put_slice(&self.queue[..end]));
            self.queue.advance(end);
            pdu.freeze()
        })
    }
}
