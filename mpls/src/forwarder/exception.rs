//! The slow path: ICMP errors (RFC 3032 §2.3, RFC 4950) and fragments (G.8110 Annex A).

use std::net::IpAddr;

use super::{Punt, PuntReason};
use crate::ip::{Header, fold, word};
use crate::{Frame, Interface, Label, Shim};

const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
const ICMPV6: u8 = 58;
const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET: u16 = 0x1FFF;
/// How much of a packet an error quotes. RFC 4884 §5 fixes it where an extension follows.
const QUOTED: usize = 128;
const SHORTEST_PAYLOAD: usize = 46;
const NETWORK_CONTROL: u8 = 0xC0;

impl Punt {
    /// What is sent because of this packet, each for [`resume`](super::Forwarder::resume): an ICMP
    /// error, its fragments, or the packet itself after a router alert.
    ///
    /// An error about a labelled packet goes on to the end of the LSP, since a transit router may
    /// have no route to the source. Its sender is an address from `interfaces`, the arrival
    /// interface's if it has one.
    ///
    /// In transit on a packet 1+1 tunnel, the error takes the packet's number, and so its place at
    /// the sink. Fragments could not share one, so there a packet too big always gets an error.
    pub fn answers<'a>(&self, interfaces: impl IntoIterator<Item = &'a Interface>) -> Vec<Frame> {
        let with_stack = |packet: &[u8]| Frame::new(self.stack.iter().copied(), packet);
        if self.reason == PuntReason::RouterAlert {
            return vec![with_stack(&self.payload)];
        }
        let (number, packet) = self.number_and_packet();
        let Some(ip) = Header::parse(packet).filter(|ip| !self.is_oam() && !ip.is_echo()) else {
            return Vec::new();
        };
        let v4 = ip.source.is_ipv4();
        let header = match self.reason {
            PuntReason::TtlExpired => [if v4 { 11 } else { 3 }, 0, 0, 0, 0, 0, 0, 0],
            PuntReason::TooBig { mtu }
                if v4 && number.is_empty() && word(packet, 6) & DONT_FRAGMENT == 0 =>
            {
                // `resume` takes an unlabelled packet for our own, and would not count this hop.
                let hop = u8::from(self.stack.is_empty() && self.interface.is_some());
                let ip = Header { ttl: ip.ttl.saturating_sub(hop), ..ip };
                let fragments = fragment(ip, packet, mtu.into()).unwrap_or_default();
                return fragments.iter().map(|fragment| with_stack(fragment)).collect();
            }
            PuntReason::TooBig { mtu } => {
                let [high, low] = mtu.saturating_sub(number.len() as u16).to_be_bytes();
                let (kind, code) = if v4 { (3, 4) } else { (2, 0) };
                [kind, code, 0, 0, 0, 0, high, low]
            }
            _ => return Vec::new(),
        };
        let Some(sender) = self.sender(interfaces, v4).filter(|_| deserves_error(ip, packet))
        else {
            return Vec::new();
        };
        let stack = self.stack.iter().filter(|shim| shim.label != Label::ROUTER_ALERT);
        let stack = stack.map(|&shim| Shim { ttl: u8::MAX, ..shim });
        let error = icmp(sender, ip.source, self.message(header, packet, v4));
        vec![Frame::new(stack, &[number, &error].concat())]
    }

    /// Nothing tells a transit router that a packet has a packet 1+1 number, but that the IP header
    /// whose length is right comes four octets late.
    fn number_and_packet(&self) -> (&[u8], &[u8]) {
        let is_late = |rest| !self.stack.is_empty() && !is_whole(&self.payload) && is_whole(rest);
        let split = self.payload.split_at_checked(4).filter(|(_, rest)| is_late(rest));
        split.unwrap_or((&[], &self.payload))
    }

    fn sender<'a>(&self, all: impl IntoIterator<Item = &'a Interface>, v4: bool) -> Option<IpAddr> {
        let routable = |address: &IpAddr| match address {
            IpAddr::V4(address) => v4 && !address.is_loopback(),
            IpAddr::V6(address) => {
                !v4 && !address.is_loopback() && !address.is_unicast_link_local()
            }
        };
        let candidates = all.into_iter().filter_map(|interface| {
            let address = interface.addresses.iter().map(|address| address.ip()).find(routable)?;
            Some((Some(interface.id) != self.interface, interface.id, address))
        });
        candidates.min().map(|(.., address)| address)
    }

    /// The ICMP message, with a zero checksum.
    fn message(&self, header: [u8; 8], packet: &[u8], v4: bool) -> Vec<u8> {
        let mut message = header.to_vec();
        message.extend(packet.iter().take(QUOTED));
        // ICMPv6's Packet Too Big has no room for the length that an extension needs.
        if self.stack.is_empty() || !v4 && self.reason != PuntReason::TtlExpired {
            return message;
        }
        message.resize(8 + QUOTED, 0);
        let (length_at, unit) = if v4 { (5, 4) } else { (4, 8) };
        message[length_at] = (QUOTED / unit) as u8;
        // Version 2, checksum; then one object: its length, class 1, type 1.
        let mut extension = vec![0x20, 0, 0, 0, 0, 4 + 4 * self.stack.len() as u8, 1, 1];
        Shim::write(self.stack.iter().copied(), &mut extension);
        set_checksum(&mut extension, 2, 0);
        message.extend(extension);
        message
    }
}

