//! The wire format, both ways, against bytes laid out from the RFCs' figures.

use bytes::BytesMut;
use proptest::prelude::*;
use switchback_ldp::packet::*;
use switchback_mpls::Label;

pub(crate) fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

const MAPPING: &str = "0001 0028 0aff0001 0000  0400 001e 00000009 \
    0100 0008 020001200aff0003  0200 0004 00000011  ff00 0002 beef";

#[test]
fn fec_elements_have_their_exact_bytes() {
    let prefix = |text: &str| FecElement::Prefix(text.parse().unwrap());
    let cases = [
        ("01", FecElement::Wildcard),
        ("02 0001 00", prefix("0.0.0.0/0")),
        ("02 0001 18 c00002", prefix("192.0.2.0/24")),
        ("02 0001 19 c0000280", prefix("192.0.2.128/25")),
        ("02 0002 21 20010db880", prefix("2001:db8:8000::/33")),
        ("03 0001 04 c0000201", FecElement::Host("192.0.2.1".parse().unwrap())),
        ("04", FecElement::CrLsp),
        ("05 02 02 0002", FecElement::all_prefixes(AddressFamily::IPV6)),
        (
            "80 8005 08 00000000 0000000a 010405dc",
            FecElement::Pseudowire {
                control_word: true,
                circuit_type: 5,
                group: 0,
                id: Some(10),
                parameters: bytes("010405dc").into(),
            },
        ),
        (
            "81 0004 02 0100",
            FecElement::GeneralizedPseudowire {
                control_word: false,
                circuit_type: 4,
                identifiers: [1, 0].into(),
            },
        ),
    ];
    for (text, element) in cases {
        let mut encoded = Vec::new();
        element.encode(&mut encoded);
        assert_eq!(encoded, bytes(text));
        let mut rest = encoded.as_slice();
        assert_eq!((FecElement::decode(&mut rest), rest.len()), (Ok(element), 0));
    }
}

#[test]
fn the_lspid_tlv_has_its_exact_bytes() {
    let id = LspId { action: 1, local_id: 7, ingress: "10.255.0.1".parse().unwrap() };
    let (tlv, mut encoded) = (Tlv::from(Value::LspId(id)), BytesMut::new());
    tlv.encode(&mut encoded);
    assert_eq!(encoded, bytes("0821 0008 0001 0007 0aff0001"));
    assert_eq!(Tlv::decode(&mut &encoded[..]), Ok(tlv));
}

#[test]
fn a_mapping_keeps_its_unknown_tlv() {
    let pdu = Pdu::decode(&bytes(MAPPING)).unwrap();
    let message = &pdu.messages[0];
    assert_eq!(pdu.sender.to_string(), "10.255.0.1:0");
    assert_eq!((message.kind, message.id), (MessageType::LABEL_MAPPING, 9));
    assert_eq!(message.fec(), [FecElement::Prefix("10.255.0.3/32".parse().unwrap())]);
    assert_eq!(message.label(), Label::new(17).ok());
    assert!(message.tlvs[2].is_unknown() && message.tlvs[2].forward);
    assert_eq!(message.check(), Ok(()));
    assert_eq!(pdu.to_bytes(), bytes(MAPPING));
}

proptest! {
    #[test]
    fn whatever_decodes_encodes_to_the_same_bytes(
        edits in prop::collection::vec((10..44usize, prop_oneof![0..8u8, any::<u8>()]), 1..4),
    ) {
        let mut wire = bytes(MAPPING);
        edits.into_iter().for_each(|(at, octet)| wire[at] = octet);
        if let Ok(pdu) = Pdu::decode(&wire) {
            prop_assert_eq!(pdu.to_bytes(), wire);
        }
    }

    #[test]
    fn any_value_of_any_known_tlv_survives_or_is_refused(
        kind in prop::sample::select(
            (0..0x1000).filter(|&kind| TlvType(kind).name().is_some()).collect::<Vec<u16>>(),
        ),
        value in prop::collection::vec(prop_oneof![0..6u8, any::<u8>()], 0..20),
    ) {
        let wire = [&kind.to_be_bytes()[..], &[0, value.len() as u8], &value].concat();
        if let Ok(tlv) = Tlv::decode(&mut wire.as_slice()) {
            let mut encoded = BytesMut::new();
            tlv.encode(&mut encoded);
            prop_assert_eq!(encoded, wire);
        }
    }
}
