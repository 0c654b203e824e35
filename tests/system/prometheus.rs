//! The metrics, the alert rules and the dashboard, with a real Prometheus.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use switchback_lab::wait_until;

use crate::common::{line, metric, rows, start};
use crate::sandbox::{ON, Sandbox};

/// Prometheus runs on r1, and knows the routers by the names that containerlab would give them.
const PROMETHEUS: &str = "sh -ec 'mount --bind hosts /etc/hosts; exec prometheus \
    --config.file ring/prometheus.yml --storage.tsdb.path data --web.listen-address 127.0.0.1:9090'";

/// The `data` of an answer from Prometheus's API.
fn ask(sandbox: &Sandbox, path: &str, parameter: &str) -> Result<Value> {
    fs::write(sandbox.path("value"), parameter.split_once('=').map_or("", |it| it.1))?;
    let key = parameter.split('=').next().unwrap_or_default();
    let curl = format!("curl -sSG --data-urlencode '{key}@value' 127.0.0.1:9090/api/v1/{path}");
    let mut answer = sandbox.json(&format!("{ON} r1 {curl}"))?;
    ensure!(answer["status"] == "success", "{parameter}: {answer}");
    Ok(answer["data"].take())
}

/// Waits until a query gives numbers that pass.
fn wait_for(sandbox: &Sandbox, query: &str, test: impl Fn(&[f64]) -> bool) -> Result<()> {
    wait_until(&format!("{query} is as expected"), || {
        let answer = ask(sandbox, "query", &format!("query={query}"))?;
        let values = rows(&answer["result"]).iter().filter_map(|it| it["value"][1].as_str());
        ensure!(test(&values.map(str::parse).collect::<Result<Vec<_>, _>>()?), "{answer}");
        Ok(true)
    })
}

fn wait_for_a_number(sandbox: &Sandbox, query: &str) -> Result<()> {
    wait_for(sandbox, query, |values| values.iter().any(|it| it.is_finite()))
}

/// Waits until these are the alerts of a tunnel or BFD that fire, each with its router.
fn wait_for_alerts(sandbox: &Sandbox, expected: &[(&str, &str)]) -> Result<()> {
    wait_until(&format!("the alerts are {expected:?}"), || {
        let query = r#"query=ALERTS{alertstate="firing", alertname=~"Tunnels.*|Bfd.*|Router.*"}"#;
        let answer = ask(sandbox, "query", query)?;
        let labels = rows(&answer["result"]).iter().map(|it| &it["metric"]);
        let firing = labels.filter_map(|it| it["alertname"].as_str().zip(it["router"].as_str()));
        ensure!(BTreeSet::from_iter(firing).iter().eq(expected), "{answer}");
        Ok(true)
    })
}

/// Each `switchback_NAME{LABELS}` of an expression.
fn selectors(expression: &str) -> impl Iterator<Item = &str> {
    expression.match_indices("switchback_").map(|(at, _)| {
        let rest = &expression[at..];
        let name = rest.find(|c: char| c != '_' && !c.is_alphanumeric()).unwrap_or(rest.len());
        rest.find('}')
            .filter(|_| rest[name..].starts_with('{'))
            .map_or(&rest[..name], |end| &rest[..=end])
    })
}

