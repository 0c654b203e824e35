//! Hosts' traffic through static LSPs.

use std::net::UdpSocket;

use switchback_mpls::fib::{GroupId, Selection, TunnelId, Via};
use switchback_mpls::{Frame, Payload};

use super::*;

const GROUP: GroupId = GroupId(1);

/// Bulk TCP at both MTUs, as offloads go off: on the way out of r2, in the core, everywhere.
fn transfer_every_way(ring: &Ring) -> Result<()> {
    for without_offloads in [&[][..], &["r2"], &["r1", "r3", "r4"], &["h1", "h3"]] {
        without_offloads.iter().try_for_each(|node| ring.lab.turn_offloads_off(node))?;
        for mtu in [9500, 1500] {
            ring.lab.set_mtu(mtu)?;
            let context = || format!("at MTU {mtu}, with offloads off up to {without_offloads:?}");
            ring.transfer("h1").with_context(context)?;
        }
    }
    // Path MTU discovery was needed. And whole offloaded packets were not being lost, for TCP to
    // limp along on its retransmissions.
    ensure!(ring.plane("r1").statistics()?.punts["too-big"] > 0);
    ROUTERS.iter().try_for_each(|router| {
        ensure!(ring.drops(router, DropReason::Kernel)? == 0);
        let links =
            ring.lab.node(router)?.shell("cat /sys/class/net/eth*/statistics/tx_dropped")?;
        let dropped: u64 = links.lines().map(|count| count.parse::<u64>().unwrap()).sum();
        ensure!(dropped < 50, "{router} could not send {dropped} packets");
        Ok(())
    })
}

/// r1 - r2 - r3 and r1 - r4 - r3, both ways, ending in labels 200 and 201.
fn with_two_paths(
    head: impl Fn([Leg; 2]) -> Action,
    tail: impl Fn(bool) -> Action,
) -> Result<Ring> {
    let ring = Ring::new()?;
    for (from, to, first, prefixes) in [("r1", "r3", 100, TO_H3), ("r3", "r1", 101, TO_H1)] {
        let legs = [ring.leg(from, "r2", &[first])?, ring.leg(from, "r4", &[first])?];
        ring.install(from, Key::Tunnel(TunnelId(1)), head(legs))?;
        for text in prefixes {
            ring.install(
                from,
                prefix(text),
                Leg { labels: [].into_iter().collect(), via: Via::Tunnel(TunnelId(1)) },
            )?;
        }
        for (transit, last) in [("r2", 200), ("r4", 201)] {
            ring.install(transit, incoming(first), ring.leg(transit, to, &[last])?)?;
            ring.install(to, incoming(last), tail(last == 201))?;
        }
    }
    ring.wait_for_pings()?;
    Ok(ring)
}

#[test]
fn tcp_crosses_a_push_a_swap_and_a_pop() -> Result<()> {
    transfer_every_way(&Ring::with_lsps(200)?)
}

#[test]
fn tcp_crosses_a_penultimate_hop_and_an_explicit_null() -> Result<()> {
    Ring::with_lsps(0)?.transfer("h1")?;
    transfer_every_way(&Ring::with_lsps(3)?)
}

#[test]
fn tcp_crosses_a_backup_and_one_write_switches_to_it() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    let working = ring.leg("r1", "r2", &[100])?;
    for text in TO_H3 {
        let merge_labels = [label(200); 4];
        ring.install(
            "r1",
            prefix(text),
            Action::Protected { working: working.clone(), group: GROUP, merge_labels },
        )?;
    }
    ring.install("r4", incoming(900), ring.leg("r4", "r3", &[3])?)?;
    let next_hop = ring.next_hop("r1", "r4")?;
    ring.plane("r1").apply(&Change::Hold(next_hop))?;
    for (router, to) in [("r1", "r4"), ("r4", "r3")] {
        let show = format!("ip neighbor show {}", ring.next_hop(router, to)?.address);
        wait_until("ARP", || Ok(ring.lab.node(router)?.shell(&show)?.contains("lladdr")))?;
    }

    let traffic = ring.lab.traffic("h1", "h3", Duration::from_millis(1))?;
    traffic.wait_flowing()?;
    let backup = Selection::Backup { slot: 0, label: label(900), next_hop };
    ring.plane("r1").apply(&Change::Select(GROUP, backup))?;
    wait_until("traffic on the backup", || Ok(ring.packets("r4", incoming(900))? > 20))?;
    assert_eq!(traffic.finish()?.lost, 0);

    let row = ring
        .plane("r1")
        .entry(prefix(TO_H3[0]))?
        .unwrap()
        .row(|_| "east".into(), |_| String::new());
    assert_eq!(
        (row.active, &row.out[0]),
        (Some("backup"), &format!("900/200 via {} on east", next_hop.address))
    );
    transfer_every_way(&ring)
}

