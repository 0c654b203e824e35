//! The limits that docs/forwarding.md states.

use std::collections::BTreeSet;
use std::net::UdpSocket;

use aya::maps::{Array, Map, MapData, MapInfo, RingBuf};
use aya::programs::SchedClassifier;
use switchback_mpls::fib::{GroupId, Selection, TunnelId, Via};
use switchback_mpls::{ClassMap, Dscp, Frame, Shim};

use super::program::{TC_ACT_REDIRECT, TC_ACT_UNSPEC, ingress_program, run};
use super::*;

#[test]
fn a_full_table_refuses_an_entry_and_still_replaces_one() -> Result<()> {
    let lab = lone_router()?;
    let mut options = Options::default();
    options.max_labels = 4;
    let plane = open(lab.node("r1")?, &options)?;
    let install = |value| plane.apply(&Change::Install(incoming(value), Action::Pop.into()));
    (16..20).try_for_each(install)?;
    let refusal = install(20).unwrap_err().to_string();
    assert_eq!(refusal, "the forwarding table of labels and tunnels is full");
    install(16)?;
    plane.apply(&Change::Remove(incoming(17)))?;
    Ok(install(20)?)
}

#[test]
fn a_full_table_of_prefixes_refuses_one_and_still_replaces_one() -> Result<()> {
    let lab = lone_router()?;
    let mut options = Options::default();
    options.max_prefixes = 16;
    let plane = open(lab.node("r1")?, &options)?;
    let key = |n: u8| prefix(&format!("10.9.{n}.0/24"));
    let install = |n| plane.apply(&Change::Install(key(n), Action::Pop.into()));
    let refusal = (0..=16).try_for_each(install).unwrap_err().to_string();
    assert_eq!(refusal, "the forwarding table of prefixes is full");
    install(0)?;
    assert!(plane.entry(key(0))?.is_some());
    Ok(())
}

#[test]
fn each_shared_table_holds_what_is_stated_and_then_says_that_it_is_full() -> Result<()> {
    let lab = lone_router()?;
    let mut options = Options::default();
    options.max_labels = 1 << 15;
    let plane = open(lab.node("r1")?, &options)?;
    let interface = index(lab.node("r1")?, "lo")?;
    let next_hop = |n: u32| NextHop { interface, address: (0x7F01_0000 + n).to_be_bytes().into() };
    let with_map = |n: u32| {
        let mut entry = Entry::from(Action::Pop);
        let behaviour = |exp: usize| (n >> exp & 1 == 1).then_some(Dscp::EF);
        entry.classes = Some(ClassMap::e_lsp(std::array::from_fn(behaviour)));
        entry
    };
    let install = |n: u32, entry| Change::Install(incoming(16 + n), entry);
    let tables: [(u32, &dyn Fn(u32) -> Change); 4] = [
        (255, &|n| install(n, with_map(n))),
        (4096, &|n| install(n, Leg::to_neighbor(label(16), next_hop(n)).into())),
        (16_384, &|n| install(n, Action::Deduplicate { sequence: GroupId(n), window: 8 }.into())),
        (options.max_labels / 4, &|n| Change::Select(GroupId(n), Selection::Protection)),
    ];
    for (size, change) in tables {
        (0..size).try_for_each(|n| plane.apply(&change(n)))?;
        let beyond = plane.apply(&change(size));
        assert!(matches!(beyond, Err(Error::Full(_))), "after {size}: {beyond:?}");
    }
    Ok(())
}

#[test]
fn the_smallest_tables_hold_1024_groups_on_a_backup() -> Result<()> {
    let (lab, mut options) = (lone_router()?, Options::default());
    options.max_labels = 16;
    let plane = open(lab.node("r1")?, &options)?;
    let select = |n| plane.apply(&Change::Select(GroupId(n), Selection::Protection));
    (0..1024).try_for_each(select)?;
    assert!(matches!(select(1024), Err(Error::Full(_))));
    Ok(())
}

/// Gives `test` a data plane, its ingress program, and ten resolved next hops on one interface.
fn with_program(
    test: impl FnOnce(Dataplane, &SchedClassifier, [NextHop; 10]) -> Result<()> + Send,
) -> Result<()> {
    let mut network = Network::new();
    network.path(&["r1", "r2"]);
    let lab = Lab::build(network)?;
    let r1 = lab.node("r1")?;
    r1.shell(
        "ip link set eth1 address 02:00:00:00:00:01
         for n in $(seq 10 19); do ip neighbor add 10.2.1.$n dev eth1 lladdr 2:0:0:0:1:$n; done",
    )?;
    let (plane, interface) = (open(r1, &Options::default())?, index(r1, "eth1")?);
    let hop = |n: usize| NextHop { interface, address: [10, 2, 1, 10 + n as u8].into() };
    let program = ingress_program(r1)?;
    r1.enter(|| test(plane, &program, std::array::from_fn(hop)))?
}

/// A datagram under these labels, which all have this TTL.
fn labelled(labels: &[u32], ttl: u8, to: [u8; 4]) -> Frame {
    let mut packet = Vec::new();
    let udp = etherparse::PacketBuilder::ipv4([10, 2, 1, 2], to, 64).udp(9, 9);
    udp.write(&mut packet, &[0; 32]).unwrap();
    Frame::new(labels.iter().map(|&value| Shim { label: label(value), exp: 0, ttl }), &packet)
}

