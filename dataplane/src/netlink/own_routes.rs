//! The routes that Switchback itself puts into the kernel.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use ipnetwork::IpNetwork;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage::{DelRoute, GetRoute, NewRoute};
use netlink_packet_route::route::{
    RouteAttribute, RouteHeader, RouteMessage, RouteNextHop, RouteNextHopFlags, RouteScope,
    RouteType,
};
use socket2::SockFilter;
use switchback_mpls::{InterfaceId, NextHop};

use super::route_message::Parsed;
use super::socket::{Netlink, family, tolerate};
use crate::error::{Doing, Result};

/// Marks our routes: `ip route show proto 83`.
pub const ROUTE_PROTOCOL: u8 = 83;
/// After FRR's 20, so that a real IGP wins.
const METRIC: u32 = 30;
/// Loses to any other route to the same prefix. FRR reads the top octet as distance 255.
pub(crate) const LAST_RESORT: u32 = 0xFF00_2000;

/// Installs and removes routes under [`ROUTE_PROTOCOL`]. They outlast the process.
#[derive(Debug)]
pub struct OwnRoutes(Netlink);

impl OwnRoutes {
    /// Opens a socket in the caller's network namespace.
    pub fn open() -> Result<Self> {
        Netlink::open().map(Self).doing("open a routing socket")
    }

    /// Adds a route, or replaces ours without a gap. `source` is the address from which this
    /// router's own packets on it are sent. With no next hop, the route is removed.
    pub fn replace(
        &mut self,
        prefix: IpNetwork,
        next_hops: &[NextHop],
        source: Option<IpAddr>,
    ) -> Result<()> {
        if next_hops.is_empty() {
            return self.remove(prefix);
        }
        let mut install = |flags| {
            let paths = next_hops.iter().map(|next_hop| {
                let mut path = RouteNextHop::default();
                (path.interface_index, path.flags) = (next_hop.interface.0, flags);
                path.attributes.push(RouteAttribute::Gateway(next_hop.address.into()));
                path
            });
            let mut message = route(prefix, METRIC);
            message.attributes.push(RouteAttribute::MultiPath(paths.collect()));
            message
                .attributes
                .extend(source.map(|source| RouteAttribute::PrefSource(source.into())));
            self.0.request(NewRoute(message), NLM_F_CREATE | NLM_F_REPLACE)
        };
        match install(RouteNextHopFlags::empty()) {
            // Across an unnumbered link the neighbour is in no subnet of this router.
            Err(error) if error.raw_os_error() == Some(libc::ENETUNREACH) => {
                install(RouteNextHopFlags::Onlink)
            }
            result => result,
        }
        .doing("install a route")
    }

    /// Removes our route to `prefix`, if there is one.
    pub fn remove(&mut self, prefix: IpNetwork) -> Result<()> {
        self.delete(prefix, METRIC).doing("remove a route")
    }

    /// Where our routes lead, an earlier run's included.
    pub fn list(&mut self) -> Result<BTreeSet<IpNetwork>> {
        let mut prefixes = BTreeSet::new();
        let dumped = self.0.dump(GetRoute(RouteMessage::default()), |message| {
            let route = Parsed::new(message.body);
            let ours = route
                .filter(|it| it.is_unicast && (it.protocol, it.metric) == (ROUTE_PROTOCOL, METRIC));
            prefixes.extend(ours.map(|route| route.prefix));
        });
        dumped.doing("read the routes").map(|()| prefixes)
    }

    /// Removes all our routes.
    pub fn clear(&mut self) -> Result<()> {
        self.list()?.into_iter().try_for_each(|prefix| self.remove(prefix))
    }

    /// Gives `prefix` a route of last resort out of `device`, or takes it away.
    pub(crate) fn steer(
        &mut self,
        prefix: IpNetwork,
        device: Option<InterfaceId>,
    ) -> io::Result<()> {
        let Some(device) = device else { return self.delete(prefix, LAST_RESORT) };
        let mut message = route(prefix, LAST_RESORT);
        message.attributes.push(RouteAttribute::Oif(device.0));
        self.0.request(NewRoute(message), NLM_F_CREATE | NLM_F_REPLACE)
    }

    fn delete(&mut self, prefix: IpNetwork, metric: u32) -> io::Result<()> {
        let mut message = route(prefix, metric);
        message.header.scope = RouteScope::NoWhere;
        tolerate(self.0.request(DelRoute(message), 0), &[libc::ESRCH, libc::ENOENT])
    }
}

/// A socket filter that drops the notifications of routes of last resort. There is one for each
/// prefix of each tunnel, enough to overrun a socket that has no use for them.
pub(super) fn steering_filter() -> [SockFilter; 14] {
    use libc::{BPF_ABS, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_LD, BPF_LDX, BPF_RET, BPF_W};
    let op = |code: u32, value| SockFilter::new(code as u16, 0, 0, value);
    // How many instructions to skip if the accumulator has this value, and if not.
    let test =
        |value, yes, no| SockFilter::new((libc::BPF_JMP | libc::BPF_JEQ) as u16, yes, no, value);
    // Loads are big-endian, and netlink is in the host's order.
    [
        op(BPF_LD | BPF_H | BPF_ABS, 4),
        test(libc::RTM_NEWROUTE.to_be().into(), 1, 0),
        test(libc::RTM_DELROUTE.to_be().into(), 0, 10),
        op(BPF_LD | BPF_B | BPF_ABS, 16 + 5),
        test(ROUTE_PROTOCOL.into(), 0, 8),
        // The kernel finds attribute X from offset A on. It gives 0 for none.
        op(BPF_LD | BPF_IMM, 16 + 12),
        op(BPF_LDX | BPF_IMM, libc::RTA_PRIORITY.into()),
        op(BPF_LD | BPF_B | BPF_ABS, (libc::SKF_AD_OFF + libc::SKF_AD_NLATTR).cast_unsigned()),
        test(0, 4, 0),
        op(libc::BPF_MISC | libc::BPF_TAX, 0),
        op(BPF_LD | BPF_W | BPF_IND, 4),
        test(LAST_RESORT.to_be(), 0, 1),
        op(BPF_RET, 0),
        op(BPF_RET, u32::MAX),
    ]
}

fn route(prefix: IpNetwork, metric: u32) -> RouteMessage {
    let mut message = RouteMessage::default();
    message.header = RouteHeader {
        address_family: family(prefix.ip()),
        destination_prefix_length: prefix.prefix(),
        table: RouteHeader::RT_TABLE_MAIN,
        protocol: ROUTE_PROTOCOL.into(),
        kind: RouteType::Unicast,
        ..RouteHeader::default()
    };
    message.attributes = vec![
        RouteAttribute::Destination(prefix.network().into()),
        RouteAttribute::Priority(metric),
    ];
    message
}
