//! The commonest message by far: a Label Mapping of one prefix, with nothing optional.
//!
//! A session begins with one for every FEC. They are read and written here without building a
//! [`Message`](super::Message), which costs several times as much as acting on one.

use std::net::IpAddr;

use bytes::BytesMut;
use ipnetwork::IpNetwork;
use switchback_mpls::Label;

use super::fec::PREFIX;
use super::wire::Reader;
use super::{AddressFamily, MessageType, TlvType};

/// The octets before those of the prefix, and after them.
const HEAD: usize = 16;
const TAIL: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Binding {
    pub(crate) prefix: IpNetwork,
    pub(crate) label: Label,
}

/// A type and a length.
const fn header(kind: u16, length: usize) -> u32 {
    (kind as u32) << 16 | length as u32
}

impl Binding {
    /// `None` for any other message, and for a malformed one.
    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let (message, _id, fec) = (reader.u32()?, reader.u32()?, reader.u32()?);
        let (element, family, length) = (reader.u8()?, AddressFamily(reader.u16()?), reader.u8()?);
        let octets = usize::from(length.div_ceil(8));
        let is_one = message == header(MessageType::LABEL_MAPPING.0, HEAD - 4 + octets + TAIL)
            && fec == header(TlvType::FEC.0, 4 + octets)
            && element == PREFIX
            && family.octets().is_some();
        if !is_one {
            return None;
        }
        let prefix = IpNetwork::new(reader.leading_octets(family, octets)?, length).ok()?;
        let (tlv, label) = (reader.u32()?, Label::new(reader.u32()?).ok()?);
        (tlv == header(TlvType::GENERIC_LABEL.0, 4)).then_some(Self { prefix, label })
    }

    pub(crate) fn write(self, id: u32, out: &mut BytesMut) {
        let (address, length) = (self.prefix.ip(), self.prefix.prefix());
        let octets = usize::from(length.div_ceil(8));
        let mut message = [0; HEAD + 16 + TAIL];
        match address {
            IpAddr::V4(address) => message[HEAD..][..4].copy_from_slice(&address.octets()),
            IpAddr::V6(address) => message[HEAD..][..16].copy_from_slice(&address.octets()),
        }
        let mut put =
            |at: usize, word: u32| message[at..][..4].copy_from_slice(&word.to_be_bytes());
        let [high, low] = AddressFamily::of(address).0.to_be_bytes();
        put(0, header(MessageType::LABEL_MAPPING.0, HEAD - 4 + octets + TAIL));
        put(4, id);
        put(8, header(TlvType::FEC.0, 4 + octets));
        put(12, u32::from_be_bytes([PREFIX, high, low, length]));
        put(HEAD + octets, header(TlvType::GENERIC_LABEL.0, 4));
        put(HEAD + octets + 4, self.label.value());
        out.extend_from_slice(&message[..HEAD + octets + TAIL]);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;
    use crate::packet::{FecElement, Message, Value};

    fn message(Binding { prefix, label }: Binding, id: u32) -> Message {
        let values = [Value::fec(FecElement::Prefix(prefix)), Value::Label(label)];
        Message::new(MessageType::LABEL_MAPPING, id, values)
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(4096))]

        #[test]
        fn it_agrees_with_the_general_codec_even_on_damaged_messages(
            address: IpAddr, length: u8, label: u32, id: u32, place: Index, bit in 0..8,
        ) {
            let length = length % if address.is_ipv4() { 33 } else { 129 };
            let prefix = IpNetwork::new(address, length).unwrap();
            let binding = Binding { prefix, label: Label::from_low_bits(label) };
            let (mut short, mut general) = (BytesMut::new(), BytesMut::new());
            binding.write(id, &mut short);
            message(binding, id).encode(&mut general);
            prop_assert_eq!(&short, &general);
            prop_assert!(Binding::read(&mut Reader(&short)).is_some());

            for flip in [0, 1u8 << bit] {
                *place.get_mut(&mut short) ^= flip;
                let (mut reader, mut rest) = (Reader(&short), &short[..]);
                if let Some(read) = Binding::read(&mut reader) {
                    let decoded = Message::decode(&mut rest).unwrap();
                    prop_assert_eq!((message(read, decoded.id), reader.0), (decoded, rest));
                }
            }
        }
    }
}
