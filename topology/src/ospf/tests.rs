//! The follower against a scripted ospfd, on a virtual clock.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use switchback_mpls::{Bandwidth, RouterId};

use super::reservations::tlv;
use super::*;
use crate::roll::{MOST_LINKS, NO_ROOM};
use crate::{Hop, TooManyLinks, Topology};

const ADDED: u8 = 12;
const REMOVED: u8 = 13;
const GIGABIT: Bandwidth = Bandwidth::from_bps(1_000_000_000);

/// Router `n` is 10.255.0.n, and has the address 10.0.`link`.n on each of its links. We are router 1.
fn address(link: u8, router: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, link, router)
}

fn id(router: u8) -> RouterId {
    RouterId(Ipv4Addr::new(10, 255, 0, router))
}

fn lsa(router: u8, name: [u8; 5], body: &[u8]) -> Vec<u8> {
    let length = (20 + body.len() as u16).to_be_bytes();
    [&[0, 1, 0][..], &name, &id(router).0.octets(), &[0; 6], &length, body].concat()
}

/// A router LSA with an adjacency of cost 7 on each of these links.
fn adjacencies(router: u8, links: &[u8]) -> Vec<u8> {
    let entry = |&link| [[0; 4], address(link, router).octets(), [1, 0, 0, 7]].concat();
    let body = [vec![0, 0, 0, links.len() as u8], links.iter().flat_map(entry).collect()];
    lsa(router, [1, 10, 255, 0, router], &body.concat())
}

fn te(router: u8, link: u8, more: &[Vec<u8>]) -> Vec<u8> {
    let rate = GIGABIT.bytes_per_second().to_be_bytes();
    let parts = [tlv(3, &address(link, router).octets()), tlv(7, &rate), more.concat()];
    let body = [tlv(1, &id(router).0.octets()), tlv(2, &parts.concat())];
    lsa(router, [10, 1, 0, 0, link], &body.concat())
}

fn point_to_point(router: u8, link: u8, neighbor: u8) -> Vec<u8> {
    let remote = tlv(4, &address(link, neighbor).octets());
    te(router, link, &[tlv(1, &[1]), tlv(2, &id(neighbor).0.octets()), remote])
}

struct Bench {
    now: Instant,
    follower: Follower,
    topology: Topology,
    /// The LSAs that the follower has asked to originate.
    originated: Vec<Vec<u8>>,
}

impl Bench {
    fn new() -> Self {
        let (now, follower) = (Instant::now(), Follower::new(Settings::default()));
        let mut bench =
            Self { now, follower, topology: Topology::default(), originated: Vec::new() };
        bench.follower.handle_connected(now);
        bench
    }

    /// Routers 1 and 2, joined by link 1.
    fn with_a_link() -> (Self, Hop) {
        let mut bench = Self::new();
        bench.advertise_the_link();
        let hop = bench.topology.hop_from(address(1, 1)).unwrap();
        (bench, hop)
    }

    fn advertise_the_link(&mut self) {
        let ends = [point_to_point(1, 1, 2), point_to_point(2, 1, 1)];
        self.notify(ADDED, &[&ends[..], &[adjacencies(1, &[1]), adjacencies(2, &[1])]].concat());
    }

    fn receive(&mut self, kind: u8, sequence: u8, body: &[u8]) -> Result<(), FollowerError> {
        let length = (body.len() as u16).to_be_bytes();
        let mut stream = BytesMut::new();
        for byte in [&[1, kind][..], &length, &[0, 0, 0, sequence], body].concat() {
            stream.extend([byte]);
            self.follower.handle_bytes(self.now, &mut stream)?;
        }
        Ok(())
    }

    /// Reports LSAs, and lets a second pass.
    fn notify(&mut self, kind: u8, lsas: &[Vec<u8>]) {
        for lsa in lsas {
            let is_own = u8::from(lsa.get(11) == Some(&1));
            self.receive(kind, 0, &[&[0; 8][..], &[is_own, 0, 0, 0], lsa].concat()).unwrap();
        }
        self.run(1);
    }

