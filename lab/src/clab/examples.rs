//! The labs that come with Switchback.

use anyhow::{Result, bail};

use super::source::Source;
use crate::protected::quick_return;
use crate::{Network, demo};

/// The names that may follow `example:`, and what each is.
pub const ALL_EXAMPLES: &[(&str, &str)] = &[
    EXAMPLES[0],
    EXAMPLES[1],
    EXAMPLES[2],
    EXAMPLES[3],
    ("frr", "a ring that takes its topology from FRR's OSPF, between two routers of FRR alone"),
];

/// Those of [`ALL_EXAMPLES`] that need no FRR.
pub const EXAMPLES: [(&str, &str); 4] = [
    ("ring", "four routers, the smallest lab with a backup"),
    (
        "pssrm",
        "the demonstration's: six routers in a row, and two backups through routers of their own",
    ),
    ("mesh", "Y.1720's six routers and five connections, with shared-mesh protection"),
    ("backbone", "fourteen routers in three joined rings, with two shared-risk groups"),
];

/// Y.1720 Appendix I: each connection's working route, and its protection route.
const CONNECTIONS: [[&[&str]; 2]; 5] = [
    [&["n2", "n1", "n4"], &["n2", "n5", "n4"]],
    [&["n2", "n5"], &["n2", "n1", "n4", "n5"]],
    [&["n2", "n3", "n6"], &["n2", "n5", "n6"]],
    [&["n3", "n2", "n5"], &["n3", "n6", "n5"]],
    [&["n4", "n5", "n6"], &["n4", "n1", "n2", "n3", "n6"]],
];

pub(super) fn source(name: &str, scheme: &str) -> Result<Source> {
    let mut source = Source { name: name.to_owned(), ..Source::default() };
    let network = &mut source.network;
    match name {
        "ring" => network.clone_from(Network::ring().host("h1", "r1").host("h2", "r3")),
        "pssrm" => *network = demo::network(scheme)?,
        "mesh" => mesh(network)?,
        "frr" => {
            *network = mixed(scheme)?;
            (source.has_ospf, source.frr_only) = (true, vec!["ce1".into(), "ce2".into()]);
        }
        "backbone" => {
            network.path(&["w1", "w2", "w3", "c1", "c2", "w4", "w5", "w1"]);
            network.path(&["c3", "e1", "e2", "e3", "e4", "e5", "c4", "c3"]);
            network.link("c1", "c3").metric(50).srlg(&[1]);
            network.link("w3", "e1").metric(90).srlg(&[1]);
            network.link("c2", "c4").metric(60).srlg(&[2]);
            network.link("w4", "e5").metric(90).srlg(&[2]);
            network.host("h1", "w1").host("h2", "e3");
        }
        _ => {
            let names: Vec<_> = ALL_EXAMPLES.iter().map(|it| it.0).collect();
            bail!("there is no example {name:?}; there are {}", names.join(", "))
        }
    }
    Ok(source)
}

/// `h1 - ce1 - r1`, the ring, and `r3 - ce2 - h2`.
fn mixed(scheme: &str) -> Result<Network> {
    let mut network = Network::ring();
    for router in ["r1", "r2", "r3", "r4"] {
        network
            .configure(router, &format!("topology = {{ frr-ospf = true, name = '{router}' }}"))?;
    }
    network.path(&["r1", "ce1"]).path(&["r3", "ce2"]).host("h1", "ce1").host("h2", "ce2");
    for (head, tail, beyond) in [("r1", "r3", "ce2"), ("r3", "r1", "ce1")] {
        let prefixes: Vec<_> =
            network.host_subnets(beyond).iter().map(ToString::to_string).collect();
        network.tunnel(head, tail, &format!("{}prefixes = {prefixes:?}", quick_return(scheme)))?;
    }
    Ok(network)
}

fn mesh(network: &mut Network) -> Result<()> {
    network.path(&["n1", "n2", "n3"]).path(&["n4", "n5", "n6"]);
    network.path(&["n1", "n4"]).path(&["n2", "n5"]).path(&["n3", "n6"]);
    network.host("h2", "n2").host("h6", "n6");
    for forward in CONNECTIONS {
        let backward = forward.map(|route| route.iter().rev().copied().collect::<Vec<_>>());
        for [working, backup] in [forward, [&backward[0], &backward[1]]] {
            let (via, backup_via) = (&working[1..], &backup[1..]);
            let settings = format!(
                "{}via = {via:?}\nbackup-via = {backup_via:?}",
                quick_return("shared-mesh")
            );
            network.tunnel(working[0], working[working.len() - 1], &settings)?;
        }
    }
    Ok(())
}
