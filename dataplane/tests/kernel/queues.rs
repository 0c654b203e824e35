//! The priority that a class gives a packet, seen at a queue that is served by priority.

use std::net::UdpSocket;

use socket2::SockRef;
use switchback_dataplane::Queue;
use switchback_mpls::forwarder::Probe;
use switchback_mpls::{Frame, Payload};

use super::*;

const BEST_EFFORT: u32 = 0;
const EXPEDITED: u32 = 46;
const CS7: u32 = 56;
/// Enough packets of 1,000 octets to keep the link busy for a minute.
const FLOOD: usize = 750;

/// Slows a link to 100 kbit/s under HTB, where class `1:n+1` takes the packets of priority `n`, and
/// the highest is served first. HTB needs a classifier to see a priority.
fn slow_down(ring: &Ring, router: &str, device: &str) -> Result<()> {
    let classifier = ring.lab.folder().join("classifier");
    std::fs::write(
        &classifier,
        r#"__attribute__((section("classifier"))) int by_priority(unsigned *skb) {
               return 0x10001 + skb[8];
           }"#,
    )?;
    let classifier = classifier.display();
    let script = format!(
        "clang -target bpf -O2 -x c -c {classifier} -o {classifier}.o
         tc qdisc add dev {device} root handle 1: htb
         tc class add dev {device} parent 1: classid 1:ff htb rate 100kbit quantum 1500
         for n in 0 1 2 3 4 5 6 7; do
             tc class add dev {device} parent 1:ff classid 1:$((n + 1)) \
                 htb rate 8bit burst 1 ceil 100kbit quantum 1500 prio $((7 - n))
         done
         tc filter add dev {device} parent 1: bpf object-file {classifier}.o"
    );
    ring.lab.node(router)?.shell(&script).map(drop)
}

/// How many packets of a priority have been sent, and how many wait.
fn sent_and_waiting(ring: &Ring, router: &str, device: &str, priority: u8) -> Result<[u64; 2]> {
    let show = format!("tc -s class show dev {device} classid 1:{}", priority + 1);
    let text = ring.lab.node(router)?.shell(&show)?;
    let words: Vec<_> = text.split_whitespace().collect();
    let after = |word, skip: usize| {
        let at = words.iter().position(|&it| it == word).with_context(|| text.clone())?;
        anyhow::Ok(words[at + skip].trim_end_matches('p').parse::<u64>()?)
    };
    Ok([after("Sent", 3)?, after("backlog", 2)?])
}

/// A socket holds only so much that is still queued, so each packet has its own.
fn send(ring: &Ring, dscp: u32, count: usize) -> Result<()> {
    ring.lab.node("h1")?.enter(|| {
        for _ in 0..count {
            let socket = UdpSocket::bind("0.0.0.0:0")?;
            SockRef::from(&socket).set_tos_v4(dscp << 2)?;
            socket.send_to(&[0; 1000], (H3[0], 9))?;
        }
        Ok(())
    })?
}

#[test]
fn a_higher_class_overtakes_at_the_head_in_transit_and_after_the_tail() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    for (router, device) in [("r1", "eth1"), ("r2", "eth2"), ("r3", "eth3")] {
        slow_down(&ring, router, device)?;
        send(&ring, BEST_EFFORT, FLOOD)?;
        send(&ring, EXPEDITED, 5)?;
        let class = |priority| sent_and_waiting(&ring, router, device, priority);
        wait_until("the expedited packets", || Ok(class(5)? == [5, 0]))?;
        assert!(class(0)?[1] > 0, "at {router} they waited for the flood");
        ring.lab.node(router)?.shell(&format!("tc qdisc delete dev {device} root"))?;
    }
    Ok(())
}

#[test]
fn oam_and_control_overtake_data_of_the_highest_class() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    let mut probes = ring.plane("r3").punts(Queue::Oam)?;
    let r2 = ring.lab.node("r2")?;
    slow_down(&ring, "r2", "eth2")?;
    send(&ring, CS7, FLOOD)?;
    let class = |priority| sent_and_waiting(&ring, "r2", "eth2", priority);
    let mut overtakes = |what: &str, send: &dyn Fn() -> Result<()>, is_probe: bool| {
        let before = class(7)?[0];
        send()?;
        wait_until(
            what,
            || Ok(class(7)?[0] > before && (!is_probe || probes.receive().is_some())),
        )?;
        ensure!(class(6)?[1] > 0, "{what} waited for the flood");
        Ok(())
    };

    let payload = Payload::Oam(&[1; 44]);
    let probe = Probe { key: prefix(TO_H3[0]), branch: None, ttl: 255, payload };
    overtakes("a probe in transit", &|| Ok(ring.plane("r1").probe(&probe)?), true)?;

    let (r3, frame) = (ring.next_hop("r2", "r3")?, Frame::control(&[label(200)], 255, payload));
    overtakes("a frame to a neighbour", &|| Ok(ring.plane("r2").send(r3, &frame)?), true)?;

    // As LDP's, RSVP's and an IGP's sockets send.
    let socket = r2.enter(|| UdpSocket::bind("0.0.0.0:0"))??;
    SockRef::from(&socket).set_tos_v4(48 << 2)?;
    overtakes(
        "the router's own CS6",
        &|| Ok(socket.send_to(b"hello", (r3.address, 9)).map(drop)?),
        false,
    )
}
