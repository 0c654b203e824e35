//! Following the kernel's links and routes, and adding routes of our own.

use std::collections::BTreeMap;

use switchback_dataplane::netlink::{LinkEvent, OwnRoutes, RouteMonitor};

use super::*;

/// A router with 10.2.1.1/24 on eth1 and 10.2.2.1/24 on eth2.
fn lab() -> Result<Lab> {
    let mut network = Network::new();
    network.path(&["r1", "r2"]).path(&["r1", "r3"]);
    Lab::build(network)
}

/// A monitor, and the table that its events add up to.
struct Routes(RouteMonitor, BTreeMap<String, String>);

impl Routes {
    fn read(&mut self) -> Result<()> {
        Ok(self.0.read(|route| {
            let addresses = route.gateways.iter().filter_map(|gateway| gateway.address);
            let addresses: Vec<_> = addresses.map(|address| address.to_string()).collect();
            match route.gateways.len() {
                0 => self.1.remove(&route.prefix.to_string()),
                _ => self.1.insert(route.prefix.to_string(), addresses.join(" ")),
            };
        })?)
    }

    fn expect(&mut self, prefix: &str, gateways: Option<&str>) -> Result<()> {
        wait_until(&format!("{prefix} via {gateways:?}"), || {
            self.read()?;
            Ok(self.1.get(prefix).map(String::as_str) == gateways)
        })
    }
}

#[test]
fn the_best_route_is_followed_through_every_kind_of_change() -> Result<()> {
    let lab = lab()?;
    let r1 = lab.node("r1")?;
    let mut routes = Routes(r1.enter(RouteMonitor::open)??, BTreeMap::new());
    routes.expect("10.2.1.0/24", Some(""))?;
    let (v4, v6, both) = ("10.9.0.0/16", "2001:db8:9::/48", Some("10.2.1.2 10.2.2.2"));
    for (command, prefix, gateways) in [
        ("route add $P via 10.2.1.2 metric 20", v4, Some("10.2.1.2")),
        ("route add $P metric 10 nexthop via 10.2.1.2 nexthop via 10.2.2.2", v4, both),
        ("route del $P metric 10", v4, Some("10.2.1.2")),
        ("route add blackhole $P metric 10", v4, None),
        ("route del $P metric 10", v4, Some("10.2.1.2")),
        ("route replace unreachable $P metric 20", v4, None),
        ("route replace $P via 10.2.2.2 metric 20", v4, Some("10.2.2.2")),
        ("route append $P via 10.2.1.2 metric 20", v4, Some("10.2.2.2")),
        ("route del $P via 10.2.2.2", v4, Some("10.2.1.2")),
        ("route add $P via fe80::1 dev eth1", v6, Some("fe80::1")),
        ("route append $P via fe80::2 dev eth2", v6, Some("fe80::1 fe80::2")),
        ("route del $P via fe80::1 dev eth1", v6, Some("fe80::2")),
        ("route replace blackhole $P", v6, None),
        // As FRR installs them.
        (
            "nexthop add id 1 via 10.2.1.2 dev eth1; ip nexthop add id 2 via 10.2.2.2 dev eth2",
            v4,
            Some("10.2.1.2"),
        ),
        ("nexthop add id 3 group 1/2; ip route replace $P nhid 3 metric 20", v4, both),
        (
            "link; echo 0 >/proc/sys/net/ipv4/nexthop_compat_mode; ip nexthop replace id 3 group 2",
            v4,
            Some("10.2.2.2"),
        ),
        // The kernel says nothing of the routes that these remove.
        ("nexthop del id 3", v4, None),
        ("route add $P via 10.2.1.2", v4, Some("10.2.1.2")),
        ("link set eth1 down", v4, None),
    ] {
        r1.shell(&format!("P={prefix}; ip {command}"))?;
        routes.expect(prefix, gateways).context(command)?;
    }
    Ok(())
}

#[test]
fn an_overrun_loses_no_route() -> Result<()> {
    let lab = lab()?;
    let r1 = lab.node("r1")?;
    let mut routes = Routes(r1.enter(RouteMonitor::open)??, BTreeMap::new());
    routes.read()?;
    nix::sys::socket::setsockopt(&routes.0, nix::sys::socket::sockopt::RcvBuf, &4096)?;
    r1.shell(
        "for n in $(seq 250); do echo route add 10.9.$n.0/24 via 10.2.1.2; done | ip -batch -",
    )?;
    routes.read()?;
    assert_eq!(routes.1.keys().filter(|prefix| prefix.starts_with("10.9.")).count(), 250);
    Ok(())
}

