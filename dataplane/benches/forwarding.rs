//! Forwarding speed, beside plain IP on the same veths and, under QEMU, beside Linux's own MPLS.
//!
//! ```text
//! h1 - r1 - r2 - r3 - h3
//! ```
//!
//! A veth hands a packet over on the sender's processor, so one thread's rate is the cost of the
//! whole way. The links are bare veth pairs, since the lab's wires would add the same to every
//! contender and so flatter the slower. Contenders take turns, and each figure is a median.

use std::cell::Cell;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use switchback_dataplane::netlink::LinkMonitor;
use switchback_dataplane::{Dataplane, Options};
use switchback_lab::{Lab, Network, catch_interrupts, pause};
use switchback_mpls::fib::{Action, Change, Entry, Key, Leg, Origin};
use switchback_mpls::{Frame, InterfaceId, Label, NextHop, Payload};

const NODES: [&str; 5] = ["h1", "r1", "r2", "r3", "h3"];
const SINK: (&str, u16) = ("10.0.3.2", 9);
const ROUNDS: usize = 31;
const TURN: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(10);
/// With UDP, IP, Ethernet and its checksum, 64 bytes.
const SMALL: [u8; 18] = [0; 18];

/// For each direction: the head, the tail, the prefix and the first label.
const LSPS: [(usize, usize, &str, u32); 2] =
    [(1, 3, "10.0.3.0/24", 100), (3, 1, "10.0.0.0/24", 101)];
const LAST_LABEL: u32 = 200;

/// How an LSP ends.
#[derive(Clone, Copy, PartialEq)]
enum Ending {
    /// The tail pops, and its kernel routes the packet.
    Routed,
    /// The transit router pops, and the tail's kernel routes the packet.
    Penultimate,
    /// The tail's entry pops and names the host as its next hop, as Linux's own entries do.
    ToNeighbor,
}

fn main() -> Result<()> {
    catch_interrupts()?;
    if env::var_os("SWITCHBACK_GUEST").is_some() {
        println!(
            "\nEmulated (QEMU without KVM, Debian's kernel), so only the ratios mean anything:"
        );
        return compare(&[
            ("Linux MPLS, pop to a next hop", &kernel_mpls()?),
            ("Switchback, pop to a next hop", &switchback(Ending::ToNeighbor, false)?.0),
            ("Switchback, pop and route", &switchback(Ending::Routed, false)?.0),
        ]);
    }
    compare(&[
        ("plain IP", &plain_ip()?),
        ("Switchback, pop at the egress", &switchback(Ending::Routed, false)?.0),
        ("Switchback, penultimate-hop popping", &switchback(Ending::Penultimate, false)?.0),
        ("with `tcx`, pop at the egress", &switchback(Ending::Routed, true)?.0),
        ("with `tcx`, penultimate-hop popping", &switchback(Ending::Penultimate, true)?.0),
    ])?;
    scale()?;
    let guest = Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/guest");
    ensure!(Command::new(guest).arg(env::current_exe()?).status()?.success(), "the guest failed");
    Ok(())
}

/// Link `n` is 10.0.n.0/24, from `east` on node `n` to `west` on the next.
fn chain() -> Result<Lab> {
    let mut network = Network::new();
    NODES.iter().for_each(|node| _ = network.router(node));
    let lab = Lab::build(network)?;
    for (n, pair) in NODES.windows(2).enumerate() {
        let (left, right) = (lab.node(pair[0])?, lab.node(pair[1])?);
        let mtu = if (1..3).contains(&n) { 1600 } else { 1500 };
        left.shell(&format!(
            "ip link add east mtu {mtu} up type veth peer name west mtu {mtu} netns {}
             ip address add 10.0.{n}.1/24 dev east",
            right.name()
        ))?;
        right.shell(&format!("ip address add 10.0.{n}.2/24 dev west; ip link set west up"))?;
    }
    lab.node("h1")?.shell("ip route add default via 10.0.0.2")?;
    lab.node("h3")?.shell("ip route add default via 10.0.3.1")?;
    Ok(lab)
}

/// The interface and the address by which router `from` goes towards router `to`.
fn towards(from: usize, to: usize) -> (&'static str, String) {
    if from < to {
        ("east", format!("10.0.{from}.2"))
    } else {
        ("west", format!("10.0.{}.1", from - 1))
    }
}

