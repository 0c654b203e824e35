//! Seeded random tables and packets get the same treatment, byte for byte, from the ingress program
//! (run by BPF_PROG_TEST_RUN) as from the plain-Rust forwarder.

use std::collections::BTreeMap;
use std::sync::Barrier;
use std::thread;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use switchback_dataplane::Queue;
use switchback_mpls::fib::{GroupId, Selection, Settings, TunnelId, Via};
use switchback_mpls::forwarder::{Forwarder, PuntReason, Verdict};
use switchback_mpls::{ClassMap, Dscp, EtherType, Frame, Model, Shim};

use super::program::{TC_ACT_REDIRECT, TC_ACT_SHOT, TC_ACT_UNSPEC, ingress_program, run};
use super::*;

/// Few enough labels, tunnels and addresses that they often meet.
struct Generator {
    rng: StdRng,
    interfaces: [InterfaceId; 3],
}

impl Generator {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.rng).unwrap()
    }

    fn label(&mut self) -> Label {
        let (reserved, ordinary) =
            (self.pick(&[0, 0, 1, 2, 3, 3, 3, 7, 14]), self.rng.random_range(16..28));
        label(if self.rng.random_ratio(1, 6) { reserved } else { ordinary })
    }

    fn next_hop(&mut self) -> NextHop {
        let (n, host) = (self.rng.random_range(1..=2), self.rng.random_range(10..13));
        NextHop { interface: self.interfaces[usize::from(n) - 1], address: [10, 2, n, host].into() }
    }

    fn leg(&mut self) -> Leg {
        let labels = (0..self.pick(&[0, 1, 1, 1, 1, 2, 2, 5])).map(|_| self.label()).collect();
        let tunnel = Via::Tunnel(TunnelId(self.rng.random_range(0..4)));
        Leg {
            labels,
            via: if self.rng.random_ratio(1, 4) { tunnel } else { Via::Neighbor(self.next_hop()) },
        }
    }

    fn group(&mut self) -> GroupId {
        GroupId(self.rng.random_range(0..3))
    }

    fn model(&mut self) -> Model {
        self.pick(&[Model::Uniform, Model::Uniform, Model::Pipe, Model::ShortPipe])
    }

    fn classes(&mut self) -> ClassMap {
        let behaviours =
            self.rng.random::<[u8; 8]>().map(|it| (it < 200).then(|| Dscp::from_low_bits(it)));
        let l_lsp = ClassMap::l_lsp(Dscp::from_low_bits(self.rng.random()));
        self.pick(&[ClassMap::default(), ClassMap::e_lsp(behaviours), l_lsp])
    }

    fn key(&mut self) -> Key {
        let prefixes =
            ["0.0.0.0/0", "10.8.0.0/16", "10.8.1.0/24", "10.8.1.1/32", "::/0", "2001:db8::/127"];
        match self.rng.random_range(0..10) {
            0..=4 => Key::Label(self.label()),
            5 => Key::InterfaceLabel(self.interfaces[0], self.label()),
            6 | 7 => Key::Tunnel(TunnelId(self.rng.random_range(0..4))),
            _ => Key::Prefix(
                self.pick(&prefixes).parse().unwrap(),
                self.pick(&[Origin::Static, Origin::Ldp]),
            ),
        }
    }

    fn entry(&mut self) -> Entry {
        let mut entry = Entry::from(match self.rng.random_range(0..12) {
            0..=2 => Action::Pop,
            3..=5 => Action::Forward([self.leg()].into()),
            6 => Action::Forward((0..self.rng.random_range(2..10)).map(|_| self.leg()).collect()),
            7 | 8 => Action::Protected {
                working: self.leg(),
                group: self.group(),
                merge_labels: [(); 4].map(|()| self.label()),
            },
            9 => Action::Bridge {
                legs: Box::new([self.leg(), self.leg()]),
                sequence: Some(self.group()).filter(|_| self.rng.random()),
            },
            10 => Action::Selector { group: self.group(), protection: self.rng.random() },
            _ => Action::Deduplicate { sequence: GroupId(9), window: 50 },
        });
        (entry.model, entry.pipe_ttl) = (self.model(), self.rng.random());
        entry.classes = self.rng.random_ratio(1, 3).then(|| self.classes());
        entry
    }

    fn change(&mut self) -> Change {
        match self.rng.random_range(0..40) {
            0..=3 => Change::Remove(self.key()),
            4 => Change::Suppress(self.key(), self.rng.random()),
            5 => Change::Block(self.key(), self.rng.random()),
            6..=9 => {
                let (slot, label, next_hop) =
                    (self.rng.random_range(0..4), self.label(), self.next_hop());
                let backup = Selection::Backup { slot, label, next_hop };
                Change::Select(
                    self.group(),
                    self.pick(&[Selection::Working, Selection::Protection, backup, backup]),
                )
            }
            10 => Change::Number(self.group(), self.rng.random()),
            11 => {
                let mut settings = Settings::default();
                (settings.model, settings.classes) = (self.model(), self.classes());
                settings.hash_seed = self.rng.random();
                Change::Configure(settings)
            }
            _ => Change::Install(self.key(), self.entry()),
        }
    }

    fn ttl(&mut self) -> u8 {
        if self.rng.random_ratio(1, 12) { self.rng.random_range(0..3) } else { self.rng.random() }
    }

    /// Random bytes, with just enough of an IP header set to be read as one.
    fn payload(&mut self) -> Vec<u8> {
        let length = self.pick(&[40, 44, 44, 60, 60, 60, 60, 200, 1290, 1400]);
        let mut bytes: Vec<u8> = (0..64).map(|_| self.rng.random()).collect();
        bytes.resize(length, 0xA5);
        // TCP takes the detour at a packet 1+1 source, which the traffic tests cover.
        let protocol = self.pick(&[1, 17, 17, 17, 17, 17, 46, 132]);
        let destinations = [
            "10.8.1.1",
            "10.8.1.2",
            "10.8.2.1",
            "10.8.2.1",
            "192.0.2.1",
            "10.2.1.1",
            "10.2.2.9",
            "127.0.0.1",
            "224.0.0.2",
            "2001:db8::1",
            "2001:db8::2",
            "2001:db8::2",
            "fe80::1",
            "::ffff:127.0.0.1",
        ];
        match self.pick(&destinations).parse().unwrap() {
            IpAddr::V4(to) => {
                (bytes[0], bytes[6], bytes[7]) =
                    (self.pick(&[0x45, 0x45, 0x46]), self.pick(&[0x40, 0, 0x20]), 0);
                (bytes[8], bytes[9]) = (self.ttl(), protocol);
                // From a group, so that no ICMP error comes back through the tables and is counted.
                bytes[12] = 239;
                bytes[16..20].copy_from_slice(&to.octets());
            }
            IpAddr::V6(to) => {
                (bytes[0], bytes[6], bytes[7], bytes[8]) =
                    (0x60 | bytes[0] & 0xF, protocol, self.ttl(), 0xFF);
                bytes[24..40].copy_from_slice(&to.octets());
            }
        }
        bytes
    }

    fn frame(&mut self) -> Frame {
        let depth = self.pick(&[0, 0, 0, 1, 1, 1, 1, 1, 2, 2, 2, 3, 4, 11, 13]);
        let mut stack: Vec<_> = (0..depth)
            .map(|_| Shim {
                label: self.label(),
                exp: self.rng.random_range(0..8),
                ttl: self.ttl(),
            })
            .collect();
        let mut payload = self.payload();
        match self.rng.random_range(0..20) {
            _ if depth == 0 => {}
            0 | 1 => stack.push(Shim { label: Label::OAM_ALERT, exp: 0, ttl: 1 }),
            2..=4 => {
                _ = payload
                    .splice(..0, self.rng.random_range(0..80_u32).wrapping_sub(40).to_be_bytes())
            }
            5 => payload.truncate(self.rng.random_range(0..40)),
            6 => payload[0] = 0,
            _ => {}
        }
        let mut frame = Frame::new(stack, &payload);
        if depth == 1 && self.rng.random_ratio(1, 50) {
            frame.bytes.truncate(self.rng.random_range(1..4));
        }
        frame
    }
}

