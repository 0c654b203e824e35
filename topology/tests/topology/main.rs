//! The topology file and path search, through the public API.
#![allow(clippy::unwrap_used)]

mod disjoint;
mod import;

use switchback_topology::document::Document;
use switchback_topology::{Affinities, Topology};

const TRIANGLE: &str = r#"
[[node]]
name = "a"
router-id = "10.255.0.1"
[[node]]
name = "b"
router-id = "10.255.0.2"
[[node]]
name = "c"
router-id = "10.255.0.3"
[[link]]
a = { node = "a", address = "10.0.1.1" }
b = { node = "b", address = "10.0.1.2" }
delay = "1.5ms"
[[link]]
a = { node = "b", address = "10.0.2.1" }
b = { node = "c", address = "10.0.2.2" }
affinity = 0b10
[[link]]
a = { node = "a", address = "10.0.3.1" }
b = { node = "c", address = "10.0.3.2" }
metric = 25
"#;

fn parse(text: &str) -> Result<Topology, String> {
    Topology::from_document(&Document::new("t.toml", text)).map_err(|error| error.to_string())
}

fn a_to_c(topology: &Topology, affinities: Affinities) -> Option<String> {
    let usable =
        |hop: switchback_topology::Hop| affinities.admit(topology.link(hop.link()).affinity);
    let route = topology.shortest_path(topology.find("a")?, topology.find("c")?, usable)?;
    Some(topology.routers(&route).map(|router| topology.name(router)).collect())
}

#[test]
fn search_takes_the_least_metric_among_usable_links() {
    let mut topology = parse(TRIANGLE).unwrap();
    let any = Affinities::default();
    assert_eq!(a_to_c(&topology, any).unwrap(), "abc");
    assert_eq!(a_to_c(&topology, Affinities { exclude_any: 2, ..any }).unwrap(), "ac");
    assert_eq!(a_to_c(&topology, Affinities { include_all: 2, ..any }), None);
    let hop = topology.hop_from("10.0.1.2".parse().unwrap()).unwrap();
    assert_eq!(topology.delay(&[hop]).as_micros(), 1500);
    topology.set_up(hop.link(), false);
    assert_eq!(a_to_c(&topology, any).unwrap(), "ac");
}

#[test]
fn an_update_keeps_the_state_of_links_that_stay_and_retires_the_rest() {
    let mut topology = parse(TRIANGLE).unwrap();
    let link = |topology: &Topology, address: &str| {
        topology.hop_from(address.parse().unwrap()).unwrap().link()
    };
    let (kept, readdressed) = (link(&topology, "10.0.1.1"), link(&topology, "10.0.3.1"));
    topology.set_up(kept, false);
    topology.update(&parse(&TRIANGLE.replace("10.0.3.", "10.0.4.")).unwrap());
    assert_eq!(link(&topology, "10.0.1.1"), kept);
    assert!(!topology.is_up(kept) && !topology.is_up(readdressed));
    assert_eq!(topology.links().count(), 3);
    assert_eq!(a_to_c(&topology, Affinities::default()).unwrap(), "ac");
}

#[test]
fn a_clone_shares_nothing_that_changes() {
    let original = parse(TRIANGLE).unwrap();
    let (mut cut, mut updated) = (original.clone(), original.clone());
    cut.set_up(cut.hop_from("10.0.1.1".parse().unwrap()).unwrap().link(), false);
    cut.update(&original);
    updated.update(&parse(&TRIANGLE.replace("metric = 25", "metric = 1")).unwrap());
    let routes = [original, cut, updated].map(|it| a_to_c(&it, Affinities::default()).unwrap());
    assert_eq!(routes, ["abc", "ac", "ac"]);
}

#[test]
fn a_tie_goes_to_fewer_hops_and_then_to_the_earlier_link() {
    let twin = "[[link]]\na = { node = 'c', address = '10.0.4.2' }\nb = { node = 'a', address = '10.0.4.1' }";
    let topology =
        parse(&format!("{TRIANGLE}{twin}\nmetric = 25").replace("= 25", "= 20")).unwrap();
    let [a, c] = ["a", "c"].map(|name| topology.find(name).unwrap());
    let tree = topology.shortest_paths(a, |_| true);
    let first = topology.hop_from("10.0.3.1".parse().unwrap()).unwrap();
    assert_eq!((tree.route_to(c), tree.first_hop(c)), (Some(vec![first]), Some(first)));
    assert_eq!((tree.route_to(a), tree.first_hop(a)), (Some(Vec::new()), None));
    assert!(!topology.shortest_paths(a, |_| false).reaches(c));
}