    fn run(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        while let Some(at) = self.follower.poll_timeout().filter(|&at| at <= end) {
            self.follower.handle_timeout(at);
        }
        self.now = end;
        self.follower.poll_topology().inspect(|new| self.topology.update(new));
        let requests = std::iter::from_fn(|| self.follower.poll_transmit()).filter(|it| it[1] == 5);
        let as_flooded = |it: Vec<u8>| lsa(1, it[19..24].try_into().unwrap(), &it[36..]);
        self.originated.extend(requests.map(as_flooded));
    }

    fn has_route(&self) -> bool {
        self.topology.shortest_path(id(1), id(2), |_| true).is_some()
    }

    fn reasons(&self) -> Vec<&str> {
        self.follower.status().unpaired.iter().map(|end| end.reason).collect()
    }

    fn reserve(&mut self, links: u8, left: u64) {
        let links = (0..links).map(|link| (address(link, 1), [Bandwidth::from_bps(left); 8]));
        self.follower.handle_unreserved(self.now, links.collect());
    }
}

#[test]
fn a_link_needs_both_ends_and_both_adjacencies() {
    let mut bench = Bench::new();
    bench.notify(ADDED, &[adjacencies(1, &[1]), adjacencies(2, &[])]);
    bench.notify(ADDED, &[point_to_point(1, 1, 2), point_to_point(2, 1, 1)]);
    assert_eq!(
        bench.reasons(),
        ["it has no OSPF adjacency", "the other end does not advertise it"]
    );
    assert!(!bench.has_route());
    bench.notify(ADDED, &[adjacencies(2, &[1])]);
    assert!(bench.has_route() && bench.reasons().is_empty());
}

#[test]
fn a_router_whose_router_lsa_never_comes_is_named_and_trusted() {
    let mut bench = Bench::new();
    bench.notify(ADDED, &[adjacencies(1, &[]), point_to_point(1, 1, 2), point_to_point(2, 1, 1)]);
    assert!(!bench.has_route());
    bench.notify(ADDED, &[adjacencies(1, &[1])]);
    assert!(bench.has_route());
    assert_eq!(bench.follower.status().unchecked, [id(2)]);
    bench.notify(ADDED, &[adjacencies(2, &[1])]);
    assert!(bench.follower.status().unchecked.is_empty());
}

#[test]
fn ends_pair_by_address_by_neighbour_or_by_designated_router() {
    let bare = |router, link, neighbor| te(router, link, &[tlv(2, &id(neighbor).0.octets())]);
    let shared =
        |router, link| te(router, link, &[tlv(1, &[2]), tlv(2, &address(link, 2).octets())]);
    let mut bench = Bench::new();
    bench.notify(ADDED, &[1, 2, 3].map(|router| adjacencies(router, &[1, 2, 3, 4, 5])));
    bench.notify(ADDED, &[point_to_point(1, 1, 2), point_to_point(2, 1, 1)]);
    bench.notify(ADDED, &[point_to_point(1, 2, 2), bare(2, 2, 1), bare(1, 3, 2), bare(2, 3, 1)]);
    bench.notify(ADDED, &[shared(1, 4), shared(2, 4), shared(1, 5), shared(2, 5), shared(3, 5)]);
    for link in 1..=4 {
        assert_eq!(bench.topology.peer_address(address(link, 1)), Some(address(link, 2)));
    }
    assert_eq!(bench.reasons(), ["more than two interfaces share it"; 3]);
}

#[test]
fn the_more_cautious_end_sets_a_links_attributes() {
    let (mut bench, hop) = Bench::with_a_link();
    assert_eq!(
        (bench.topology.cost(&[hop]), bench.topology.link(hop.link()).bandwidth),
        (7, GIGABIT)
    );
    let words = [(5, 20), (7, 1000f32.to_bits()), (9, 4), (16, 33), (27, 1500)];
    let mut more = words.map(|(kind, word)| tlv(kind, &word.to_be_bytes())).to_vec();
    more.push(tlv(4, &address(1, 1).octets()));
    bench.notify(ADDED, &[te(2, 1, &more)]);
    let link = bench.topology.link(hop.link());
    assert_eq!((link.metric, link.bandwidth.bps(), link.affinity), (20, 8000, 4));
    assert_eq!((&link.srlgs[..], link.delay.as_micros()), (&[crate::Srlg(33)][..], 1500));
}

