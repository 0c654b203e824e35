//! Networks and demands in every format, clean and as people save them.

use std::path::Path;
use std::time::Duration;

use switchback_topology::document::{Document, FileError};
use switchback_topology::import::{Network, UNLIMITED};
use switchback_topology::{Link, Srlg};

const JSON: &str = include_str!("samples/ring.json");
const GRAPHML: &str = include_str!("samples/ring.graphml");
const SNDLIB: &str = include_str!("samples/ring.txt");
const CSV: &str = include_str!("samples/ring.csv");

fn read(text: &str) -> Result<Network, FileError> {
    Network::from_document(&Document::new("net", text))
}

fn load(bytes: &[u8]) -> Result<Network, FileError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Network::load(file.path())
}

fn with_table(table: &str) -> Result<Network, FileError> {
    let mut network = read(GRAPHML).unwrap();
    network.read_demands(&Document::new("demands", table)).map(|()| network)
}

fn links(network: &Network) -> Vec<&Link> {
    network.topology.links().map(|(_, link)| link).collect()
}

#[test]
fn every_format_gives_the_same_network() {
    let json = read(JSON).unwrap();
    for other in [GRAPHML, SNDLIB, &json.topology_file()] {
        assert_eq!(read(other).unwrap().topology_file(), json.topology_file());
    }
    assert_eq!(read(SNDLIB).unwrap().demands, json.demands);
    assert_eq!(with_table(CSV).unwrap().demands, json.demands);
    assert_eq!(
        (&*json.demands[0].name, json.demands[0].bandwidth.bps()),
        ("Zürich-Genève", 12_500_000)
    );
    // Zürich to Basel is 74.5 km as the crow flies.
    assert_eq!(links(&json)[0].delay.as_micros(), 372);
    assert_eq!(links(&json)[2].bandwidth, UNLIMITED);
}

#[test]
fn encodings_and_line_ends_change_nothing() {
    for text in [JSON, GRAPHML, SNDLIB] {
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [windows.as_bytes(), &utf16, text.replace('\n', "\r").as_bytes()] {
            assert_eq!(load(bytes).unwrap().topology_file(), read(text).unwrap().topology_file());
        }
    }
    let latin1 = |text: &str| text.chars().map(|c| c as u8).collect::<Vec<_>>();
    let declared = load(&latin1(&GRAPHML.replace("utf-8", "ISO-8859-1"))).unwrap();
    assert!(declared.topology.find("Zürich").is_some());
    assert!(load(&latin1(JSON)).unwrap_err().to_string().contains(":5: is not UTF-8"));
}

#[test]
fn tables_are_read_as_spreadsheets_save_them() {
    for table in [
        "Traffic, March\r\n\r\nSource;Target;Demand\r\nZürich;Genève;12,5\r\nZürich;Lugano;1.500\r\n;;\r\nBasel;Lugano;40\r\n",
        "Zürich\tGenève\t12.5M\nzürich\tLugano\t1.5 Gbit/s\nBasel\tLugano\t40",
        "from,to,bw\nZu\u{308}rich,Genève,12.5\nZürich,Lugano,\"1,500\"\nBasel,Lugano,40\nTotal,,1552.5",
        "from,to,bandwidth\n,,[Gbit/s]\nZürich,Genève,0.0125\nZürich,Lugano,1.5\nBasel,Lugano,0.04",
        "n0,n2,12.5\nn0,Lugano,1500\nn1,n3,40",
        "March\n;Zürich;Genève;Lugano;Total\nZürich;-;12,5;1500;1512,5\nBasel;;;40;40\nTotal;0;12,5;1540",
        "from/to,Genève,Lugano\nZürich,12.5,1500\nBasel,0,40",
        "note,Rate (Gbps),to,from\n,0.0125,Genève,Zürich\n\"a, b\",1.5,Lugano,Zürich\n,0.04,Lugano,Basel\n",
    ] {
        assert_eq!(with_table(table).unwrap().demands, read(JSON).unwrap().demands, "{table}");
    }
}

