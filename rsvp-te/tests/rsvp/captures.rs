//! Other makers' routers, as recorded in the reference captures.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::time::Instant;

use ipnetwork::Ipv4Network;
use switchback_mpls::{Bandwidth, InterfaceId, Label, LabelPool, RouterId};
use switchback_rsvp_te::packet::{Class, Message, MessageType, Object, Problem, RouteHop, Style};
use switchback_rsvp_te::{Datagram, Event, Link, Settings, Speaker};

use crate::wire::tshark;

/// Every RSVP datagram of the captures; none if there are no captures to read.
static CAPTURED: LazyLock<Vec<Datagram>> = LazyLock::new(|| {
    let Some(root) = std::env::var_os("SWITCHBACK_REFERENCE_DATA") else { return Vec::new() };
    let folder = Path::new(&root).join("captures");
    let sources = std::fs::read_to_string(folder.join("SOURCES.tsv")).unwrap();
    let files = sources
        .lines()
        .filter(|line| line.contains("rsvp"))
        .filter_map(|line| line.split('\t').next());
    let merged = tempfile::NamedTempFile::new().unwrap();
    let status = Command::new("mergecap")
        .current_dir(&folder)
        .arg("-aw")
        .arg(merged.path())
        .args(files)
        .status();
    assert!(status.unwrap().success());
    let arguments =
        "--disable-protocol rsvp -Y ip.proto==46 -T fields -e ip.src -e ip.dst -e ip.ttl -e data";
    let text = tshark(merged.path(), &arguments.split(' ').collect::<Vec<_>>());
    let datagrams = text.lines().map(|line| {
        let fields: Vec<_> = line.split('\t').collect();
        Datagram {
            interface: InterfaceId(1),
            source: fields[0].parse().unwrap(),
            destination: fields[1].parse().unwrap(),
            ttl: fields[2].parse().unwrap(),
            payload: hex::decode(fields[3]).unwrap().into(),
        }
    });
    let datagrams: Vec<_> = datagrams.collect();
    assert!(datagrams.len() > 60);
    datagrams
});

fn captured(kind: Option<MessageType>) -> impl Iterator<Item = (&'static Datagram, Message)> {
    if CAPTURED.is_empty() {
        eprintln!("skipped: SWITCHBACK_REFERENCE_DATA is not set");
    }
    let decoded = CAPTURED
        .iter()
        .map(|datagram| (datagram, Message::decode_ignoring_checksum(&datagram.payload).unwrap()));
    decoded.filter(move |(_, message)| kind.is_none_or(|kind| message.kind == kind))
}

macro_rules! body {
    ($message:expr, $variant:ident) => {
        $message.objects.iter().find_map(|object| match object {
            Object::$variant(body) => Some(body.clone()),
            _ => None,
        })
    };
}

/// A router with a link, numbered from 1, for each pair of its own address and a neighbour's.
fn router(router_id: Ipv4Addr, links: &[(Ipv4Addr, Ipv4Addr)]) -> Speaker {
    let now = Instant::now();
    let mut speaker =
        Speaker::new(Settings::new(RouterId(router_id)), LabelPool::default(), 1, now);
    for (number, &(own, neighbor)) in (1..).zip(links) {
        let mut link = Link::new(InterfaceId(number), Ipv4Network::from(own), Bandwidth::MAX);
        link.neighbor = Some(neighbor);
        speaker.set_link(now, link);
    }
    speaker
}

/// The Paths of LSPs. The others, of plain Integrated Services, are checked to be refused.
fn paths() -> impl Iterator<Item = (&'static Datagram, Message)> {
    captured(Some(MessageType::PATH)).filter(|(datagram, path)| {
        if body!(path, Session).is_none() {
            let links = [(Ipv4Addr::new(192, 0, 2, 1), body!(path, Hop).unwrap().address)];
            let mut speaker = router(datagram.destination, &links);
            speaker.handle_datagram(Instant::now(), (*datagram).clone());
            let error = body!(answer(&mut speaker), ErrorSpec).unwrap();
            assert_eq!(error.problem, Problem::unknown_c_type(Class::SESSION, 1));
        }
        body!(path, Session).is_some()
    })
}

/// The one message that a speaker has to send.
fn answer(speaker: &mut Speaker) -> Message {
    let transmit = speaker.poll_transmit().unwrap();
    assert_eq!(speaker.poll_transmit(), None);
    Message::decode(&transmit.payload).unwrap()
}

/// DiffServ-aware TE is not implemented, and its class number demands this error.
fn is_refused_for_its_class_type(path: &Message, answer: &Message) -> bool {
    let has_class_type = path.object(Class(66)).is_some();
    let problem = body!(answer, ErrorSpec).map(|error| error.problem);
    assert_eq!(problem, has_class_type.then(|| Problem::unknown_class(Class(66), 1)));
    has_class_type
}

#[test]
fn every_message_encodes_back_to_its_bytes() {
    let mut wrong_checksums = 0;
    for (datagram, message) in captured(None) {
        let (ours, theirs) = (message.encode(), &datagram.payload);
        assert_eq!((&ours[..2], &ours[4..]), (&theirs[..2], &theirs[4..]), "{message:?}");
        assert_eq!(ours == theirs, Message::decode(theirs).is_ok());
        wrong_checksums += usize::from(ours != theirs);
    }
    // tcpdump's sample Hello was recorded with a wrong one.
    assert!(wrong_checksums <= 1);
}

