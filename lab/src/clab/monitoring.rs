//! What a lab has for Prometheus and Grafana.

use anyhow::Result;
use serde_json::{Value, json};

use crate::Network;
use crate::name::plain_name;

/// Where a lab's routers serve their metrics.
pub(super) const METRICS_PORT: u16 = 9755;
/// Where `lab view` listens, unless it is told otherwise.
pub const VIEW_PORT: u16 = 9756;
const PROMETHEUS_IMAGE: &str = "prom/prometheus:v2.55.1";

/// Adds Prometheus to a `.clab.yml`'s nodes.
pub(super) fn add_node(nodes: &mut Value) {
    let names = nodes.as_object().into_iter().flatten().map(|(name, _)| name.to_lowercase());
    let monitor = plain_name("prometheus", &mut names.collect());
    let binds =
        ["prometheus.yml", "alerts.yml"].map(|file| format!("{file}:/etc/prometheus/{file}:ro"));
    let ports = ["127.0.0.1:9090:9090"];
    nodes[monitor] =
        json!({"kind": "linux", "image": PROMETHEUS_IMAGE, "binds": binds, "ports": ports});
}

/// Each file's name and text.
pub(super) fn files(lab: &str, network: &Network) -> Result<[(String, String); 4]> {
    // containerlab gives each container a name that the others can resolve.
    let direct = prometheus(network, |router| {
        let target = format!("clab-{lab}-{router}:{METRICS_PORT}");
        json!({"targets": [target], "labels": {"router": router}})
    })?;
    let through_view = prometheus(network, |router| {
        let path = format!("/metrics/{router}");
        let labels = json!({"router": router, "instance": router, "__metrics_path__": path});
        json!({"targets": [format!("127.0.0.1:{VIEW_PORT}")], "labels": labels})
    })?;
    Ok([
        ("prometheus.yml".into(), direct),
        ("prometheus-view.yml".into(), through_view),
        ("alerts.yml".into(), include_str!("../../prometheus/alerts.yml").into()),
        ("dashboard.json".into(), include_str!("../../prometheus/dashboard.json").into()),
    ])
}

fn prometheus(network: &Network, target: impl Fn(&str) -> Value) -> Result<String> {
    let targets: Vec<_> = network.routers().map(target).collect();
    Ok(serde_norway::to_string(&json!({
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": ["alerts.yml"],
        "scrape_configs": [{"job_name": "switchback", "static_configs": targets}],
    }))?)
}