#[test]
fn tcp_crosses_a_bridge_and_either_side_of_its_selector() -> Result<()> {
    let ring = with_two_paths(
        |legs| Action::Bridge { legs: legs.into(), sequence: None },
        |protection| Action::Selector { group: GROUP, protection },
    )?;
    ring.plane("r3").apply(&Change::Select(GROUP, Selection::Protection))?;
    transfer_every_way(&ring)?;
    assert!(
        ring.drops("r1", DropReason::NotSelected)? > 0
            && ring.drops("r3", DropReason::NotSelected)? > 0
    );
    Ok(())
}

#[test]
fn packet_one_plus_one_carries_tcp_and_loses_nothing_to_a_cut() -> Result<()> {
    let ring = with_two_paths(
        |legs| Action::Bridge { legs: legs.into(), sequence: Some(GroupId(1)) },
        |_| Action::Deduplicate { sequence: GroupId(2), window: 10_000 },
    )?;
    transfer_every_way(&ring)?;
    // One duplicate for each packet: the segments of offloaded ones had numbers of their own.
    wait_until("both copies of each packet", || {
        let arrived = ring.packets("r3", incoming(200))? + ring.packets("r3", incoming(201))?;
        Ok(ring.drops("r3", DropReason::Duplicate)?.abs_diff(arrived / 2) < arrived / 20)
    })?;

    let traffic = ring.lab.traffic("h1", "h3", Duration::from_millis(1))?;
    traffic.wait_flowing()?;
    ring.lab.cut("r2", "r3", switchback_lab::Cut::Silent)?;
    let report = traffic.finish()?;
    assert_eq!((report.lost, report.duplicated), (0, 0));
    Ok(())
}

#[test]
fn tcp_crosses_seven_labels() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    for text in TO_H3 {
        ring.install(
            "r1",
            prefix(text),
            ring.leg("r1", "r2", &[100, 200, 200, 200, 200, 200, 200])?,
        )?;
    }
    transfer_every_way(&ring)
}

#[test]
fn flows_use_both_equal_cost_paths() -> Result<()> {
    let ring = with_two_paths(|legs| Action::Forward(legs.into_iter().collect()), |_| Action::Pop)?;
    let socket = ring.lab.node("h1")?.enter(|| UdpSocket::bind("0.0.0.0:0"))??;
    (1..=200).try_for_each(|port| socket.send_to(b"flow", (H3[0], port)).map(drop))?;
    wait_until("flows on both paths", || {
        Ok(ring.packets("r2", incoming(100))? > 60 && ring.packets("r4", incoming(100))? > 60)
    })
}

#[test]
fn entries_are_replaced_under_traffic_without_loss() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    let legs = [ring.leg("r2", "r3", &[200])?, ring.leg("r2", "r3", &[3])?];
    let traffic = ring.lab.traffic("h1", "h3", Duration::from_micros(100))?;
    traffic.wait_flowing()?;
    for leg in legs.iter().cycle().take(20_000) {
        ring.install("r2", incoming(100), leg.clone())?;
    }
    assert_eq!(traffic.finish()?.lost, 0);
    Ok(())
}

