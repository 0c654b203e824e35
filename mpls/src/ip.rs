//! The few fields of an IP header that forwarding reads and writes.

use std::net::IpAddr;

use crate::Dscp;

const RSVP: u8 = 46;
/// TCP, UDP and SCTP, whose headers start with two ports.
const WITH_PORTS: [u8; 3] = [6, 17, 132];

/// An IPv4 or IPv6 header.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub(crate) source: IpAddr,
    pub(crate) destination: IpAddr,
    pub(crate) protocol: u8,
    pub(crate) ttl: u8,
    pub(crate) dscp: Dscp,
    /// In octets, with IPv4's options and without IPv6's extension headers.
    pub(crate) length: usize,
    pub(crate) is_fragment: bool,
}

impl Header {
    pub(crate) fn parse(packet: &[u8]) -> Option<Self> {
        match *packet.first()? {
            first @ 0x45..=0x4F => Some(Self {
                destination: IpAddr::from(*packet.get(16..)?.first_chunk::<4>()?),
                source: IpAddr::from(*packet[12..].first_chunk::<4>()?),
                protocol: packet[9],
                ttl: packet[8],
                dscp: Dscp::from_low_bits(packet[1] >> 2),
                length: usize::from(first & 0xF) * 4,
                is_fragment: word(packet, 6) & 0x3FFF != 0,
            }),
            first @ 0x60..=0x6F => Some(Self {
                destination: IpAddr::from(*packet.get(24..)?.first_chunk::<16>()?),
                source: IpAddr::from(*packet[8..].first_chunk::<16>()?),
                protocol: packet[6],
                ttl: packet[7],
                dscp: Dscp::from_low_bits(first << 2 | packet[1] >> 6),
                length: 40,
                is_fragment: false,
            }),
            _ => None,
        }
    }

    /// Writes the TTL and the DSCP into the packet that this header was read from.
    pub(crate) fn store(&self, packet: &mut [u8]) {
        let dscp = self.dscp.value();
        if self.destination.is_ipv6() {
            packet[0] = 0x60 | dscp >> 2;
            packet[1] = dscp << 6 | packet[1] & 0x3F;
            packet[7] = self.ttl;
            return;
        }
        let old = [word(packet, 0), word(packet, 8)];
        packet[1] = dscp << 2 | packet[1] & 3;
        packet[8] = self.ttl;
        let new = [word(packet, 0), word(packet, 8)];
        if new != old {
            // RFC 1624, so that a checksum that was wrong stays wrong.
            let sum = fold([!word(packet, 10), !old[0], !old[1], new[0], new[1]]);
            packet[10..12].copy_from_slice(&(!sum).to_be_bytes());
        }
    }

    /// Whether the destination is one that LSP ping uses (RFC 8029 §2.1).
    pub(crate) fn is_echo(&self) -> bool {
        matches!(self.destination.to_canonical(), IpAddr::V4(address) if address.is_loopback())
    }

    /// Whether the packet stays out of LSPs whatever the prefixes say: it is for a group or for
    /// this link, or it is RSVP, which every router on its way must see.
    pub(crate) fn is_hop_by_hop(&self) -> bool {
        self.protocol == RSVP
            || match self.destination {
                IpAddr::V4(address) => address.octets()[0] >= 224 || address.is_link_local(),
                IpAddr::V6(address) => address.is_multicast() || address.is_unicast_link_local(),
            }
    }

    /// The words that identify the packet's flow.
    pub(crate) fn flow(&self, packet: &[u8]) -> impl Iterator<Item = u32> {
        let addresses = &packet[if self.destination.is_ipv6() { 8..40 } else { 12..20 }];
        let ports = packet
            .get(self.length..)
            .and_then(<[u8]>::first_chunk::<4>)
            .filter(|_| WITH_PORTS.contains(&self.protocol) && !self.is_fragment);
        let words = addresses.as_chunks::<4>().0.iter().chain(ports);
        words.map(|&word| u32::from_be_bytes(word)).chain([self.protocol.into()])
    }
}

/// The 16-bit field at `offset`.
pub(crate) fn word(packet: &[u8], offset: usize) -> u16 {
    u16::from_be_bytes([packet[offset], packet[offset + 1]])
}

/// The ones' complement sum.
pub(crate) fn fold(words: impl IntoIterator<Item = u16>) -> u16 {
    words.into_iter().fold(0, |sum: u16, word| {
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    })
}
