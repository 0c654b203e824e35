//! What OAM and signalling send through the data plane, and get from it.

use std::io::Read;
use std::time::Instant;

use etherparse::{IpNumber, Ipv4Header, PacketBuilder};
use socket2::{Domain, Socket, Type};
use switchback_dataplane::{Punts, Queue, misdirect};
use switchback_mpls::forwarder::{Probe, Punt, PuntReason};
use switchback_mpls::{Frame, Payload};

use super::*;

const CV: [u8; 44] = [1; 44];

fn next(punts: &mut Punts) -> Result<(PuntReason, Vec<u32>, Punt)> {
    let mut received = None;
    wait_until("a punt", || {
        received = punts.receive();
        Ok(received.is_some())
    })?;
    let (punt, at) = received.unwrap();
    ensure!(at <= Instant::now() && at.elapsed() < Duration::from_secs(30));
    Ok((punt.reason, punt.stack.iter().map(|shim| shim.label.value()).collect(), punt))
}

fn echo_request() -> Result<Vec<u8>> {
    let mut request = Vec::new();
    PacketBuilder::ipv4([10, 255, 0, 1], [127, 0, 0, 1], 1)
        .udp(3503, 3503)
        .write(&mut request, &[0; 32])?;
    Ok(request)
}

fn probe(ring: &Ring, ttl: u8, payload: Payload<'_>) -> Result<()> {
    Ok(ring.plane("r1").probe(&Probe { key: prefix(TO_H3[0]), branch: None, ttl, payload })?)
}

#[test]
fn a_probe_is_punted_where_its_lsp_its_ttl_or_its_entries_end() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    let (mut r2, mut r3) =
        (ring.plane("r2").punts(Queue::Oam)?, ring.plane("r3").punts(Queue::Oam)?);

    probe(&ring, 255, Payload::Oam(&CV))?;
    let (reason, labels, punt) = next(&mut r3)?;
    assert_eq!((reason, labels, &punt.payload[..]), (PuntReason::Oam, vec![200, 14], &CV[..]));
    assert_eq!(
        (punt.interface, punt.stack[0].ttl),
        (Some(ring.next_hop("r3", "r2")?.interface), 254)
    );

    probe(&ring, 1, Payload::Oam(&CV))?;
    assert!(matches!(next(&mut r2)?, (PuntReason::TtlExpired, labels, _) if labels == [100, 14]));

    let corrupt = |to| ring.lab.node("r2")?.enter(|| Ok(misdirect(incoming(100), label(to))?))?;
    assert_eq!(anyhow::Result::<_>::unwrap(corrupt(999)), label(200));
    probe(&ring, 255, Payload::Oam(&CV))?;
    assert!(matches!(next(&mut r3)?, (PuntReason::NoEntry, labels, _) if labels == [999, 14]));

    corrupt(3)?;
    probe(&ring, 255, Payload::Oam(&CV))?;
    assert!(matches!(next(&mut r3)?, (PuntReason::Oam, labels, _) if labels == [14]));
    Ok(())
}

#[test]
fn a_suppressed_label_passes_probes_and_no_traffic() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    let mut punts = ring.plane("r3").punts(Queue::Oam)?;
    ring.plane("r2").apply(&Change::Suppress(incoming(100), true))?;
    assert!(!ring.pings("h1", H3[0])?);
    assert_eq!(ring.drops("r2", DropReason::Suppressed)?, 1);
    probe(&ring, 255, Payload::Oam(&CV))?;
    assert_eq!(next(&mut punts)?.0, PuntReason::Oam);
    ring.plane("r2").apply(&Change::Suppress(incoming(100), false))?;
    ring.wait_for_pings()
}

#[test]
fn a_blocked_label_passes_only_the_probes_that_start_or_end_there() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    let (mut r2, mut r3) =
        (ring.plane("r2").punts(Queue::Oam)?, ring.plane("r3").punts(Queue::Oam)?);
    ring.plane("r2").apply(&Change::Block(incoming(100), true))?;
    ring.plane("r3").apply(&Change::Block(incoming(200), true))?;
    probe(&ring, 255, Payload::Oam(&CV))?;
    probe(&ring, 1, Payload::Oam(&CV))?;
    assert_eq!(next(&mut r2)?.0, PuntReason::TtlExpired);
    assert_eq!(ring.drops("r2", DropReason::Suppressed)?, 1);
    let own = Probe { key: incoming(100), branch: None, ttl: 9, payload: Payload::Oam(&CV) };
    ring.plane("r2").probe(&own)?;
    assert_eq!(next(&mut r3)?.2.stack[0].ttl, 9);
    ring.plane("r2").apply(&Change::Block(incoming(100), false))?;
    ring.plane("r3").apply(&Change::Block(incoming(200), false))?;
    ring.wait_for_pings()
}

#[test]
fn an_lsp_ping_is_punted_at_the_egress_with_or_without_a_label() -> Result<()> {
    let request = echo_request()?;
    for (last, stack) in [(200, &[200][..]), (3, &[])] {
        let ring = Ring::with_lsps(last)?;
        let mut punts = ring.plane("r3").punts(Queue::Echo)?;
        probe(&ring, 255, Payload::Ip(&request))?;
        let (reason, labels, punt) = next(&mut punts)?;
        assert_eq!((reason, &labels[..], &punt.payload), (PuntReason::Echo, stack, &request));
    }
    Ok(())
}

#[test]
fn a_flood_of_pings_is_cut_short_and_leaves_oam_its_queue() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    let request = echo_request()?;
    (0..500).try_for_each(|_| probe(&ring, 255, Payload::Ip(&request)))?;
    wait_until("the excess to be dropped", || Ok(ring.drops("r3", DropReason::PuntLimit)? > 400))?;
    probe(&ring, 255, Payload::Oam(&CV))?;
    assert_eq!(next(&mut ring.plane("r3").punts(Queue::Oam)?)?.0, PuntReason::Oam);
    Ok(())
}

#[test]
fn rsvp_sent_under_a_label_reaches_the_raw_socket_where_the_lsp_ends() -> Result<()> {
    let ring = Ring::with_lsps(200)?;
    let rsvp = || Socket::new(Domain::IPV4, Type::RAW, Some(46.into()));
    let mut socket = ring.lab.node("r3")?.enter(rsvp)??;
    socket.set_read_timeout(Some(Duration::from_secs(20)))?;
    let mut header = Ipv4Header::new(8, 255, IpNumber::RSVP, [10, 255, 0, 1], [10, 255, 0, 3])?;
    header.header_checksum = header.calc_header_checksum();
    let packet = [&header.to_bytes()[..], b"PathPath"].concat();

    let frame = Frame::control(&[label(100)], 255, Payload::Ip(&packet));
    ring.plane("r1").send(ring.next_hop("r1", "r2")?, &frame)?;
    let mut received = [0; 28];
    socket.read_exact(&mut received)?;
    assert_eq!(&received[20..], b"PathPath");
    Ok(())
}