#[test]
fn the_routers_own_traffic_enters_the_lsp_without_a_route() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    ring.install("r3", prefix("10.255.0.1/32"), ring.leg("r3", "r2", &[101])?)?;
    ring.lab.set_mtu(1500)?;
    H3.iter().try_for_each(|to| wait_until("a ping", || ring.pings("r1", to)))?;
    ring.transfer("r1")
}

#[test]
fn traffic_from_an_interface_without_our_filter_enters_the_lsp_by_its_route() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    ring.plane("r1").detach(index(ring.lab.node("r1")?, "eth3")?)?;
    ring.wait_for_pings()?;
    ring.transfer("h1")
}

#[test]
fn traceroute_shows_each_hop_with_its_label() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    let hops = ring.lab.node("h1")?.shell(&format!("traceroute -n -e -q1 -N1 -w10 {}", H3[0]))?;
    let hops: Vec<_> = hops.lines().skip(1).collect();
    let expected =
        ["10.1.1.1", "10.2.1.2 <MPLS:L=100,E=0,S=1,T=1>", "10.2.2.2 <MPLS:L=200,", H3[0]];
    assert!(
        hops.len() == 4 && hops.iter().zip(expected).all(|(hop, it)| hop.contains(it)),
        "{hops:#?}"
    );

    ring.lab.node("r2")?.shell("ip address add 2001:db8:2::2/128 dev lo")?;
    wait_until("an IPv6 traceroute", || {
        let hops =
            ring.lab.node("h1")?.shell(&format!("traceroute -n -e -q1 -N1 -w1 {}", H3[1]))?;
        Ok(hops.contains("2001:db8:2::2 <MPLS:L=100,"))
    })
}

#[test]
fn a_router_alert_stops_at_every_router_and_the_packet_goes_on() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    let receiver = ring.lab.node("h3")?.enter(|| UdpSocket::bind((H3[0], 9)))??;
    receiver.set_read_timeout(Some(Duration::from_secs(20)))?;
    let mut packet = Vec::new();
    etherparse::PacketBuilder::ipv4([10, 1, 1, 2], [10, 1, 2, 2], 64)
        .udp(9, 9)
        .write(&mut packet, b"alert")?;

    let frame = Frame::control(&[Label::ROUTER_ALERT, label(100)], 255, Payload::Ip(&packet));
    ring.plane("r1").send(ring.next_hop("r1", "r2")?, &frame)?;
    assert_eq!(receiver.recv(&mut [0; 100])?, 5);
    for router in ["r2", "r3"] {
        wait_until(
            "the count",
            || Ok(ring.plane(router).statistics()?.punts["router-alert"] == 1),
        )?;
    }
    Ok(())
}

#[test]
fn a_packet_without_df_is_fragmented_at_the_head_and_in_transit() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    ring.lab.set_mtu(1500)?;
    ring.lab.node("r2")?.shell("ip link set eth2 mtu 1300")?;
    let h1 = ring.lab.node("h1")?;
    h1.shell("echo 1 >/proc/sys/net/ipv4/ip_no_pmtu_disc")?;
    let sender = h1.enter(|| UdpSocket::bind("0.0.0.0:0"))??;
    let receiver = ring.lab.node("h3")?.enter(|| UdpSocket::bind((H3[0], 0)))??;
    receiver.set_read_timeout(Some(Duration::from_millis(200)))?;
    wait_until("a datagram after two fragmentations", || {
        sender.send_to(&[7; 1472], receiver.local_addr()?)?;
        let whole = receiver.recv(&mut [0; 2000]).is_ok_and(|length| length == 1472);
        let too_big = |router| anyhow::Ok(ring.plane(router).statistics()?.punts["too-big"]);
        Ok(whole && too_big("r1")? > 0 && too_big("r2")? > 0)
    })
}