fn mac(next_hop: NextHop) -> [u8; 6] {
    let IpAddr::V4(address) = next_hop.address else { unreachable!() };
    let [a, b, c, d] = address.octets();
    [2, 0, a, b, c, d]
}

fn is(ethernet: &[u8], frame: &Frame) -> bool {
    ethernet[12..14] == (frame.ether_type as u16).to_be_bytes() && ethernet[14..] == frame.bytes
}

#[test]
fn the_programs_agree_with_the_plain_forwarder() -> Result<()> {
    let mut network = Network::new();
    network.path(&["r1", "r2"]).path(&["r1", "r3"]).host("h1", "r1");
    let lab = Lab::build(network)?;
    let r1 = lab.node("r1")?;
    r1.enter(|| compare(r1))?
}

#[test]
fn a_packet_one_plus_one_sink_passes_each_number_once_while_processors_race_across_the_wrap()
-> Result<()> {
    let mut network = Network::new();
    network.path(&["r1", "r2"]);
    let lab = Lab::build(network)?;
    let r1 = lab.node("r1")?;
    r1.shell("ip link set eth1 address 02:00:00:00:00:01")?;
    let (plane, interface) = (open(r1, &Options::default())?, index(r1, "eth1")?);
    let sink = Action::Deduplicate { sequence: GroupId(1), window: 1000 };
    plane.apply(&Change::Install(incoming(200), sink.into()))?;
    let numbers = || (0..20_000_u32).map(|number| number.wrapping_sub(10_000));

    let (program, abreast) = (ingress_program(r1)?, Barrier::new(2));
    let passes = |number: u32| {
        if number.is_multiple_of(500) {
            abreast.wait();
        }
        let mut payload = [0; 44];
        payload[..4].copy_from_slice(&number.to_be_bytes());
        (payload[4], payload[12]) = (0x45, 64);
        let frame = Frame::new([Shim { label: label(200), exp: 0, ttl: 64 }], &payload);
        run(&program, interface, &frame, 1).is_ok_and(|(verdict, ..)| verdict == TC_ACT_UNSPEC)
    };
    let one_lsp = || r1.enter(|| Vec::from_iter(numbers().map(passes)));
    let (first, second) = thread::scope(|scope| {
        let other = scope.spawn(one_lsp);
        anyhow::Ok((one_lsp()?, other.join().unwrap()?))
    })?;
    assert_eq!(first.iter().zip(&second).position(|(a, b)| a == b), None);
    Ok(())
}