#[test]
fn the_table_is_not_read_again_for_what_cannot_have_changed_it() -> Result<()> {
    let lab = lab()?;
    let r1 = lab.node("r1")?;
    let mut routes = Routes(r1.enter(RouteMonitor::open)??, BTreeMap::new());
    r1.shell("ip link add idle type bridge")?;
    routes.read()?;
    r1.shell("ip link set idle mtu 1400")?;
    assert!(!routes.0.step(drop)?, "a link that stayed down had it read again");

    // As for the prefixes of tunnels. Heard, these would overrun the socket.
    nix::sys::socket::setsockopt(&routes.0, nix::sys::socket::sockopt::RcvBuf, &4096)?;
    r1.shell(
        "for verb in add del; do for n in $(seq 250); do
             echo route $verb 10.9.$n.0/24 dev eth1 proto 83 metric $((0xFF002000))
         done; done | ip -batch -",
    )?;
    assert!(!routes.0.step(drop)?, "routes of last resort had it read again");
    r1.shell("ip route add 10.9.1.0/24 via 10.2.1.2 proto 83 metric 30")?;
    routes.expect("10.9.1.0/24", Some("10.2.1.2"))
}

#[test]
fn our_routes_are_replaced_and_cleared_and_others_left() -> Result<()> {
    let lab = lab()?;
    let r1 = lab.node("r1")?;
    r1.shell("ip route add 10.255.0.9/32 via 10.2.1.2 metric 99")?;
    let before = r1.shell("ip route")?;
    let hop = |n: u8| {
        anyhow::Ok(NextHop {
            interface: index(r1, &format!("eth{n}"))?,
            address: [10, 2, n, 2].into(),
        })
    };
    let (mut routes, to) = (r1.enter(OwnRoutes::open)??, "10.255.0.9/32".parse()?);
    routes.replace(to, &[hop(1)?, hop(2)?], None)?;
    routes.replace(to, &[hop(2)?], Some([10, 255, 0, 1].into()))?;
    assert_eq!(
        r1.shell("ip route show proto 83")?.trim(),
        "10.255.0.9 via 10.2.2.2 dev eth2 src 10.255.0.1 metric 30"
    );
    r1.enter(OwnRoutes::open)??.clear()?;
    assert_eq!(r1.shell("ip route")?, before);
    Ok(())
}

#[test]
fn links_come_gain_addresses_lose_carrier_and_go() -> Result<()> {
    let lab = lab()?;
    let (r1, r2) = (lab.node("r1")?, lab.node("r2")?);
    let mut monitor = r1.enter(LinkMonitor::open)??;
    // With equal indexes, the kernel takes its time to report.
    r1.shell(&format!(
        "ip link add slow index 77 up type veth peer name slow index 77 netns {}",
        r2.name()
    ))?;
    r1.shell("ip address add 10.7.0.1/24 dev slow")?;
    r2.shell("ip link set slow up")?;
    let expect = |monitor: &mut LinkMonitor, what: &str, holds: &dyn Fn(&LinkEvent) -> bool| {
        wait_until(what, || Ok(monitor.read()?.iter().any(holds)))
    };
    let id = InterfaceId(77);
    expect(
        &mut monitor,
        "the link",
        &|event| matches!(event, LinkEvent::Changed(link) if link.id == id && link.up && link.ipv4().count() == 1),
    )?;
    r1.enter(|| monitor.watch_carrier(id))??;
    r2.shell("ip link set slow down")?;
    expect(
        &mut monitor,
        "the loss",
        &|event| matches!(event, LinkEvent::Changed(link) if link.id == id && !link.up),
    )?;
    r2.shell("ip link del slow")?;
    expect(&mut monitor, "the removal", &|event| *event == LinkEvent::Removed(id))
}

#[test]
fn a_link_whose_message_is_longer_than_a_usual_datagram_is_followed() -> Result<()> {
    let lab = lab()?;
    let r1 = lab.node("r1")?;
    r1.shell("seq -f 'link property add dev eth1 altname %0120g' 400 | ip -batch -")?;
    let (mut monitor, eth1) = (r1.enter(LinkMonitor::open)??, index(r1, "eth1")?);
    assert!(monitor.interfaces().any(|link| link.id == eth1));
    r1.shell("ip link set eth1 mtu 1234")?;
    wait_until("the new MTU", || {
        monitor.read()?;
        Ok(monitor.interfaces().any(|link| (link.id, link.mtu) == (eth1, 1234)))
    })
}

#[test]
fn a_neighbor_that_others_keep_is_used_and_left_as_it_is() -> Result<()> {
    let lab = lab()?;
    let r1 = lab.node("r1")?;
    r1.shell(
        "ip neighbor replace 10.2.1.7 dev eth1 lladdr 2:0:0:0:0:7 nud permanent
         ip neighbor replace 10.2.1.8 dev eth1 lladdr 2:0:0:0:0:8 nud noarp extern_learn
         ip neighbor replace 10.2.1.9 dev eth1 managed",
    )?;
    let (plane, interface) = (open(r1, &Options::default())?, index(r1, "eth1")?);
    // Next hops are asked for in order, so the last one's entry shows that all have been.
    for host in 7..=10 {
        plane.apply(&Change::Hold(NextHop { interface, address: [10, 2, 1, host].into() }))?;
    }
    let neighbors = || r1.shell("ip neighbor show nud all dev eth1");
    wait_until("the last next hop", || Ok(neighbors()?.contains("10.2.1.10 ")))?;
    let kept = neighbors()?;
    assert!(["PERMANENT", "extern_learn", "managed"].iter().all(|it| kept.contains(it)), "{kept}");
    Ok(())
}