/// Whether this is one IP packet, and at most the padding of a shortest Ethernet frame.
fn is_whole(packet: &[u8]) -> bool {
    Header::parse(packet).is_some_and(|ip| {
        let length = match ip.source {
            IpAddr::V4(_) => usize::from(word(packet, 2)),
            IpAddr::V6(_) => ip.length + usize::from(word(packet, 4)),
        };
        length >= ip.length && (length..=length.max(SHORTEST_PAYLOAD)).contains(&packet.len())
    })
}

/// RFC 1812 §4.3.2.7 and RFC 4443 §2.4.
fn deserves_error(ip: Header, packet: &[u8]) -> bool {
    let kind = packet.get(ip.length).copied();
    let excluded = match ip.source {
        IpAddr::V4(source) => {
            source.is_broadcast()
                || word(packet, 6) & OFFSET != 0
                || ip.protocol == ICMP && matches!(kind, None | Some(3..=5 | 11 | 12))
        }
        IpAddr::V6(_) => ip.protocol == ICMPV6 && matches!(kind, None | Some(..128)),
    };
    let nobody = ip.source.is_unspecified() || ip.source.is_loopback() || ip.source.is_multicast();
    !(excluded || nobody || ip.destination.is_multicast())
}

fn icmp(from: IpAddr, to: IpAddr, mut message: Vec<u8>) -> Vec<u8> {
    let length = message.len() as u16;
    let mut packet = Vec::new();
    if let (IpAddr::V4(from), IpAddr::V4(to)) = (from, to) {
        let [high, low] = (20 + length).to_be_bytes();
        packet.extend([0x45, NETWORK_CONTROL, high, low, 0, 0, 0x40, 0, u8::MAX, ICMP, 0, 0]);
        packet.extend([from.octets(), to.octets()].as_flattened());
        set_checksum(&mut packet, 10, 0);
        set_checksum(&mut message, 2, 0);
    } else if let (IpAddr::V6(from), IpAddr::V6(to)) = (from, to) {
        let [high, low] = length.to_be_bytes();
        packet.extend([0x60 | NETWORK_CONTROL >> 4, 0, 0, 0, high, low, ICMPV6, u8::MAX]);
        packet.extend([from.octets(), to.octets()].as_flattened());
        set_checksum(&mut message, 2, fold([sum(&packet[8..]), length, ICMPV6.into()]));
    }
    packet.extend(message);
    packet
}

/// Cuts an IPv4 packet into pieces of at most `mtu` octets (RFC 791 §3.2).
fn fragment(ip: Header, packet: &[u8], mtu: usize) -> Option<Vec<Vec<u8>>> {
    let (header, data) = packet.get(..word(packet, 2).into())?.split_at_checked(ip.length)?;
    let (mut header, mut data) = (header.to_vec(), data.to_vec());
    let flags = word(&header, 6);
    let step = mtu.checked_sub(ip.length)? & !7;
    if step == 0 || usize::from(flags & OFFSET) + data.len() / 8 > OFFSET.into() {
        return None;
    }
    if !ip.is_fragment {
        finish_offloaded_checksum(&header, &mut data);
    }
    header[8] = ip.ttl;
    let pieces = data.chunks(step).enumerate().map(|(index, piece)| {
        let more = if (index + 1) * step < data.len() { MORE_FRAGMENTS } else { 0 };
        let flags = (flags + (index * step / 8) as u16) | more;
        header[2..4].copy_from_slice(&((ip.length + piece.len()) as u16).to_be_bytes());
        header[6..8].copy_from_slice(&flags.to_be_bytes());
        set_checksum(&mut header, 10, 0);
        let fragment = [&header, piece].concat();
        blank_uncopied_options(&mut header[20..]);
        fragment
    });
    Some(pieces.collect())
}

/// Over a veth a sender leaves only the pseudo-header's sum, for hardware that never comes to
/// finish it. No hardware could, once the packet is in fragments.
fn finish_offloaded_checksum(header: &[u8], data: &mut [u8]) {
    let offset = match header[9] {
        TCP if data.len() >= 20 => 16,
        UDP if data.len() >= 8 => 6,
        _ => return,
    };
    let pseudo = fold([sum(&header[12..20]), header[9].into(), data.len() as u16]);
    if word(data, offset) == pseudo {
        set_checksum(data, offset, pseudo);
    }
}

fn blank_uncopied_options(mut options: &mut [u8]) {
    const NO_OPERATION: u8 = 1;
    loop {
        let length = match *options {
            [NO_OPERATION, ..] => 1,
            [2..=u8::MAX, length @ 2..=u8::MAX, ..] => options.len().min(length.into()),
            _ => return,
        };
        let (option, rest) = options.split_at_mut(length);
        if option[0] & 0x80 == 0 {
            option.fill(NO_OPERATION);
        }
        options = rest;
    }
}

fn sum(bytes: &[u8]) -> u16 {
    fold(bytes.chunks(2).map(|pair| u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)])))
}

fn set_checksum(bytes: &mut [u8], offset: usize, pseudo_header: u16) {
    bytes[offset..offset + 2].fill(0);
    let checksum = !fold([sum(bytes), pseudo_header]);
    bytes[offset..offset + 2].copy_from_slice(&checksum.to_be_bytes());
}