#[test]
fn errors_name_the_place_and_the_cause() {
    for (result, expected) in [
        (with_table("from;to;bw\nBasel;Lugano;1.500"), "demands:2: \"1.500\" is ambiguous"),
        (
            with_table("from,to,bw\n\nBasel,Bern,1"),
            "demands:3: the network has no node named \"Bern\"",
        ),
        (with_table("from,to,bw\nBasel,Lugano,12,5"), "demands:2: expected 3 columns"),
        (
            with_table(",Basel,Lugano,Bern\nGenève,1,2,3"),
            "demands:2: the network has no node named \"Bern\"",
        ),
        (with_table("from,to,bw\nBasel,Lugano,"), "demands:2: expected a number"),
        (read(&JSON.replace("\"target\": 3", "\"target\": 9")), "edges[2]: there is no node \"9\""),
        (read(&JSON.replace("\"id\": 1", "\"id\": \"0\"")), "two nodes have the id \"0\""),
        (read(&GRAPHML.replace("47.56", "north")), "net:9: <node>: latitude: expected a number"),
        (read(&SNDLIB[..SNDLIB.find("  D3").unwrap()]), "ends inside DEMANDS"),
        (read(&"<a>".repeat(100_000)), "nested over 100 deep"),
        (read(&format!("NODES (\n{})", "a\n".repeat(60_001))), "1 to 60000 nodes, found 60001"),
        (read("hello"), "expected node-link JSON, GraphML"),
        (read(" \n"), "is empty"),
    ] {
        let error = result.unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_table_may_not_use_ids_where_they_could_be_taken_for_names() {
    let mut network = read(&JSON.replace("Basel", "2")).unwrap();
    let error = network.read_demands(&Document::new("demands", "0,2,5")).unwrap_err();
    assert!(error.message.contains("no node named \"0\""), "{error}");
}

#[test]
fn irregular_graphs_are_read_with_a_note() {
    let network = read(
        r#"{"directed": true, "nodes": [{"id": 1, "name": "a"}, {"id": "2", "name": "a"}, {"id": 3, "x": NaN}],
            "links": [{"source": "1", "target": 2.0, "dist": 0, "srlg": [7, "duct"]},
                      {"source": 2, "target": 1, "dist": 0}, {"source": 1, "target": 2, "delay": "2ms"},
                      {"source": 3, "target": 3}, {"source": 2, "target": 3}]}"#,
    )
    .unwrap();
    let links = links(&network);
    assert_eq!(links.iter().map(|link| link.metric).collect::<Vec<_>>(), [1, 40_000, 40_000]);
    assert_eq!(links[0].srlgs, [Srlg(7), Srlg(1_000_000)]);
    assert_eq!(links[1].delay, Duration::from_millis(2));
    for expected in ["\"a#2\"", "to itself", "count as 400 km: \"a#2 - 3\"", "duct = 1000000"] {
        assert!(network.notes.join("\n").contains(expected), "{:?}", network.notes);
    }
}

#[test]
fn a_labs_tunnels_are_its_demands() {
    let lab = tempfile::tempdir().unwrap();
    let write = |name, text: &str| std::fs::write(lab.path().join(name), text).unwrap();
    write("ring.clab.yml", "name: ring");
    let file = lab.path().join("ring.clab.yml");
    assert!(Network::load(&file).unwrap_err().message.contains("switchback lab init"));

    write("topology.toml", &read(JSON).unwrap().topology_file());
    write(
        "r.toml",
        "router-id = '10.255.0.1'\n[[tunnel]]\nname = 't'\nto = '10.255.0.3'\nbandwidth = '5M'",
    );
    for path in [Path::new(&file), lab.path()] {
        let Network { demands, configurations, notes, .. } = Network::load(path).unwrap();
        assert!(notes[0].ends_with("no RSVP: \"Basel\", \"Genève\", \"Lugano\""), "{notes:?}");
        assert_eq!((demands.len(), configurations.len()), (1, 1));
        assert_eq!((&*demands[0].name, demands[0].bandwidth.bps()), ("t", 5_000_000));
    }
}

#[test]
fn random_demands_follow_the_seed() {
    let draw = |seed| {
        let mut network = read(JSON).unwrap();
        network.draw_demands(50, 10..=100, seed);
        network.demands
    };
    assert_eq!((draw(1).len(), draw(1)), (50, draw(1)));
    assert_ne!(draw(1), draw(2));
}

#[test]
fn a_graphml_default_serves_where_there_is_no_data() {
    let default = r#""LinkSpeedRaw"><default>7000</default></key>"#;
    let network =
        read(&GRAPHML.replace(r#""LinkSpeedRaw" attr.type="double"/>"#, default)).unwrap();
    let bandwidths: Vec<_> = links(&network).iter().map(|it| it.bandwidth.to_string()).collect();
    assert_eq!(bandwidths, ["10G", "2.5G", "7k", "7k"]);
}

#[test]
fn the_largest_bandwidths_read_back_from_the_file_that_is_written() {
    let file = read(GRAPHML).unwrap().topology_file();
    for bits in [(1 << 53) + 1, i64::MAX] {
        let network = read(&file.replace("\"10G\"", &bits.to_string())).unwrap();
        assert_eq!(links(&read(&network.topology_file()).unwrap())[0].bandwidth.bps(), bits as u64);
    }
}

/// The ring with these declarations, and with this in place of Basel's name.
fn with_entities(declarations: &str, name: &str) -> Result<Network, FileError> {
    let head = format!("<!DOCTYPE graphml [{declarations}]><graphml ");
    read(&GRAPHML.replace("Basel", name).replace("<graphml ", &head))
}

#[test]
fn entities_are_expanded_up_to_sixteen_mebibytes() {
    let nested = with_entities("<!ENTITY a 'as'><!ENTITY town \"B&a;el\">", "&town;");
    assert_eq!(nested.unwrap().topology_file(), read(GRAPHML).unwrap().topology_file());

    let large = format!("<!ENTITY a '{}'>", "x".repeat(1 << 16));
    let uses = |count| format!("Basel<unused>{}</unused>", "&a;".repeat(count));
    assert!(with_entities(&large, &uses(256)).is_ok());
    for (declarations, name) in [
        (large.clone(), uses(257)),
        (large.clone(), format!("<unused key='{}'/>", "&a;".repeat(257))),
        (format!("<!-- <!ENTITY a ''> <!ENTITY b ' -->{large}<!ENTITY a ''>"), uses(257)),
        (format!("{large}<!ENTITY\nb\t'{}'>", "&a;".repeat(20)), "&b;".repeat(20)),
        (large.replace("'x", "'&a;"), uses(1)),
    ] {
        let error = with_entities(&declarations, &name).unwrap_err();
        assert_eq!(error.to_string(), "net: has entities that expand to more than 16 MiB");
    }
}

#[test]
fn brackets_in_values_comments_and_cdata_do_not_count_as_nesting() {
    for text in ["<desc id=\"a->b's\"/>", "<!-- <br> -->", "<desc><![CDATA[<br>]]></desc>"] {
        let file = GRAPHML.replace("</graph>", &format!("{}</graph>", text.repeat(200)));
        assert_eq!(links(&read(&file).unwrap()).len(), 4, "{text}");
    }
}

#[test]
fn an_unnumbered_link_stays_so_when_it_is_given_a_new_bandwidth() {
    let file =
        ["10.2.1.1", "10.2.1.2"].iter().fold(read(JSON).unwrap().topology_file(), |file, end| {
            file.replace(&format!("address = \"{end}\""), "interface-id = 7")
        });
    let mut network = read(&file).unwrap();
    network.set_link_bandwidths(|| Link::DEFAULT_BANDWIDTH);
    assert_eq!(network.topology_file().matches("interface-id = 7").count(), 2);
}

#[test]
fn a_name_in_another_case_outranks_a_nodes_id() {
    let mut network = read(&GRAPHML.replace("\"n2\"", "\"basel\"")).unwrap();
    network.read_demands(&Document::new("demands", "basel,n3,5")).unwrap();
    assert_eq!(network.demands[0].name, "Basel-Lugano");
}

#[test]
fn a_router_id_outranks_a_nodes_id() {
    let mut network = read(&GRAPHML.replace("\"n2\"", "\"10.255.0.2\"")).unwrap();
    network.read_demands(&Document::new("demands", "10.255.0.2,n3,5")).unwrap();
    assert_eq!(network.demands[0].name, "Basel-Lugano");
}