fn host_behind(tail: usize) -> usize {
    if tail > 2 { 4 } else { 0 }
}

fn next_hop(lab: &Lab, from: usize, to: usize) -> Result<NextHop> {
    let (name, address) = towards(from, to);
    let index = lab.node(NODES[from])?.enter(|| nix::net::if_::if_nametoindex(name))??;
    Ok(NextHop { interface: InterfaceId(index), address: address.parse()? })
}

fn plain_ip() -> Result<Lab> {
    let lab = chain()?;
    for (head, tail, prefix, _) in LSPS {
        for router in [head, 2] {
            lab.node(NODES[router])?
                .shell(&format!("ip route add {prefix} via {}", towards(router, tail).1))?;
        }
    }
    Ok(lab)
}

fn kernel_mpls() -> Result<Lab> {
    let lab = chain()?;
    for router in &NODES[1..4] {
        lab.node(router)?.shell(
            "cd /proc/sys/net/mpls; echo 999 >platform_labels; echo 1 | tee conf/*st/input",
        )?;
    }
    for (head, tail, prefix, first) in LSPS {
        for (router, to, route) in [
            (head, tail, format!("route add {prefix} encap mpls {first} via")),
            (2, tail, format!("-M route add {first} as {LAST_LABEL} via inet")),
            (tail, host_behind(tail), format!("-M route add {LAST_LABEL} via inet")),
        ] {
            lab.node(NODES[router])?.shell(&format!("ip {route} {}", towards(router, to).1))?;
        }
    }
    Ok(lab)
}

/// The lab, and its three routers' data planes. Forwarding goes on when those are dropped.
fn switchback(ending: Ending, tcx: bool) -> Result<(Lab, Vec<Dataplane>)> {
    let (lab, mut options) = (chain()?, Options::default());
    options.tcx = tcx;
    let open = || {
        let plane = Dataplane::open(&options)?;
        LinkMonitor::open()?.interfaces().try_for_each(|link| plane.attach(link.id, true))?;
        anyhow::Ok(plane)
    };
    let planes = NODES[1..4].iter().map(|router| lab.node(router)?.enter(open)?);
    let planes = planes.collect::<Result<Vec<_>>>()?;
    for (head, tail, prefix, first) in LSPS {
        let leg = |router, label| {
            let next_hop = next_hop(&lab, router, host_behind(tail))?;
            anyhow::Ok(Entry::from(Leg::to_neighbor(Label::new(label)?, next_hop)))
        };
        let null = Label::IMPLICIT_NULL.value();
        let last = if ending == Ending::Penultimate { null } else { LAST_LABEL };
        let pop = if ending == Ending::ToNeighbor { leg(tail, null)? } else { Action::Pop.into() };
        for (router, key, entry) in [
            (head, Key::Prefix(prefix.parse()?, Origin::Static), leg(head, first)?),
            (2, Key::Label(Label::new(first)?), leg(2, last)?),
            (tail, Key::Label(Label::new(LAST_LABEL)?), pop),
        ] {
            planes[router - 1].apply(&Change::Install(key, entry))?;
        }
    }
    // This waits for the next hops to be resolved.
    tcp(&lab)?;
    Ok((lab, planes))
}

fn compare(contenders: &[(&str, &Lab)]) -> Result<()> {
    let tcp = medians(contenders, |(_, lab)| tcp(lab))?;
    let small = medians(contenders, |(_, lab)| {
        let socket = lab.node("h1")?.enter(|| UdpSocket::bind("0.0.0.0:0"))??;
        socket.connect(SINK)?;
        packet_rate(lab, || Ok(socket.send(&SMALL).map(drop)?))
    })?;
    println!(
        "\n| across three routers | bulk TCP, Gbit/s | ratio | 64-byte packets, thousands a second | ratio |"
    );
    println!("|---|---|---|---|---|");
    for (n, (name, _)) in contenders.iter().enumerate() {
        let (bits, packets) = (tcp[n] * 8e-9, small[n] * 1e-3);
        println!(
            "| {name} | {bits:.2} | {:.2} | {packets:.1} | {:.2} |",
            tcp[n] / tcp[0],
            small[n] / small[0]
        );
    }
    Ok(())
}

