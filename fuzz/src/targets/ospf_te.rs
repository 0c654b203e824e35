//! Any LSAs, and any bytes from ospfd's API, make a sound topology.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use switchback_decode::Protocol;
use switchback_mpls::Bandwidth;
use switchback_topology::Topology;
use switchback_topology::ospf::{Follower, Lsa, Settings};

use super::{length, topology};
use crate::Reference;
use crate::script::{self, Step};

const LSA: u8 = 0;
const WAIT: u8 = 1;
const RAW: u8 = 2;
const RECONNECT: u8 = 3;
const FAIL: u8 = 4;
const RESERVE: u8 = 5;

const SETTLE: Duration = Duration::from_millis(200);

pub(super) fn run(input: &[u8]) -> bool {
    let (update, steps) = script::steps(input);
    for lsa in Lsa::in_update(update.0).into_iter().flat_map(|(_, lsas)| lsas.flatten()) {
        assert_eq!(Lsa::split(&mut lsa.bytes()), Ok(lsa));
        _ = lsa.has_valid_checksum();
    }

    let (mut now, mut follower) = (Instant::now(), Follower::new(Settings::default()));
    let (mut stream, mut network) = (BytesMut::new(), Topology::default());
    follower.handle_connected(now);
    for mut step in steps.chain([Step(&[WAIT, script::code_of(SETTLE)])]) {
        let (what, mut time) = (step.byte(), Duration::ZERO);
        match what {
            WAIT => time = step.duration(),
            RAW => stream.extend(step.0),
            FAIL => follower.handle_failures(now, [step.address()].into()),
            RESERVE => {
                let left = [Bandwidth::from_bps(u64::from(step.byte()) << 20); 8];
                follower.handle_unreserved(now, BTreeMap::from([(step.address(), left)]));
            }
            RECONNECT => {}
            _ => stream.extend(notification(&mut step)),
        }
        if follower.handle_bytes(now, &mut stream).is_err() || what == RECONNECT {
            stream.clear();
            follower.handle_disconnected();
            follower.handle_connected(now);
        }
        assert!(stream.len() < 8 + 0x1_0000, "more than a message waits");
        script::wait(&mut now, time, |now| {
            follower.handle_timeout(now);
            while let Some(request) = follower.poll_transmit() {
                assert_eq!(request[2..4], length(request.len() - 8));
            }
            if let Some(new) = follower.poll_topology() {
                network.update(&new);
                topology::check(&network);
                assert_eq!(network.links().count(), new.links().count());
            }
            follower.poll_timeout()
        });
    }
    network.links().next().is_some()
}

/// The API's word of an LSA, whose length is made to fit.
fn notification(step: &mut Step<'_>) -> Vec<u8> {
    let [is_removal, is_own, area, ..] = step.flags().map(u8::from);
    let (header, body) = step.0.split_first_chunk().unwrap_or((&[0; 20], &[]));
    let place = [0, 0, 0, 0, 0, 0, 0, area, is_own, 0, 0, 0];
    let (whole, own) = (length(32 + body.len()), length(20 + body.len()));
    [&[1, 12 + is_removal][..], &whole, &[0; 4], &place, &header[..18], &own, body].concat()
}

fn tlv(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut tlv = [&kind.to_be_bytes(), &length(value.len()), value].concat();
    tlv.resize(tlv.len().next_multiple_of(4), 0);
    tlv
}

/// The router LSA, the TE LSA and the reservations of a router with one link, to the other.
pub(super) fn lsas(router: u8, other: u8) -> [Vec<u8>; 3] {
    let (id, address) = (|router| [10, 255, 0, router], |router| [10, 0, 12, router]);
    let lsa = |name: [u8; 5], body: &[u8]| {
        [&[0, 1, 0][..], &name, &id(router), &[0; 6], &length(20 + body.len()), body].concat()
    };
    let rate = 1e8f32.to_be_bytes();
    let reserved = [tlv(3, &address(router)), tlv(8, &rate.repeat(8))].concat();
    let words =
        [(2, id(other)), (4, address(other)), (5, [0, 0, 0, 9]), (7, rate), (16, [0, 0, 0, 7])];
    let link =
        [tlv(1, &[1]), words.map(|(kind, word)| tlv(kind, &word)).concat(), reserved.clone()];
    [
        lsa(
            [1, 10, 255, 0, router],
            &[[0, 0, 0, 1], id(other), address(router), [1, 0, 0, 7]].concat(),
        ),
        lsa([10, 1, 0, 0, 1], &[tlv(1, &id(router)), tlv(2, &link.concat())].concat()),
        lsa([10, 200, 0, 0, 0], &[tlv(32768, &[b'r', b'0' + router]), tlv(2, &reserved)].concat()),
    ]
}

/// A Link State Update of one LSA.
pub(super) fn update(lsa: &[u8]) -> Vec<u8> {
    [&[2, 4][..], &length(28 + lsa.len()), &[0; 23], &[1], lsa].concat()
}

pub(super) fn seeds(reference: &Reference) -> Vec<Vec<u8>> {
    let told = |flags, lsa: &[u8]| [&[LSA, flags], lsa].concat();
    let (ours, theirs) = (lsas(1, 2), lsas(2, 1));
    let mut opening = vec![update(&ours[1])];
    opening
        .extend(ours.iter().map(|lsa| told(2, lsa)).chain(theirs.iter().map(|lsa| told(0, lsa))));
    opening.push(vec![WAIT, script::code_of(SETTLE)]);
    let address = Ipv4Addr::new(10, 0, 12, 1).octets();
    let ready = vec![RAW, 1, 11, 0, 8, 0, 0, 0, 0, 10, 200, 0, 0, 0, 0, 0, 0];
    let own = [
        vec![told(1, &theirs[1]), vec![WAIT, 0xFF], told(0, &theirs[1])],
        vec![[&[FAIL], &address[..]].concat(), vec![RECONNECT], vec![WAIT, 0xFF]],
        vec![ready, [&[RESERVE, 9], &address[..]].concat(), vec![WAIT, 0xD0]],
        vec![vec![RAW, 1, 10, 0, 4, 0, 0, 0, 1, 0, 0, 0, 0]],
        lsas(3, 1).iter().chain(&lsas(1, 3)).map(|lsa| told(0, lsa)).collect(),
    ];
    let foreign = reference.messages(Protocol::OspfTe).map(|lsa| vec![told(0, &lsa)]);
    own.into_iter()
        .chain(foreign)
        .map(|steps| script::join(&[opening.clone(), steps].concat()))
        .collect()
}
