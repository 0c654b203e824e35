//! Messages, packets and capture files to test with.

use std::net::Ipv4Addr;

use etherparse::{IpFragOffset, IpNumber, Ipv4Header, PacketBuilder};
use switchback_ldp::packet::{self as ldp, FecElement, LdpId, MessageType, Pdu, Value};
use switchback_mpls::{Bandwidth, Label, RouterId, Shim};
use switchback_rsvp_te::packet::{self as rsvp, Object, RouteHop, Session, TrafficSpec};

pub(crate) const A: [u8; 4] = [10, 0, 0, 1];
pub(crate) const B: [u8; 4] = [10, 0, 0, 2];
pub(crate) const ETHERNET: u16 = 1;
pub(crate) const RAW: u16 = 101;
/// 2023-11-14T22:13:20Z, when every capture starts. Frames are a second apart.
const START: u32 = 1_700_000_000;

pub(crate) const BFD_UP: [u8; 24] =
    [0x20, 0xE0, 3, 24, 0, 0, 0, 7, 0, 0, 0, 9, 0, 0, 0x0C, 0xE4, 0, 0, 0x27, 0x10, 0, 0, 0, 0];

pub(crate) fn path(tunnel_id: u16, hops: u8) -> rsvp::Message {
    let session = Session { destination: B.into(), call_id: 0, tunnel_id, extended_id: A.into() };
    let route = (0..hops).map(|n| RouteHop::strict(Ipv4Addr::new(10, 1, n, 2))).collect();
    let traffic = TrafficSpec::new(Bandwidth::from_bps(10_000_000), 1500);
    let objects =
        vec![Object::Session(session), Object::ExplicitRoute(route), Object::SenderTspec(traffic)];
    rsvp::Message::new(rsvp::MessageType::PATH, objects)
}

/// A PDU of 10 octets and 28 for each Label Mapping, whose message ID is also its label.
pub(crate) fn mappings(ids: impl IntoIterator<Item = u32>) -> Vec<u8> {
    let mapping = |id| {
        let fec = Value::fec(FecElement::Prefix("192.0.2.7/32".parse().unwrap()));
        let label = Value::Label(Label::new(id).unwrap());
        ldp::Message::new(MessageType::LABEL_MAPPING, id, [fec, label])
    };
    let messages = ids.into_iter().map(mapping).collect();
    Pdu { sender: LdpId::platform(RouterId(A.into())), messages }.to_bytes().into()
}

pub(crate) fn tlv(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut tlv = [&kind.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat();
    tlv.resize(tlv.len().next_multiple_of(4), 0);
    tlv
}

/// An update of a router LSA, then a TE LSA with every sub-TLV of RFC 3630 and RFC 4203.
pub(crate) fn ls_update() -> Vec<u8> {
    let rate = 1.25e8f32.to_be_bytes();
    let switching = [&[1, 1, 0, 0][..], &rate.repeat(8), &1000f32.to_be_bytes(), &[5, 220, 0, 0]];
    let link = [
        tlv(1, &[1]),
        tlv(2, &[10, 255, 0, 2]),
        tlv(3, &A),
        tlv(4, &B),
        tlv(5, &[0, 0, 0, 20]),
        tlv(6, &rate),
        tlv(7, &rate),
        tlv(8, &rate.repeat(8)),
        tlv(9, &[0, 0, 0, 5]),
        tlv(11, &[0, 0, 0, 3, 0, 0, 0, 4]),
        tlv(14, &[2, 0, 0, 0]),
        tlv(15, &switching.concat()),
        tlv(16, &[0, 0, 0, 7, 0, 0, 0, 8]),
        tlv(27, &[0x80, 0, 3, 232]),
        tlv(999, &[0xAB]),
    ];
    let lsas = [lsa(1, [10, 255, 0, 1], &[0; 4]), lsa(10, [1, 0, 0, 3], &tlv(2, &link.concat()))];
    let length = (28 + lsas.concat().len() as u16).to_be_bytes();
    [&[2, 4][..], &length, &[10, 255, 0, 1], &[0; 16], &[0, 0, 0, 2], &lsas.concat()].concat()
}

fn lsa(kind: u8, id: [u8; 4], body: &[u8]) -> Vec<u8> {
    let length = (20 + body.len() as u16).to_be_bytes();
    let header = [&[0, 1, 0x42, kind][..], &id, &[10, 255, 0, 1, 0x80, 0, 0, 1, 0, 0], &length];
    let mut lsa = [&header.concat(), body].concat();
    // Fletcher's checksum.
    let (c0, c1) =
        lsa[2..].iter().fold((0, 0), |(c0, c1), &b| (c0 + i64::from(b), c1 + c0 + i64::from(b)));
    let x = ((lsa.len() as i64 - 17) * c0 - c1).rem_euclid(255);
    (lsa[16], lsa[17]) = (x as u8, (-c0 - x).rem_euclid(255) as u8);
    lsa
}

pub(crate) fn ip(protocol: u8, payload: &[u8]) -> Vec<u8> {
    fragment(protocol, 0, 0, false, payload)
}

pub(crate) fn fragment(protocol: u8, id: u16, offset: usize, more: bool, part: &[u8]) -> Vec<u8> {
    let mut header = Ipv4Header::new(part.len() as u16, 255, IpNumber(protocol), A, B).unwrap();
    (header.identification, header.more_fragments, header.dont_fragment) = (id, more, false);
    header.fragment_offset = IpFragOffset::try_new((offset / 8) as u16).unwrap();
    header.header_checksum = header.calc_header_checksum();
    [&header.to_bytes(), part].concat()
}

pub(crate) fn ipv6(next_header: u8, payload: &[u8]) -> Vec<u8> {
    let address = |last| [&[0xFD][..], &[0; 14], &[last]].concat();
    let length = (payload.len() as u16).to_be_bytes();
    [&[0x60, 0, 0, 0][..], &length, &[next_header, 255], &address(1), &address(2), payload].concat()
}

pub(crate) fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    let length = 8 + payload.len() as u16;
    [&[49152, port, length, 0].map(u16::to_be_bytes).concat(), payload].concat()
}

