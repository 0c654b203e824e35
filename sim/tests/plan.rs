//! The files that a plan is written as.
#![allow(clippy::unwrap_used)]

use serde_json::json;
use switchback_mpls::Model;
use switchback_router::config::Config;
use switchback_sim::plan::{Options, Plan};
use switchback_topology::document::Document;
use switchback_topology::import::Network;
use toml::{Table, Value};

/// A demand from `a` to `b`, which two links join. `c` and `d` each offer a way round.
fn planned() -> (Network, Plan) {
    let links = [(0, 1, 1), (0, 1, 2), (0, 2, 5), (2, 1, 5), (0, 3, 9), (3, 1, 9)];
    let text = json!({
        "nodes": (["a", "b", "c", "d"].map(|name| json!({"name": name}))),
        "edges": (links.map(|(a, b, km)| json!({"source": a, "target": b, "dist": km}))),
        "demands": [{"source": 0, "target": 1, "bandwidth": 10}],
    });
    plan_of(&text.to_string())
}

fn plan_of(text: &str) -> (Network, Plan) {
    let network = Network::from_document(&Document::new("net", text)).unwrap();
    let mut options = Options::default();
    options.effort = 0.0;
    let plan = Plan::new(&network, &options);
    (network, plan)
}

fn tunnel(network: &Network, plan: &Plan) -> Value {
    plan.files(network)["a.toml"].parse::<Table>().unwrap()["tunnel"][0].clone()
}

#[test]
fn a_route_that_the_caller_has_edited_is_written_and_the_other_keeps_its_link() {
    let (network, plan) = planned();
    let routes = |plan: &Plan| {
        let tunnel = tunnel(&network, plan);
        json!([tunnel["via"], tunnel["backup-via"]])
    };
    assert_eq!(routes(&plan), json!([["10.2.1.2"], ["10.2.2.2"]]));

    let mut edited = plan.clone();
    edited.lsps[0].backup = ["a", "d", "b"].map(String::from).into();
    assert_eq!(routes(&edited), json!([["10.2.1.2"], ["d", "b"]]));

    let mut edited = plan;
    edited.lsps[0].working = ["a", "c", "b"].map(String::from).into();
    assert_eq!(routes(&edited), json!([["c", "b"], ["10.2.2.2"]]));
}

#[test]
fn a_backup_that_the_caller_has_removed_is_not_written() {
    let (network, mut plan) = planned();
    plan.lsps[0].backup.clear();
    let tunnel = tunnel(&network, &plan);
    assert_eq!((tunnel.get("backup-via"), tunnel["protection"].as_str()), (None, Some("reroute")));
}

#[test]
fn a_router_named_like_anothers_id_is_written_by_its_own_id() {
    let text = r#"{"nodes": [{"name": "a"}, {"name": "10.255.0.3"}, {"name": "c"}],
        "edges": [{"source": 0, "target": 1}, {"source": 1, "target": 2}],
        "demands": [{"source": 0, "target": 2, "bandwidth": 10}]}"#;
    let (network, plan) = plan_of(text);
    assert_eq!(json!(tunnel(&network, &plan)["via"]), json!(["10.255.0.2", "c"]));
}

#[test]
fn a_labs_tunnel_that_gets_no_backup_loses_the_keys_of_its_scheme_and_keeps_its_treatment() {
    let (mut network, mut plan) = planned();
    let mut file: Table = plan.files(&network)["a.toml"].parse().unwrap();
    let keys = toml::toml! { wait-to-restore = "5s" treatment = { model = "pipe" } };
    file["tunnel"][0].as_table_mut().unwrap().extend(keys);
    network.configurations.insert(network.demands[0].from, file);
    plan.lsps[0].backup.clear();
    let config = Config::parse(&plan.files(&network)["a.toml"], &network.topology).unwrap();
    assert_eq!(config.tunnels[0].treatment.model, Some(Model::Pipe));
}