#[test]
fn a_withdrawn_link_serves_for_the_hold_time_and_comes_back_as_itself() {
    let (mut bench, hop) = Bench::with_a_link();
    bench.notify(REMOVED, &[point_to_point(2, 1, 1)]);
    bench.run(59);
    assert!(bench.has_route());
    bench.run(1);
    assert!(!bench.has_route() && bench.topology.is_whole(&[hop]));
    bench.advertise_the_link();
    assert_eq!(bench.topology.shortest_path(id(1), id(2), |_| true), Some(vec![hop]));
}

#[test]
fn a_failed_link_is_held_until_a_hold_time_after_its_repair() {
    let (mut bench, hop) = Bench::with_a_link();
    bench.follower.handle_failures(bench.now, [address(1, 2)].into());
    bench.notify(ADDED, &[adjacencies(1, &[])]);
    bench.run(86_400);
    bench.follower.handle_failures(bench.now, [].into());
    bench.run(59);
    assert!(!bench.topology.is_withdrawn(hop.link()));
    bench.run(2);
    assert!(bench.topology.is_withdrawn(hop.link()));
}

#[test]
fn the_topology_outlasts_ospfd_and_waits_for_its_new_database() {
    let (mut bench, _) = Bench::with_a_link();
    bench.notify(REMOVED, &[point_to_point(2, 1, 1)]);
    bench.follower.handle_disconnected();
    bench.run(86_400);
    bench.follower.handle_connected(bench.now);
    bench.run(59);
    assert!(bench.has_route());
    bench.run(2);
    assert!(!bench.has_route());
}

#[test]
fn an_address_that_moves_to_a_new_link_leaves_the_old_one() {
    let (mut bench, hop) = Bench::with_a_link();
    bench.notify(ADDED, &[point_to_point(1, 1, 3), point_to_point(3, 1, 1), adjacencies(3, &[1])]);
    assert_eq!(bench.topology.peer_address(address(1, 1)), Some(address(1, 3)));
    assert_eq!((bench.topology.links().count(), bench.topology.is_up(hop.link())), (1, false));
}

#[test]
fn reservations_and_names_read_back_for_their_own_direction() {
    let (mut bench, hop) = Bench::with_a_link();
    let settings = Settings { name: Some("r1".into()), ..Settings::default() };
    bench.follower.set_settings(bench.now, settings);
    bench.reserve(45, 64_000);
    bench.receive(11, 0, &[10, 200, 0, 0, 0, 0, 0, 0]).unwrap();
    bench.run(1);
    let originated = bench.originated.clone();
    assert!(originated.len() == 3 && originated.iter().all(|lsa| lsa.len() < 1400));
    bench.notify(ADDED, &originated);
    assert_eq!(bench.topology.unreserved(hop, 7), Some(Bandwidth::from_bps(64_000)));
    assert_eq!(bench.topology.unreserved(hop.reverse(), 7), None);
    assert_eq!(bench.topology.find("r1"), Some(id(1)));

    let namesake = Reservations { name: Some("r1".into()), links: BTreeMap::new() };
    bench.notify(ADDED, &[lsa(2, [10, 200, 0, 0, 0], &namesake.encode()[0])]);
    assert_eq!(bench.topology.find("r1"), None);
}