#[test]
fn a_packet_may_have_twelve_labels_and_pass_eight_entries() -> Result<()> {
    with_program(|plane, program, [hop, ..]| {
        let install = |key, labels: usize, via| {
            let leg = Leg { labels: vec![label(16); labels].into(), via };
            plane.apply(&Change::Install(key, leg.into()))
        };
        let into = |tunnel| Via::Tunnel(TunnelId(tunnel));
        // Tunnel n is n entries from the neighbour.
        install(Key::Tunnel(TunnelId(1)), 0, Via::Neighbor(hop))?;
        (2..=8).try_for_each(|n| install(Key::Tunnel(TunnelId(n)), 0, into(n - 1)))?;
        install(incoming(107), 1, into(7))?;
        install(incoming(108), 1, into(8))?;
        install(incoming(112), 12, Via::Neighbor(hop))?;

        let cases: [(&[u32], _, &[u32]); 3] = [
            (&[0; 12], TC_ACT_UNSPEC, &[0; 13]),
            (&[112], TC_ACT_REDIRECT, &[112, 16]),
            (&[107], TC_ACT_REDIRECT, &[108]),
        ];
        let verdict =
            |labels| run(program, hop.interface, &labelled(labels, 64, [192, 0, 2, 1]), 1);
        for (drops, (within, passed, beyond)) in (1..).zip(cases) {
            assert_eq!(verdict(within)?.0, passed, "{within:?}");
            verdict(beyond)?;
            assert_eq!(plane.statistics()?.drops[&DropReason::TooDeep], drops, "{beyond:?}");
        }
        Ok(())
    })
}

#[test]
fn an_entry_uses_eight_next_hops_with_two_labels_each() -> Result<()> {
    with_program(|plane, program, hops| {
        let install = |labels: usize| {
            let leg = |hop| Leg { labels: vec![label(16); labels].into(), via: Via::Neighbor(hop) };
            let action = Action::Forward(hops.into_iter().map(leg).collect());
            plane.apply(&Change::Install(incoming(100), action.into()))
        };
        assert!(matches!(install(3), Err(Error::Invalid(_))));
        install(2)?;
        let neighbor = |host| {
            let frame = labelled(&[100], 64, [192, 0, 2, host]);
            Ok(run(program, hops[0].interface, &frame, 1)?.1[5])
        };
        let used = (0..=255).map(neighbor).collect::<Result<BTreeSet<_>>>()?;
        assert_eq!(used, (0x10..0x18).collect());
        Ok(())
    })
}

fn map_of(program: &SchedClassifier, name: &str) -> Result<Map> {
    let is_it = |&id: &u32| MapInfo::from_id(id).is_ok_and(|it| it.name_as_str() == Some(name));
    let id = program.info()?.map_ids()?.into_iter().flatten().find(is_it).context("no such map")?;
    Ok(Map::from_map_data(MapData::from_id(id)?)?)
}

/// Judged by the times that the program itself wrote, and so the same on a machine of any speed.
#[test]
fn each_queue_to_the_daemon_takes_a_burst_and_then_its_own_rate() -> Result<()> {
    with_program(|plane, program, [hop, ..]| {
        plane.apply(&Change::Install(incoming(100), Leg::to_neighbor(label(16), hop).into()))?;
        // Its thread would take the exceptions.
        drop(plane);
        let mut clocks = Array::<_, u64>::try_from(map_of(program, "punt_clocks")?)?;
        let queues = [
            ("oam_queue", 200_000, 3001, labelled(&[14], 64, [192, 0, 2, 1])),
            ("echo_queue", 1000, 33, labelled(&[0], 64, [127, 0, 0, 1])),
            ("exception_queue", 10_000, 129, labelled(&[100], 1, [192, 0, 2, 1])),
        ];
        for (index, (name, rate, burst, frame)) in (0..).zip(queues) {
            let mut queue = RingBuf::try_from(map_of(program, name)?)?;
            let mut send = |count| {
                run(program, hop.interface, &frame, count)?;
                let time = || queue.next()?.first_chunk().copied().map(u64::from_ne_bytes);
                anyhow::Ok(Vec::from_iter(std::iter::from_fn(time)))
            };
            let interval = 1_000_000_000 / rate;
            let first = send(1)?;
            assert_eq!(clocks.get(&index, 0)?, first[0] + interval, "{name}");

            clocks.set(index, 0, 0)?;
            let flood = send(2 * burst as u32)?;
            let earned = (flood[flood.len() - 1] - flood[0]) / interval;
            let taken = flood.len() as u64;
            assert!((burst..=burst + earned).contains(&taken), "{name} took {taken}");

            // It stays at its limit, which must not hinder the next queue.
            clocks.set(index, u64::MAX, 0)?;
            assert!(send(1)?.is_empty(), "{name}");
        }
        Ok(())
    })
}

#[test]
fn a_packet_of_up_to_9728_octets_is_fragmented() -> Result<()> {
    const HEADERS: usize = 20 + 8;
    let ring = Ring::with_lsps(200)?;
    ring.lab.set_mtu(10_000)?;
    ring.lab.node("r1")?.shell("ip link set eth1 mtu 1500")?;
    let h1 = ring.lab.node("h1")?;
    h1.shell("echo 1 >/proc/sys/net/ipv4/ip_no_pmtu_disc")?;
    let sender = h1.enter(|| UdpSocket::bind("0.0.0.0:0"))??;
    let receiver = ring.lab.node("h3")?.enter(|| UdpSocket::bind((H3[0], 0)))??;
    receiver.set_read_timeout(Some(Duration::from_millis(200)))?;
    wait_until("the longest packet", || {
        sender.send_to(&[7; 9728 - HEADERS], receiver.local_addr()?)?;
        Ok(receiver.recv(&mut [0; 10_000]).is_ok_and(|length| length == 9728 - HEADERS))
    })?;
    assert_eq!(ring.drops("r1", DropReason::Kernel)?, 0);
    sender.send_to(&[7; 9729 - HEADERS], receiver.local_addr()?)?;
    wait_until("a longer one is dropped", || Ok(ring.drops("r1", DropReason::Kernel)? == 1))
}