pub(crate) fn bfd() -> Vec<u8> {
    ip(17, &udp(3784, &BFD_UP))
}

/// A segment from A's `port` to B's LDP port.
pub(crate) fn segment_from(port: u16, sequence: u32, syn: bool, payload: &[u8]) -> Vec<u8> {
    let tcp = PacketBuilder::ipv4(A, B, 255).tcp(port, 646, sequence, 65535);
    let mut packet = Vec::new();
    if syn { tcp.syn() } else { tcp.ack(1) }.write(&mut packet, payload).unwrap();
    packet
}

pub(crate) fn segment(sequence: u32, payload: &[u8]) -> Vec<u8> {
    segment_from(40000, sequence, false, payload)
}

/// The SYN of a connection whose first octet has this sequence number.
pub(crate) fn syn(first: u32) -> Vec<u8> {
    segment_from(40000, first.wrapping_sub(1), true, &[])
}

/// B's acknowledgement.
pub(crate) fn ack(sequence: u32) -> Vec<u8> {
    let mut packet = Vec::new();
    let tcp = PacketBuilder::ipv4(B, A, 255).tcp(646, 40000, 1, 65535).ack(sequence);
    tcp.write(&mut packet, &[]).unwrap();
    packet
}

pub(crate) fn labelled(labels: &[u32], payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let shim = |&label| Shim { label: Label::new(label).unwrap(), exp: 0, ttl: 1 };
    Shim::write(labels.iter().map(shim), &mut packet);
    [&packet, payload].concat()
}

pub(crate) fn ethernet(ether_type: u16, payload: &[u8]) -> Vec<u8> {
    [&[0, 0, 0x5E, 0, 0x53, 2, 0, 0, 0x5E, 0, 0x53, 1][..], &ether_type.to_be_bytes(), payload]
        .concat()
}

/// Writes capture files in one byte order.
#[derive(Clone, Copy)]
pub(crate) enum Order {
    Little,
    Big,
}

impl Order {
    fn of<const N: usize>(self, mut big_endian: [u8; N]) -> [u8; N] {
        if let Self::Little = self {
            big_endian.reverse();
        }
        big_endian
    }

    fn words(self, words: &[u32]) -> Vec<u8> {
        words.iter().flat_map(|word| self.of(word.to_be_bytes())).collect()
    }

    fn halves(self, first: u16, second: u16) -> Vec<u8> {
        [self.of(first.to_be_bytes()), self.of(second.to_be_bytes())].concat()
    }

    pub(crate) fn pcap(self, magic: u32, link_type: u16, frames: &[Vec<u8>]) -> Vec<u8> {
        let limits = self.words(&[0, 0, 1 << 18, link_type.into()]);
        let mut file = [self.words(&[magic]), self.halves(2, 4), limits].concat();
        file.extend((START..).zip(frames).flat_map(|(second, frame)| self.record(second, frame)));
        file
    }

    /// A pcap record, 500 ticks after `second`.
    pub(crate) fn record(self, second: u32, frame: &[u8]) -> Vec<u8> {
        let length = frame.len() as u32;
        [&self.words(&[second, 500, length, length]), frame].concat()
    }

    pub(crate) fn block(self, kind: u32, body: &[u8]) -> Vec<u8> {
        let mut body = body.to_vec();
        body.resize(body.len().next_multiple_of(4), 0);
        let length = 12 + body.len() as u32;
        [self.words(&[kind, length]), body, self.words(&[length])].concat()
    }

    pub(crate) fn section(self) -> Vec<u8> {
        let body = [self.words(&[0x1A2B_3C4D]), self.halves(1, 0), vec![0xFF; 8]];
        self.block(0x0A0D_0D0A, &body.concat())
    }

    /// An interface with a four-letter name, whose clock starts with the capture.
    pub(crate) fn interface(self, link_type: u16, name: &[u8; 4], resolution: u8) -> Vec<u8> {
        let body = [
            [self.halves(link_type, 0), self.words(&[0])],
            [self.halves(2, 4), name.into()],
            [self.halves(9, 1), vec![resolution, 0, 0, 0]],
            [self.halves(14, 8), self.of(u64::from(START).to_be_bytes()).into()],
        ];
        self.block(1, &[body.concat().concat(), self.halves(0, 0)].concat())
    }

    pub(crate) fn packet(self, interface: u32, ticks: u32, frame: &[u8]) -> Vec<u8> {
        let length = frame.len() as u32;
        self.block(6, &[&self.words(&[interface, 0, ticks, length, length]), frame].concat())
    }

    pub(crate) fn simple_packet(self, frame: &[u8]) -> Vec<u8> {
        self.block(3, &[&self.words(&[frame.len() as u32]), frame].concat())
    }
}

pub(crate) fn pcap(link_type: u16, frames: &[Vec<u8>]) -> Vec<u8> {
    Order::Little.pcap(0xA1B2_C3D4, link_type, frames)
}