#[test]
fn our_lsa_is_offered_until_it_is_held_and_never_within_five_seconds() {
    let mut bench = Bench::new();
    bench.reserve(1, 8000);
    bench.run(60);
    assert_eq!(bench.originated.len(), 0, "no neighbour is ready");
    bench.receive(11, 0, &[10, 200, 0, 0, 0, 0, 0, 0]).unwrap();
    for second in 1..=9 {
        bench.reserve(1, 8000 * second);
        bench.run(1);
    }
    bench.run(1);
    assert_eq!(bench.originated.len(), 3);
    let latest = [bench.originated[2].clone()];
    bench.notify(ADDED, &latest);
    bench.run(60);
    assert_eq!(bench.originated.len(), 3);
    bench.notify(REMOVED, &latest);
    assert_eq!(bench.originated[3..], latest);
}

#[test]
fn refusals_end_the_connection_and_unreadable_lsas_are_counted() {
    let (mut bench, _) = Bench::with_a_link();
    assert_eq!(bench.receive(10, 1, &[0xFB, 0, 0, 0]), Err(FollowerError::TypeInUse));
    let mut stream = BytesMut::from(&b"HTTP/1.1 400"[..]);
    assert_eq!(
        bench.follower.handle_bytes(bench.now, &mut stream),
        Err(FollowerError::Version(b'H'))
    );

    for whole in [point_to_point(2, 1, 1), adjacencies(2, &[1])] {
        let before = bench.follower.status().unreadable;
        let shorter: Vec<_> = (0..whole.len()).map(|length| whole[..length].to_vec()).collect();
        bench.notify(ADDED, &shorter);
        assert_eq!(bench.follower.status().unreadable - before, whole.len() as u64);
        for at in 0..whole.len() {
            bench.notify(
                ADDED,
                &[0, 3, 0xFF].map(|byte| [&whole[..at], &[byte], &whole[at + 1..]].concat()),
            );
        }
    }
}

#[test]
fn an_inherited_link_has_a_hold_time_in_which_ospf_may_confirm_it() {
    let (Bench { topology, .. }, hop) = Bench::with_a_link();
    for is_confirmed in [true, false] {
        let mut bench = Bench { topology: topology.clone(), ..Bench::new() };
        bench.follower.inherit(&topology);
        bench.notify(ADDED, &[point_to_point(1, 1, 2), adjacencies(1, &[1])]);
        bench.run(55);
        assert_eq!(bench.topology.hop_from(address(1, 1)), Some(hop));
        if is_confirmed {
            bench.advertise_the_link();
        }
        bench.run(10);
        assert_eq!(bench.topology.links().count(), usize::from(is_confirmed));
        assert_eq!(bench.has_route(), is_confirmed);
    }
}

#[test]
fn a_link_with_one_address_at_both_ends_or_too_many_risks_is_not_used() {
    let (mut bench, _) = Bench::with_a_link();
    for (groups, is_used) in [(256u32, true), (257, false)] {
        let groups = tlv(16, &Vec::from_iter((0..groups).flat_map(u32::to_be_bytes)));
        bench.notify(ADDED, &[te(2, 1, &[tlv(4, &address(1, 1).octets()), groups])]);
        assert_eq!(
            bench.reasons().contains(&"it is in more than 256 shared-risk groups"),
            !is_used
        );
    }

    let mut bench = Bench::new();
    let shared = [tlv(1, &[2]), tlv(2, &[9; 4]), tlv(3, &address(1, 1).octets())];
    let mut copied = adjacencies(1, &[1]);
    copied[11] = 2;
    bench.notify(ADDED, &[te(1, 1, &shared), te(2, 1, &shared), adjacencies(1, &[1]), copied]);
    assert_eq!(bench.reasons(), ["both its ends have the same address"; 2]);
}

#[test]
fn lsas_beyond_the_limit_are_counted_and_a_withdrawal_makes_room() {
    let (mut bench, _) = Bench::with_a_link();
    let mut tell = |kind, instance: u16| {
        let [high, low] = instance.to_be_bytes();
        // Each counts as 480,000 bytes.
        let large = lsa(3, [10, 1, 0, high, low], &tlv(99, &[0; 59_976]));
        let message = [&[1, kind][..], &60_012u16.to_be_bytes(), &[0; 16], &large].concat();
        bench.follower.handle_bytes(bench.now, &mut message[..].into()).unwrap();
        bench.follower.status().over_limit
    };
    assert_eq!((0..600).position(|instance| tell(ADDED, instance) > 0), Some(559));
    assert_eq!([tell(ADDED, 0), tell(REMOVED, 0), tell(ADDED, 600)], [1; 3]);
    bench.run(1);
    assert!(bench.has_route());
}