/// The cost of a packet as the transit router's table grows, on one label and over all of them.
fn scale() -> Result<()> {
    let mut packet = Vec::new();
    etherparse::PacketBuilder::ipv4([10, 0, 0, 1], [10, 0, 3, 2], 64)
        .udp(9, SINK.1)
        .write(&mut packet, &SMALL)?;
    let build = |count: u32| {
        let (lab, planes) = switchback(Ending::Routed, false)?;
        let swap = Entry::from(Leg::to_neighbor(Label::new(LAST_LABEL)?, next_hop(&lab, 2, 3)?));
        for n in 0..count {
            planes[1].apply(&Change::Install(Key::Label(Label::new(1000 + n)?), swap.clone()))?;
        }
        anyhow::Ok((lab, planes, count, Cell::new(0)))
    };
    let tables = [10, 1000, 100_000].map(build).into_iter().collect::<Result<Vec<_>>>()?;
    let rates = |busy: u32| {
        medians(&tables, |(lab, planes, count, at)| {
            let to = next_hop(lab, 1, 2)?;
            packet_rate(lab, || {
                // Not in the order in which the entries lie in memory.
                at.set((at.get() + 7919) % busy.min(*count));
                let label = Label::new(1000 + at.get())?;
                Ok(planes[0].send(to, &Frame::control(&[label], 64, Payload::Ip(&packet)))?)
            })
        })
    };
    let (few, all) = (rates(10)?, rates(u32::MAX)?);
    println!(
        "\n| labels at the transit router | ns a packet, 10 labels busy | ratio | all busy | ratio |"
    );
    println!("|---|---|---|---|---|");
    for (n, (_, _, count, _)) in tables.iter().enumerate() {
        let cost = |rates: &[f64]| format!("{:.0} | {:.2}", 1e9 / rates[n], rates[0] / rates[n]);
        println!("| {count} | {} | {} |", cost(&few), cost(&all));
    }
    Ok(())
}

fn medians<T>(contenders: &[T], measure: impl Fn(&T) -> Result<f64>) -> Result<Vec<f64>> {
    let mut samples = vec![Vec::new(); contenders.len()];
    for _ in 0..ROUNDS {
        for (contender, samples) in contenders.iter().zip(&mut samples) {
            pause(Duration::from_millis(10))?;
            samples.push(measure(contender)?);
        }
    }
    let median =
        |mut samples: Vec<f64>| *samples.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1;
    Ok(samples.into_iter().map(median).collect())
}

/// Bytes a second.
fn tcp(lab: &Lab) -> Result<f64> {
    let listener = lab.node("h3")?.enter(|| TcpListener::bind((SINK.0, 0)))??;
    let target = listener.local_addr()?;
    let mut sender = lab.node("h1")?.enter(|| TcpStream::connect_timeout(&target, PATIENCE))??;
    let (mut receiver, _) = listener.accept()?;
    receiver.set_read_timeout(Some(PATIENCE))?;
    let start = Instant::now();
    thread::spawn(move || {
        let data = vec![0; 1 << 17];
        while start.elapsed() < TURN && sender.write_all(&data).is_ok() {}
    });
    let (mut buffer, mut total) = (vec![0; 1 << 17], 0);
    while let count @ 1.. = receiver.read(&mut buffer)? {
        total += count;
    }
    Ok(total as f64 / start.elapsed().as_secs_f64())
}

/// Packets a second that reach h3, where a socket that is never read takes them.
fn packet_rate(lab: &Lab, mut send: impl FnMut() -> Result<()>) -> Result<f64> {
    let h3 = lab.node("h3")?;
    let _sink = h3.enter(|| UdpSocket::bind(SINK))??;
    let arrived = || {
        let devices = h3.enter(|| fs::read_to_string("/proc/thread-self/net/dev"))??;
        let mut words = devices.split_whitespace().skip_while(|&word| word != "west:");
        anyhow::Ok(words.nth(2).context("h3 has no interface")?.parse::<f64>()?)
    };
    let (before, start) = (arrived()?, Instant::now());
    while start.elapsed() < TURN {
        (0..64).try_for_each(|_| send())?;
    }
    let elapsed = start.elapsed();
    Ok((arrived()? - before) / elapsed.as_secs_f64())
}
