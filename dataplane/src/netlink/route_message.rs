//! What the kernel says of one route.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnetwork::IpNetwork;
use switchback_mpls::InterfaceId;

use super::own_routes::{LAST_RESORT, ROUTE_PROTOCOL};
use super::routes::Gateway;
use super::socket::{address, attribute, number};

const ROUTE_HEADER: usize = 12;
const RTA_VIA: u16 = 18;
/// RTNH_F_DEAD and RTNH_F_LINKDOWN.
const UNUSABLE: u8 = 1 | 16;

/// A route of the main table.
pub(super) struct Parsed<'a> {
    pub(super) prefix: IpNetwork,
    pub(super) metric: u32,
    pub(super) protocol: u8,
    pub(super) is_unicast: bool,
    body: &'a [u8],
}

impl<'a> Parsed<'a> {
    pub(super) fn new(body: &'a [u8]) -> Option<Self> {
        let [family, length, 0, 0, libc::RT_TABLE_MAIN, protocol, _, kind, _, _, _, _, ..] = *body
        else {
            return None;
        };
        let everywhere = match family.into() {
            libc::AF_INET => Ipv4Addr::UNSPECIFIED.into(),
            libc::AF_INET6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => return None,
        };
        let find = |kind| attribute(body, ROUTE_HEADER, kind);
        let destination = find(libc::RTA_DST).map_or(Some(everywhere), address)?;
        let metric = find(libc::RTA_PRIORITY).and_then(number).unwrap_or(0);
        let prefix = IpNetwork::new(destination, length).ok()?;
        Some(Self { prefix, metric, protocol, is_unicast: kind == libc::RTN_UNICAST, body })
    }

    /// False for what is no way to another network: a link's own IPv6 prefix, a cached exception,
    /// or the route that only draws this router's packets to a tunnel.
    pub(super) fn counts(&self) -> bool {
        let is_steering = self.protocol == ROUTE_PROTOCOL && self.metric == LAST_RESORT;
        let is_link_local =
            matches!(self.prefix.ip(), IpAddr::V6(ip) if ip.is_unicast_link_local());
        !is_steering && !is_link_local && self.flags() & libc::RTM_F_CLONED == 0
    }

    fn flags(&self) -> u32 {
        number(&self.body[8..]).unwrap_or(0)
    }

    pub(super) fn find(&self, kind: u16) -> Option<&'a [u8]> {
        attribute(self.body, ROUTE_HEADER, kind)
    }

    pub(super) fn gateways(&self) -> Vec<Gateway> {
        let gateway = |flags: u8, interface: Option<u32>, attributes: &[u8]| {
            let via = || attribute(attributes, 0, RTA_VIA)?.get(2..);
            let address =
                attribute(attributes, 0, libc::RTA_GATEWAY).or_else(via).and_then(address);
            let interface = InterfaceId(interface.filter(|_| flags & UNUSABLE == 0)?);
            Some(Gateway { interface, address })
        };
        let Some(mut paths) = self.find(libc::RTA_MULTIPATH) else {
            let interface = self.find(libc::RTA_OIF).and_then(number);
            return Vec::from_iter(gateway(
                self.flags() as u8,
                interface,
                &self.body[ROUTE_HEADER..],
            ));
        };
        let mut gateways = Vec::new();
        // Each is a `struct rtnexthop` (length, flags, weight, interface) and its attributes.
        while let [low, high, flags, ..] = *paths
            && let length = usize::from(u16::from_ne_bytes([low, high]))
            && let Some(attributes) = paths.get(8..length)
        {
            gateways.extend(gateway(flags, number(&paths[4..]), attributes));
            paths = paths.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
        gateways
    }
}