#[test]
fn only_the_links_most_recently_withdrawn_are_remembered() {
    let mut text =
        "node = [{ name = 'a', router-id = '1.0.0.1' }, { name = 'b', router-id = '1.0.0.2' }]"
            .to_owned();
    for link in 0..4100 {
        let [a, b] = [1, 2].map(|end| Ipv4Addr::from_bits(0x0A00_0000 + 4 * link + end));
        text += &format!(
            "\n[[link]]\na = {{ node = 'a', address = '{a}' }}\nb = {{ node = 'b', address = '{b}' }}"
        );
    }
    let mut bench = Bench::new();
    bench
        .follower
        .inherit(&Topology::from_document(&crate::document::Document::new("", text)).unwrap());
    bench.run(1);
    assert_eq!(bench.topology.links().count(), 4096);
}

#[test]
fn links_that_have_left_count_toward_the_limit_and_may_still_come_back() {
    let (Bench { topology: first, .. }, hop) = Bench::with_a_link();
    let mut crowd = Topology::default();
    for n in 2..MOST_LINKS as u32 {
        let mut link = first.link(hop.link()).clone();
        link.ends[0].address = Ipv4Addr::from_bits(n);
        crowd.add_link(link);
    }
    // All have left, and there is room for one more.
    let mut bench = Bench { topology: first.clone(), ..Bench::new() };
    bench.topology.update(&crowd);
    bench.topology.update(&Topology::default());
    bench.follower.inherit(&bench.topology);
    let ends = |link| [point_to_point(1, link, 2), point_to_point(2, link, 1)];
    let mut unburdened = Bench::new();
    unburdened.notify(ADDED, &ends(2));
    assert_eq!(bench.topology.check_update(&unburdened.topology), Ok(()));
    unburdened.notify(ADDED, &ends(3));
    assert_eq!(bench.topology.check_update(&unburdened.topology), Err(TooManyLinks));

    bench.notify(ADDED, &[ends(1), ends(2), ends(3)].concat());
    let found = [1, 2, 3].map(|link| bench.topology.hop_from(address(link, 1)));
    assert!(matches!(found, [Some(old), Some(_), None] if old == hop), "{found:?}");
    assert_eq!(bench.reasons(), [NO_ROOM; 2]);
    assert_eq!(bench.topology.check_update(&first), Ok(()));
}

#[test]
fn the_second_link_to_claim_an_address_is_listed_with_the_reason() {
    let (mut bench, _) = Bench::with_a_link();
    let mut rival = point_to_point(1, 1, 3);
    rival[7] = 9;
    bench.notify(ADDED, &[rival, point_to_point(3, 1, 1)]);
    assert_eq!(bench.reasons(), ["another link has one of its addresses"; 2]);
    assert_eq!((bench.follower.status().links, bench.topology.links().count()), (1, 1));
}

#[test]
fn ends_with_several_addresses_pair_in_whatever_order_those_are_listed() {
    let both = |router| [address(9, router).octets(), address(1, router).octets()].concat();
    let end = |router: u8, neighbor| {
        let link = [tlv(1, &[1]), tlv(3, &both(router)), tlv(4, &both(neighbor))];
        let body = [tlv(1, &id(router).0.octets()), tlv(2, &link.concat())];
        lsa(router, [10, 1, 0, 0, 1], &body.concat())
    };
    let mut bench = Bench::new();
    bench.notify(ADDED, &[adjacencies(1, &[1]), adjacencies(2, &[1]), end(1, 2), end(2, 1)]);
    assert_eq!(bench.topology.peer_address(address(1, 1)), Some(address(1, 2)));
}
