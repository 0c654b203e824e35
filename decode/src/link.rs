//! Link-layer and tunnel headers. Each function takes one off, and says what lies under it.

/// What a header says that it carries. `None` stands for anything of no interest.
pub(crate) type Inner<'a> = Option<(Layer, &'a [u8])>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Layer {
    Ethernet,
    Ip,
    Mpls,
    /// The associated channel header of a pseudowire or an LSP.
    Channel,
}

/// The function that reads frames of a pcap link type.
pub(crate) fn reader(link_type: u16) -> Option<fn(&[u8]) -> Inner<'_>> {
    Some(match link_type {
        0 | 108 => loopback,
        1 => ethernet,
        9 | 50 => ppp,
        12 | 14 | 101 | 228 | 229 => |frame| Some((Layer::Ip, frame)),
        104 => |frame| typed(frame.get(2..)?),
        107 => frame_relay,
        // Linux cooked captures, versions 1 and 2.
        113 => |frame| typed(frame.get(14..)?),
        276 => |frame| by_ether_type(split_u16(frame)?.0, frame.get(20..)?),
        219 => |frame| Some((Layer::Mpls, frame)),
        _ => return None,
    })
}

pub(crate) fn ethernet(frame: &[u8]) -> Inner<'_> {
    typed(frame.get(12..)?)
}

/// Bytes that start with an EtherType.
fn typed(bytes: &[u8]) -> Inner<'_> {
    let (ether_type, rest) = split_u16(bytes)?;
    by_ether_type(ether_type, rest)
}

fn by_ether_type(mut ether_type: u16, mut bytes: &[u8]) -> Inner<'_> {
    loop {
        (ether_type, bytes) = match (ether_type, bytes) {
            (0x0800 | 0x86DD, _) => return Some((Layer::Ip, bytes)),
            (0x8847 | 0x8848, _) => return Some((Layer::Mpls, bytes)),
            (0x6558, _) => return Some((Layer::Ethernet, bytes)),
            // A PPPoE session.
            (0x8864, _) => return ppp_protocol(bytes.get(6..)?),
            // VLAN tags.
            (0x8100 | 0x88A8 | 0x9100, [_, _, rest @ ..]) => split_u16(rest)?,
            // An 802.3 length, then LLC and SNAP.
            (..=1500, [0xAA, 0xAA, 3, 0, 0, 0, rest @ ..]) => split_u16(rest)?,
            _ => return None,
        };
    }
}

/// The address family is in the capturing host's byte order, and IPv6 has a number on each system.
fn loopback(frame: &[u8]) -> Inner<'_> {
    let ([family, 0, 0, 0] | [0, 0, 0, family], packet) = frame.split_first_chunk()? else {
        return None;
    };
    matches!(family, 2 | 10 | 23 | 24 | 28 | 30).then_some((Layer::Ip, packet))
}

fn ppp(frame: &[u8]) -> Inner<'_> {
    match frame {
        [0xFF, 3, rest @ ..] => ppp_protocol(rest),
        // Cisco's HDLC shares the link type.
        [0x0F | 0x8F, 0, rest @ ..] => typed(rest),
        _ => ppp_protocol(frame),
    }
}

/// A protocol field, whose leading zero may be compressed away.
fn ppp_protocol(bytes: &[u8]) -> Inner<'_> {
    match bytes {
        [0, 0x21 | 0x57, rest @ ..] | [0x21 | 0x57, rest @ ..] => Some((Layer::Ip, rest)),
        [2, 0x81 | 0x83, rest @ ..] => Some((Layer::Mpls, rest)),
        _ => None,
    }
}

fn frame_relay(frame: &[u8]) -> Inner<'_> {
    // The low bit marks the last octet of the address.
    let address = frame.iter().take(4).position(|octet| octet & 1 == 1)? + 1;
    match &frame[address..] {
        // The IETF's encapsulation: a control octet, perhaps a pad, and an NLPID.
        [3, 0, rest @ ..] | [3, rest @ ..] => match rest {
            [0xCC | 0x8E, packet @ ..] => Some((Layer::Ip, packet)),
            [0x80, 0, 0, 0, rest @ ..] => typed(rest),
            _ => None,
        },
        cisco => typed(cisco),
    }
}

pub(crate) fn gre(packet: &[u8]) -> Inner<'_> {
    const CHECKSUM: u16 = 0x8000;
    const KEY: u16 = 0x2000;
    const SEQUENCE: u16 = 0x1000;
    let (flags, rest) = split_u16(packet)?;
    let (protocol, rest) = split_u16(rest)?;
    let rest = rest.get(4 * (flags & (CHECKSUM | KEY | SEQUENCE)).count_ones() as usize..)?;
    // ERSPAN, with which switches mirror a port to a remote collector: types I, II and III.
    let erspan_header = match protocol {
        0x88BE if flags & SEQUENCE == 0 => 0,
        0x88BE => 8,
        0x22EB => 12 + 8 * usize::from(rest.get(11)? & 1),
        _ => return by_ether_type(protocol, rest),
    };
    Some((Layer::Ethernet, rest.get(erspan_header..)?))
}

/// Nothing names what a label stack carries, so this goes by the first four bits.
pub(crate) fn under_labels(payload: &[u8]) -> Inner<'_> {
    match payload.first()? >> 4 {
        0 => Some((Layer::Ethernet, payload.get(4..)?)),
        1 => Some((Layer::Channel, payload)),
        4 | 6 => Some((Layer::Ip, payload)),
        _ => None,
    }
}

fn split_u16(bytes: &[u8]) -> Option<(u16, &[u8])> {
    bytes.split_first_chunk().map(|(field, rest)| (u16::from_be_bytes(*field), rest))
}