#[test]
fn as_transit_we_pass_their_paths_on() {
    let mut heads = BTreeSet::new();
    for (datagram, path) in paths() {
        let (route, session) = (body!(path, ExplicitRoute).unwrap(), body!(path, Session).unwrap());
        let addresses: Vec<_> = route.iter().filter_map(RouteHop::address).collect();
        // Some heads list each router's outgoing address too, in the subnet of the next hop.
        let subnet = |index: usize| addresses.get(index).map(|address| address.to_bits() >> 8);
        let (own_out, next) = if subnet(1) == subnet(2) {
            (addresses[1], 2)
        } else {
            (Ipv4Addr::new(192, 0, 2, 1), 1)
        };
        let next_address =
            if route[next].loose { Ipv4Addr::new(192, 0, 2, 2) } else { addresses[next] };
        let links = [(addresses[0], body!(path, Hop).unwrap().address), (own_out, next_address)];
        let mut speaker = router(Ipv4Addr::new(192, 0, 2, 99), &links);
        speaker.handle_datagram(Instant::now(), datagram.clone());
        let mut expected = route[next..].to_vec();
        while let Some(event) = speaker.poll_event() {
            if let Event::RouteNeeded { lsp, toward } = event {
                assert_eq!(toward, session.destination);
                expected.insert(0, RouteHop::strict(next_address));
                speaker.route(Instant::now(), lsp, vec![RouteHop::strict(next_address)]);
            }
        }
        let onward = answer(&mut speaker);
        if is_refused_for_its_class_type(&path, &onward) {
            continue;
        }
        assert_eq!(body!(onward, ExplicitRoute), Some(expected));
        assert_eq!(body!(onward, Hop).unwrap().address, own_out);
        assert_eq!(body!(onward, Adspec).unwrap().hops, body!(path, Adspec).unwrap().hops + 1);
        let unchanged = |message: &Message| {
            let per_hop =
                [Class::RSVP_HOP, Class::TIME_VALUES, Class::EXPLICIT_ROUTE, Class::ADSPEC];
            message
                .objects
                .iter()
                .filter(|object| !per_hop.contains(&object.class()))
                .cloned()
                .collect::<Vec<_>>()
        };
        assert_eq!((onward.kind, unchanged(&onward)), (MessageType::PATH, unchanged(&path)));
        heads.insert(body!(path, SenderTemplate).unwrap().address);
    }
    assert!(CAPTURED.is_empty() || heads.len() >= 5, "{heads:?}");
}

#[test]
fn as_tail_we_answer_their_paths_as_their_own_tails_do() {
    let mut compared = 0;
    for (datagram, path) in paths() {
        let (hop, session) = (body!(path, Hop).unwrap(), body!(path, Session).unwrap());
        let own = body!(path, ExplicitRoute).unwrap()[0].address().unwrap();
        let mut speaker = router(session.destination, &[(own, hop.address)]);
        speaker.handle_datagram(Instant::now(), datagram.clone());
        let resv = answer(&mut speaker);
        if is_refused_for_its_class_type(&path, &resv) {
            continue;
        }
        let (sender, attribute) =
            (body!(path, SenderTemplate), body!(path, SessionAttribute).unwrap());
        assert_eq!(
            (resv.kind, body!(resv, Session), body!(resv, FilterSpec)),
            (MessageType::RESV, Some(session), sender)
        );
        assert_eq!(body!(resv, Hop).map(|hop| (hop.address, hop.handle)), Some((own, hop.handle)));
        assert_eq!(body!(resv, Flowspec).unwrap().rate, body!(path, SenderTspec).unwrap().rate);
        assert_eq!(body!(resv, Style) == Some(Style::SHARED_EXPLICIT), attribute.flags & 4 != 0);
        assert_eq!(body!(resv, Label), Some(Label::FIRST_UNRESERVED));
        assert_eq!(body!(resv, RecordRoute).is_some(), attribute.flags & 2 != 0);

        let same_lsp = |theirs: &Message| {
            (body!(theirs, Session), body!(theirs, FilterSpec)) == (Some(session), sender)
        };
        if let Some((_, theirs)) =
            captured(Some(MessageType::RESV)).find(|(_, theirs)| same_lsp(theirs))
        {
            let flow = |resv: &Message| {
                body!(resv, Flowspec).map(|flow| (flow.service, flow.rate, flow.burst))
            };
            assert_eq!((body!(resv, Style), flow(&resv)), (body!(theirs, Style), flow(&theirs)));
            compared += 1;
        }
    }
    assert!(CAPTURED.is_empty() || compared > 10);
}

#[test]
fn we_answer_their_hello() {
    for (datagram, hello) in captured(Some(MessageType::HELLO)) {
        let Some(request) = body!(hello, HelloRequest) else { continue };
        let mut speaker =
            router(Ipv4Addr::new(192, 0, 2, 99), &[(datagram.destination, datagram.source)]);
        speaker.handle_datagram(
            Instant::now(),
            Datagram { payload: hello.encode(), ..datagram.clone() },
        );
        let ack = body!(answer(&mut speaker), HelloAck).unwrap();
        assert_eq!(ack.destination_instance, request.source_instance);
    }
}