#[test]
fn errors_name_the_line_the_key_and_what_was_expected() {
    for (from, to, expected) in [
        (
            "node = \"c\", address = \"10.0.3.2\"",
            "node = \"d\", address = \"10.0.3.2\"",
            "t.toml:21: link[2].b.node: expected the name of a [[node]], found \"d\"",
        ),
        ("10.0.2.2", "10.0.1.1", "t.toml:17: link[1].b.address: 10.0.1.1 is used twice"),
        (
            "\"1.5ms\"",
            "1.5",
            "t.toml:14: link[0].delay: invalid type: floating point `1.5`, expected a duration",
        ),
        ("metric", "cost", "t.toml:22: link[2].cost: unknown field `cost`, expected one of"),
    ] {
        let error = parse(&TRIANGLE.replace(from, to)).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn files_saved_on_windows_load_and_a_legacy_code_page_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let load = |bytes: Vec<u8>| {
        std::fs::write(file.path(), bytes).unwrap();
        Topology::load(file.path()).map(|topology| topology.links().count())
    };
    let text = format!("\u{feff}{}", TRIANGLE.replace('\n', "\r\n"));
    assert_eq!(load(text.clone().into_bytes()), Ok(3));
    assert_eq!(load(text.encode_utf16().flat_map(u16::to_le_bytes).collect()), Ok(3));
    let error = load(b"\n# caf\xe9\n".to_vec()).unwrap_err();
    assert_eq!(
        (error.line, error.message.as_str()),
        (Some(2), "is not UTF-8 text: save it as UTF-8")
    );
}

#[test]
fn a_link_that_leaves_and_comes_back_is_the_same_link() {
    let mut topology = parse(TRIANGLE).unwrap();
    let hop = |topology: &Topology| topology.hop_from("10.0.3.1".parse().unwrap());
    let before = hop(&topology).unwrap();
    topology.update(&parse(&TRIANGLE.replace("10.0.3.", "10.0.4.")).unwrap());
    assert_eq!(hop(&topology), None);
    topology.update(&parse(TRIANGLE).unwrap());
    assert_eq!(hop(&topology), Some(before));
    assert!(topology.is_whole(&[before]));
}

#[test]
fn an_address_that_moves_to_and_fro_makes_no_more_than_two_links() {
    let moved = TRIANGLE.replace("10.0.3.2", "10.0.3.3");
    let mut topology = Topology::default();
    let hops = [TRIANGLE, &moved, TRIANGLE, &moved].map(|text| {
        topology.update(&parse(text).unwrap());
        topology.hop_from("10.0.3.1".parse().unwrap()).unwrap()
    });
    assert!(hops[0] != hops[1] && hops[..2] == hops[2..], "{hops:?}");
}

#[test]
fn a_file_without_end_is_refused() {
    let error = Topology::load("/dev/zero".as_ref()).unwrap_err();
    assert_eq!(error.to_string(), "/dev/zero: is larger than 256 MiB");
}

#[test]
fn an_unnumbered_link_is_known_by_its_identifiers_and_carries_routes() {
    let half = TRIANGLE.replace("address = \"10.0.1.1\"", "interface-id = 7");
    let text = half.replace("address = \"10.0.1.2\"", "interface-id = 7");
    let mut topology = parse(TRIANGLE).unwrap();
    topology.update(&parse(&text).unwrap());
    let [a, b] = ["a", "b"].map(|name| topology.find(name).unwrap());
    let hop = topology.unnumbered_hop(a, 7).unwrap();
    assert_eq!((topology.interface_id(hop), topology.neighbor_address(hop)), (Some(7), b.0));
    assert_eq!([7, 8].map(|id| topology.unnumbered_hop(b, id)), [Some(hop.reverse()), None]);
    assert_eq!(a_to_c(&topology, Affinities::default()).unwrap(), "abc");

    let twice = text.replace("address = \"10.0.2.1\"", "interface-id = 7");
    for (text, expected) in [
        (half, "link[0].b: expected an `address` at both ends"),
        (twice, "link[1].a.interface-id: 7 is zero or clashes"),
    ] {
        let error = parse(&text).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}