#[test]
fn the_datagrams_of_an_offloaded_packet_are_fragmented_one_by_one() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    ring.lab.set_mtu(1500)?;
    let h1 = ring.lab.node("h1")?;
    h1.shell("echo 1 >/proc/sys/net/ipv4/ip_no_pmtu_disc")?;
    let sender = h1.enter(|| UdpSocket::bind("0.0.0.0:0"))??;
    nix::sys::socket::setsockopt(&sender, nix::sys::socket::sockopt::UdpGsoSegment, &1472)?;
    let receiver = ring.lab.node("h3")?.enter(|| UdpSocket::bind((H3[0], 0)))??;
    receiver.set_read_timeout(Some(Duration::from_millis(200)))?;
    wait_until("ten datagrams", || {
        sender.send_to(&[7; 10 * 1472], receiver.local_addr()?)?;
        Ok((0..10).all(|_| receiver.recv(&mut [0; 20_000]).is_ok_and(|length| length == 1472)))
    })?;
    ring.lab.transfer("h1", "h3", H3[0].parse()?)
}

#[test]
fn a_next_hop_follows_its_neighbours_new_address() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    let r2 = ring.lab.node("r2")?;
    r2.shell("echo 1 >/proc/sys/net/ipv4/conf/eth1/arp_notify")?;
    r2.shell("ip link set eth1 address 02:00:00:00:00:22")?;
    ring.wait_for_pings()
}

#[test]
fn packet_one_plus_one_answers_expiry_and_size_in_transit_and_at_its_tail() -> Result<()> {
    let ring = with_two_paths(
        |legs| Action::Bridge { legs: legs.into(), sequence: Some(GroupId(1)) },
        |_| Action::Deduplicate { sequence: GroupId(2), window: 10_000 },
    )?;
    ring.lab.cut("r1", "r4", switchback_lab::Cut::Silent)?;
    let hops = ring.lab.node("h1")?.shell(&format!("traceroute -n -e -q1 -N1 -w10 {}", H3[0]))?;
    for hop in ["10.2.1.2 <MPLS:L=100,", "10.2.2.2 <MPLS:L=200,"] {
        assert!(hops.contains(hop), "{hops}");
    }

    ring.lab
        .node("r2")?
        .shell("ip address add 2001:db8:2::2/128 dev lo; ip link set eth2 mtu 1400")?;
    ring.lab
        .node("r3")?
        .shell("ip address add 2001:db8:2::3/128 dev lo; ip link set eth1 mtu 1400")?;
    ring.transfer("h1")?;
    for to in H3 {
        let route = ring.lab.node("h1")?.shell(&format!("ip route get {to}"))?;
        assert!(route.contains("mtu 1392"), "{route}");
    }
    Ok(())
}

#[test]
fn labels_are_accepted_on_a_bridge_whose_port_accepts_none() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    let (r2, back) = (ring.lab.node("r2")?, ring.next_hop("r2", "r1")?);
    // The bridge takes its port's link-layer address.
    r2.shell(
        "ip link add core up type bridge; ip link set eth1 master core
         ip address flush dev eth1; ip address add 10.2.1.2/24 dev core",
    )?;
    let bridge = index(r2, "core")?;
    ring.plane("r2").attach(bridge, true)?;
    ring.plane("r2").attach(back.interface, false)?;
    let leg = Leg::to_neighbor(label(200), NextHop { interface: bridge, ..back });
    ring.install("r2", incoming(101), leg)?;
    ring.wait_for_pings()?;
    assert_eq!(ring.drops("r2", DropReason::NotMplsInterface)?, 0);
    Ok(())
}

#[test]
fn a_routers_own_packet_leaves_a_macvlan_without_a_label() -> Result<()> {
    let ring = Ring::new()?;
    let (r1, hop) = (ring.lab.node("r1")?, ring.next_hop("r1", "r2")?);
    r1.shell(
        "ip link add name core link eth1 up type macvlan
         ip address flush dev eth1; ip address add 10.2.1.1/24 dev core",
    )?;
    ring.lab.node("r2")?.shell("ip address add 192.0.2.1/32 dev lo")?;
    let hop = NextHop { interface: index(r1, "core")?, ..hop };
    ring.plane("r1").attach(hop.interface, true)?;
    ring.install("r1", prefix("192.0.2.1/32"), Leg::to_neighbor(Label::IMPLICIT_NULL, hop))?;
    wait_until("a ping", || ring.pings("r1", "-I 10.2.1.1 192.0.2.1"))
}