fn compare(r1: &Namespace) -> Result<()> {
    r1.shell(
        "ip link set eth2 mtu 1300
         for n in 1 2 3; do ip link set eth$n address 02:00:00:00:00:01; done
         for n in 1 2; do for host in 10 11 12; do
             ip neighbor add 10.2.$n.$host dev eth$n lladdr $(printf 2:0:a:2:%x:%x $n $host)
         done; done",
    )?;
    wait_until("the links", || Ok(LinkMonitor::open()?.interfaces().all(|link| link.up)))?;
    let (plane, program) = (open(r1, &Options::default())?, ingress_program(r1)?);
    let mut oracle = Forwarder::default();
    for interface in LinkMonitor::open()?.interfaces() {
        oracle.attach(interface, interface.name != "eth3");
    }
    let interfaces = [index(r1, "eth1")?, index(r1, "eth2")?, index(r1, "eth3")?];
    let mut generator = Generator { rng: StdRng::seed_from_u64(8110), interfaces };
    let mut queues = [plane.punts(Queue::Oam)?, plane.punts(Queue::Echo)?];
    let (mut drops, mut seen) = (BTreeMap::<_, u64>::new(), BTreeMap::<_, u32>::new());

    for round in 0..40_000 {
        if round < 100 || round % 4 == 0 {
            let change = generator.change();
            assert_eq!(plane.apply(&change).is_ok(), oracle.apply(&change).is_ok(), "{change:?}");
        }
        let interface = interfaces[generator.pick(&[0, 0, 0, 0, 1, 1, 1, 1, 2])];
        let frame = generator.frame();
        let expected = oracle.clone().receive(interface, &frame);
        // These come back through the tables from another thread, which would upset the counts.
        if matches!(&expected, Verdict::Punt(punt) if !punt.answers([]).is_empty()) {
            continue;
        }
        oracle.receive(interface, &frame);
        let (verdict, after, priority) = run(&program, interface, &frame, 1)?;
        let (kind, agrees) = match &expected {
            // Of a bridge's two copies, the test run shows the one that was not cloned.
            Verdict::Send(copies) => (
                ["sent", "bridged"][copies.len() - 1],
                verdict == TC_ACT_REDIRECT
                    && copies.iter().any(|it| {
                        is(&after, &it.frame)
                            && after[..6] == mac(it.next_hop)
                            && priority == it.priority
                    }),
            ),
            Verdict::Deliver { frame: delivered, priority: queue } => (
                if frame.ether_type == EtherType::Mpls { "popped" } else { "left" },
                verdict == TC_ACT_UNSPEC && is(&after, delivered) && priority == queue.unwrap_or(0),
            ),
            Verdict::Punt(punt) => {
                let queued = queues.iter_mut().find_map(|queue| queue.receive());
                // An OAM packet is cut short, and a full queue is looked at below.
                let same = queued.is_none_or(|(it, _)| {
                    (it.reason, it.interface, &it.stack)
                        == (punt.reason, punt.interface, &punt.stack)
                        && punt.payload.starts_with(&it.payload)
                });
                let kind = match punt.reason {
                    PuntReason::Oam => "oam",
                    PuntReason::Echo => "echo",
                    PuntReason::RouterAlert => "router-alert",
                    PuntReason::TtlExpired => "ttl-expired",
                    PuntReason::NoEntry => "no-entry",
                    _ => "too-big",
                };
                (kind, verdict == TC_ACT_SHOT && same && is(&after, &frame))
            }
            Verdict::Drop(reason) => {
                *drops.entry(*reason).or_default() += 1;
                (
                    "dropped",
                    verdict == TC_ACT_SHOT && plane.statistics()?.drops[reason] == drops[reason],
                )
            }
        };
        let tables = || oracle.entries().map(|it| format!("{it:?}\n")).collect::<String>();
        assert!(
            agrees,
            "round {round}: {frame:02x?}\n{expected:02x?}\n{verdict} {priority} {after:02x?}\n{}",
            tables()
        );
        *seen.entry(kind).or_default() += 1;
    }

    assert!(
        seen.len() == 10 && drops.len() == 9,
        "some outcomes were not reached: {seen:?} {drops:?}"
    );
    let statistics = plane.statistics()?;
    let punts = statistics
        .punts
        .iter()
        .map(|(kind, count)| u64::from(*seen.get(kind).unwrap_or(&0)).checked_sub(*count));
    assert_eq!(punts.sum::<Option<u64>>(), Some(statistics.drops[&DropReason::PuntLimit]));
    let counters: Vec<_> = plane.entries()?.map(|it| (it.key, it.counters)).collect();
    assert_eq!(
        counters,
        oracle.entries().map(|(key, _, counters)| (key, counters)).collect::<Vec<_>>()
    );
    Ok(())
}