#[test]
fn prometheus_sees_a_cut_and_answers_every_query_of_the_rules_and_the_dashboard() -> Result<()> {
    let sandbox = Sandbox::new()?;
    sandbox.write_ring(|text| text.replace("rsvp = true", "rsvp = true\nldp = true"))?;
    sandbox
        .run("promtool check config --lint-fatal ring/prometheus.yml ring/prometheus-view.yml")?;
    sandbox.run(r#"for n in 1 2 3 4; do echo "10.255.0.$n clab-ring-r$n"; done >hosts"#)?;
    sandbox.run("switchback lab up ring/ring.clab.yml")?;
    let _prometheus = sandbox.spawn(&format!("{ON} r1 {PROMETHEUS}"), "prometheus.log")?;
    let probes =
        r#"--set 'oam = { probe = "ffd", interval = "500ms" }' --set 'wait-to-restore = "0s"'"#;
    sandbox.run(&format!(
        "{ON} r4 switchback tunnel add t --to r1 --protection shared-mesh --bandwidth 1M {probes}"
    ))?;

    wait_for(&sandbox, r#"sum(switchback_tunnels{state="protected"})"#, |it| it == [3.0])?;
    wait_for(&sandbox, "switchback_bfd_detection_seconds", |it| it == [0.6; 8])?;
    wait_for_alerts(&sandbox, &[])?;
    sandbox.run("switchback lab fail ring/ring.clab.yml r2 r3 --how silent")?;
    let (bfd, backup) = ("BfdDown", "TunnelsOnBackup");
    wait_for_alerts(&sandbox, &[(bfd, "r2"), (bfd, "r3"), (backup, "r1"), (backup, "r3")])?;
    for stage in ["notified", "claimed", "reserved", "switched"] {
        let count = format!(r#"switchback_recovery_stage_seconds_count{{stage="{stage}"}} > 0"#);
        wait_for_a_number(&sandbox, &count)?;
    }
    sandbox.run("switchback lab repair ring/ring.clab.yml r2 r3")?;
    sandbox.run(&format!("{ON} r4 switchback protect t force"))?;
    wait_for_alerts(&sandbox, &[(backup, "r4")])?;
    for (cause, router) in [("command", "r4"), ("notice", "r1"), ("bfd|notice", "r3")] {
        let count =
            format!(r#"switchback_switchovers_total{{cause=~"{cause}",router="{router}"}}"#);
        wait_for(&sandbox, &format!("sum({count})"), |it| it == [1.0])?;
    }

    for router in ["r1", "r4"] {
        let page = format!("{ON} {router} curl -sS 127.0.0.1:9755/metrics");
        sandbox.run(&format!("{page} >page; promtool check metrics <page"))?;
    }
    let rules = ask(&sandbox, "rules", "type=alert")?;
    let rules = rows(&rules["groups"][0]["rules"]);
    assert_eq!(
        rules.len(),
        fs::read_to_string(sandbox.path("ring/alerts.yml"))?.matches("- alert:").count()
    );
    for rule in rules {
        assert_eq!(rule["health"], "ok", "{rule}");
        // A rule on a series that does not exist is silent for ever. This lab has no ospfd.
        let series = selectors(rule["query"].as_str().context("no query")?);
        for series in series.filter(|it| *it != "switchback_ospf_connected") {
            wait_for_a_number(&sandbox, series)?;
        }
    }

    let dashboard: Value = serde_json::from_slice(&fs::read(sandbox.path("ring/dashboard.json"))?)?;
    let targets = rows(&dashboard["panels"]).iter().flat_map(|panel| rows(&panel["targets"]));
    let queries: Vec<_> = targets.filter_map(|target| target["expr"].as_str()).collect();
    assert_eq!(queries.len(), dashboard.to_string().matches("\"expr\"").count());
    for query in queries {
        let filled = query.replace("$instance", ".*").replace("$__rate_interval", "1m");
        wait_for_a_number(&sandbox, &filled.replace("$__range", "15m"))?;
    }
    let variable = dashboard["templating"]["list"][1]["query"].as_str().unwrap_or_default();
    let variable = variable.strip_prefix("label_values(").and_then(|it| it.strip_suffix(')'));
    let (series, label) = variable.and_then(|it| it.split_once(", ")).context("no variable")?;
    let instances = ask(&sandbox, &format!("label/{label}/values"), &format!("match[]={series}"))?;
    assert_eq!(instances, json!([1, 2, 3, 4].map(|n| format!("clab-ring-r{n}:9755"))));
    Ok(())
}

#[test]
fn every_rule_fires_on_its_trouble_and_is_silent_without() -> Result<()> {
    let late = |bound| {
        format!(r#"event_loop_lateness_seconds_bucket{{thread="switchover",le="{bound}"}}"#)
    };
    // Each series, with its value and its rise in a minute: when all is well, and when nothing is.
    let series = [
        (r#"tunnels{state="down"}"#, "0+0", "1+0"),
        (r#"tunnels{state="on-backup"}"#, "0+0", "1+0"),
        (r#"events_total{kind="recovery-failed"}"#, "3+0", "3+1"),
        (r#"events_total{kind="defect"}"#, "3+0", "3+1"),
        (r#"io_errors_total{operation="forwarding"}"#, "3+0", "3+1"),
        ("ldp_sessions_lost_total", "3+0", "3+1"),
        ("bfd_up", "1+0", "0+0"),
        ("ospf_connected", "1+0", "0+0"),
        (&late("0.01"), "0+1000", "0+900"),
        (&late("0.1"), "0+1000", "0+1000"),
        (&late("+Inf"), "0+1000", "0+1000"),
    ]
    .map(|(name, well, unwell)| (format!("switchback_{name}"), [well, unwell]));
    let series = [&series[..], &[(r#"up{job="switchback"}"#.into(), ["1+0", "0+0"])]].concat();
    let rules = include_str!("../../lab/prometheus/alerts.yml");
    let tests = [0, 1].map(|trouble| {
        let input = |(name, values): &(String, [&str; 2])| {
            json!({"series": name, "values": format!("{}x10", values[trouble])})
        };
        let firing = json!([{"labels": "{}", "value": trouble * rules.matches("- alert:").count()}]);
        let count = r#"count(count by (alertname) (ALERTS{alertstate="firing"})) or vector(0)"#;
        json!({
            "interval": "1m",
            "input_series": series.iter().map(input).collect::<Value>(),
            "promql_expr_test": [{"expr": count, "eval_time": "10m", "exp_samples": firing}],
        })
    });
    let sandbox = Sandbox::new()?;
    let file = json!({"rule_files": ["alerts.yml"], "tests": tests});
    fs::write(sandbox.path("alerts.yml"), rules)?;
    fs::write(sandbox.path("tests.yml"), file.to_string())?;
    sandbox.run("promtool test rules tests.yml").map(drop)
}

#[test]
fn a_tunnels_name_stays_the_value_of_its_label() -> Result<()> {
    let mut network = line()?;
    network.tunnel("r1", "r2", r#"name = 'a"} 1 \n {b="\'"#)?;
    let (lab, sandbox) = (start(network)?, Sandbox::new()?);
    let series = r#"switchback_tunnel_up{tunnel="a\"} 1 \\n {b=\"\\"}"#;
    wait_until("the tunnel is up", || Ok(metric(&lab, "r1", series)? == 1.0))?;
    fs::write(sandbox.path("page"), lab.metrics("r1")?)?;
    sandbox.run("promtool check metrics <page").map(drop)
}

#[test]
fn more_tunnels_bring_no_more_series() -> Result<()> {
    let mut lab = start(line()?)?;
    let mut series = Vec::new();
    for count in [110, 220] {
        lab.reconfigure(|network| {
            let settings = |i| format!("name = 'more-{i}'\noam.probe = 'cv'");
            (0..count).try_for_each(|i| network.tunnel("r1", "r2", &settings(i)).map(drop))
        })?;
        lab.cli("r1", "reload")?;
        wait_until("all are up and counted", || {
            Ok(metric(&lab, "r1", r#"switchback_tunnels{state="unprotected"}"#)?
                == f64::from(count + 1))
        })?;
        for router in ["r1", "r2"] {
            series.push(lab.metrics(router)?.lines().filter(|it| it.contains("more-")).count());
        }
    }
    assert_eq!(series, [500, 0, 500, 0]);
    Ok(())
}
