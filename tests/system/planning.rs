//! `sim`, `plan` and `paper`, which need no privileges.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::{BINARY, assert_mentions, complaint, reference, rows, succeed};

/// A folder to run commands in.
pub(crate) struct Desk(TempDir);

impl Desk {
    /// With `net.json`: these links, written `ab:km` or `ab:km:srlg`, and demands written `ab:Mbit/s`.
    pub(crate) fn new(links: &str, demands: &str) -> Result<Self> {
        let items = |text: &str, key: &str| -> Vec<Value> {
            let item = |word: &str| {
                let parts: Vec<_> = word.split(':').collect();
                json!({"source": word[..1], "target": word[1..2], key: parts[1], "srlg": parts.get(2)})
            };
            text.split_whitespace().map(item).collect()
        };
        let named = ('a'..='z').filter(|&name| links.contains(name));
        let nodes: Vec<_> = named.map(|name| json!({"id": name})).collect();
        let network = json!({"nodes": nodes, "edges": items(links, "dist"), "demands": items(demands, "bandwidth")});
        let desk = Self(tempfile::tempdir()?);
        desk.write("net.json", &network.to_string())?;
        Ok(desk)
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, text: &str) -> Result<()> {
        Ok(fs::write(self.path(name), text)?)
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.current_dir(&self.0).args(line.split_whitespace());
        command
    }

    pub(crate) fn text(&self, line: &str) -> Result<String> {
        Ok(succeed(&mut self.command(line))?.0)
    }

    pub(crate) fn json(&self, line: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.text(&format!("{line} --json"))?)?)
    }
}

/// Two rungs that could share a backup through the middle one, or each have their own.
const LADDER: &str = "ab:100 cd:100 ef:100 ac:100 ce:100 bd:100 df:100";

fn letters(route: &Value) -> String {
    rows(route).iter().filter_map(Value::as_str).collect()
}

pub(crate) fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(f64::NAN)
}

#[test]
fn every_scheme_recovers_and_pays_its_own_price() -> Result<()> {
    let study = Desk::new(LADDER, "ab:10 ef:10")?.json("sim net.json --failures link")?;
    let by_name: BTreeMap<_, _> =
        rows(&study["schemes"]).iter().map(|s| (letters(&json!([s["scheme"]])), s)).collect();
    for (name, scheme) in &by_name {
        assert_eq!(
            (number(&scheme["affected"]), number(&scheme["recovered"])),
            (2.0, 2.0),
            "{name}"
        );
        // Each backup has three links, and the middle rung serves both unless it is dedicated.
        let is_dedicated = name.contains("1+1") || name == "1:1";
        assert_eq!(number(&scheme["working_capacity"]), 20.0, "{name}");
        assert_eq!(
            number(&scheme["spare_capacity"]),
            if is_dedicated { 60.0 } else { 50.0 },
            "{name}"
        );
        assert_eq!(letters(&scheme["failures"][0]["lsps"][0]["route"]), "acdb", "{name}");
    }
    let worst = |name: &str| number(&by_name[name]["recovery_ms"]["max"]);
    // BFD takes 6.6 to 9.9 ms, and the claim 3.6 more to go round three links and back.
    assert!((10.2..14.2).contains(&worst("segment")), "{}", worst("segment"));
    assert!(worst("facility") < worst("segment") && worst("segment") < worst("none"));
    assert_eq!(number(&by_name["segment"]["held_capacity"]), 0.0);
    Ok(())
}

#[test]
fn the_seed_decides_the_output_and_the_cores_do_not() -> Result<()> {
    let desk = Desk::new(LADDER, "")?;
    for command in ["sim net.json --scheme segment", "plan net.json --effort 0.05"] {
        let run = |seed: u32, cores: &str| {
            let line = format!("{command} --random-demands 12 --seed {seed} --json");
            anyhow::Ok(desk.command(&line).env("RAYON_NUM_THREADS", cores).output()?.stdout)
        };
        assert_eq!(run(7, "1")?, run(7, "3")?);
        assert_ne!(run(7, "3")?, run(8, "3")?);
    }
    Ok(())
}

#[test]
fn each_lsp_that_is_not_recovered_has_its_reason() -> Result<()> {
    let desk = Desk::new("ab:1 bc:1 ca:1 cd:1", "ab:6 ac:6 bd:1 da:20")?;
    let line = "sim net.json --scheme segment --link-capacity 10 --cut carrier";
    let table = desk.text(line)?;
    assert_mentions(&table, &["3/4", "no route to a has 20M free", "no path is left", "a gave up"]);
    let csv = desk.text(&format!("{line} --csv -"))?;
    assert_mentions(&csv, &["segment,,d-a,d,a,20.0,not set up", "segment,node c,b-d,b,d,1.0,lost"]);
    assert_mentions(&csv, &["segment,link b - c,b-d,b,d,1.0,recovered"]);
    // An LSP is not expected to outlive its own head.
    assert!(!csv.contains("node a,a-"), "{csv}");
    Ok(())
}

#[test]
fn shared_risks_fail_together_and_scripts_are_followed() -> Result<()> {
    let desk = Desk::new("ab:1:7 ac:1:7 cb:1 ad:5 db:5", "ab:10")?;
    let after = |options: &str| {
        let study = desk.json(&format!("sim net.json --scheme segment {options}"))?;
        anyhow::Ok(study["schemes"][0]["failures"][0]["lsps"][0].clone())
    };
    assert_eq!(letters(&after("--failures srlg")?["route"]), "adb");

    let events = "event = [{ fail.node = 'd' }, { at = '1s', fail.srlg = 7 }, { at = '1.5s', repair.srlg = 7 }]";
    desk.write("script.toml", events)?;
    let lsp = after("--script script.toml --cut carrier")?;
    assert_eq!(letters(&lsp["route"]), "ab");
    assert!((500.0..700.0).contains(&number(&lsp["recovery_ms"])), "{lsp}");
    Ok(())
}

#[test]
fn bad_input_is_refused_with_its_cause() -> Result<()> {
    let desk = Desk::new(LADDER, "")?;
    desk.write("d.csv", "a,b,1")?;
    desk.write("s.toml", "[[event]]\nfail.link = ['a', 'f']")?;
    for (line, expected) in [
        ("sim missing.json", "missing.json: cannot be read"),
        ("sim net.json", "has no demands: give --demands"),
        ("sim net.json --demands d.csv --script s.toml", "s.toml:2: event[0].fail: no link joins"),
        (
            "sim net.json --demands d.csv --set recovery.hold-on=1h",
            "recovery.hold-on: expected 1ms to",
        ),
        ("sim net.json --demands d.csv --scheme magic", "possible values: none"),
        ("sim net.json --demands d.csv --failures srlg", "no failure of the kinds"),
        ("sim net.json --demands d.csv --csv d.csv", "would be overwritten"),
        ("sim net.json --demands d.csv --html no/such.html", "a folder that exists"),
        ("plan net.json --demands d.csv --write .", "is not empty"),
    ] {
        assert_mentions(&complaint(&mut desk.command(line))?, &[expected]);
    }
    Ok(())
}

/// A plan's spare capacity under link failures, worked out from its routes alone.
fn spare_capacity(plan: &Value) -> f64 {
    let mut loads = BTreeMap::<_, BTreeMap<_, f64>>::new();
    for lsp in rows(&plan["lsps"]) {
        let hops =
            |key| rows(&lsp[key]).windows(2).map(|hop| [0, 1].map(|end| hop[end].to_string()));
        for mut failed in hops("working") {
            failed.sort();
            for hop in hops("backup") {
                assert!(!hop.iter().all(|end| failed.contains(end)), "{lsp}");
                *loads.entry(hop).or_default().entry(failed.clone()).or_default() +=
                    number(&lsp["bandwidth"]);
            }
        }
    }
    loads.values().map(|by_failure| by_failure.values().copied().fold(0.0, f64::max)).sum()
}

#[test]
fn the_planner_goes_out_of_its_way_to_share_unless_the_failures_forbid_it() -> Result<()> {
    // Each rung has a detour of three links to itself, and those two share nothing.
    let desk = Desk::new(
        "ab:1:7 ef:1:7 ac:9 ce:9 cd:9 bd:9 df:9 ag:2 gh:2 hb:2 ei:2 ij:2 jf:2",
        "ab:10 ef:10",
    )?;
    let plan = desk.json("plan net.json --effort 0.2")?;
    assert_eq!(
        [&plan["lsps"][0]["backup"], &plan["lsps"][1]["backup"]].map(letters),
        ["acdb", "ecdf"]
    );
    assert_eq!((number(&plan["spare_capacity"]), spare_capacity(&plan)), (50.0, 50.0));
    assert_eq!(
        number(&desk.json("plan net.json --effort 0.2 --failures srlg")?["spare_capacity"]),
        60.0
    );
    assert_mentions(
        &desk.text("plan net.json --effort 0.2")?,
        &["a > c > d > b", "2 of 2 LSPs", "50 Mbit/s"],
    );
    Ok(())
}

#[test]
fn the_planner_heeds_nodes_and_capacity_and_says_what_it_could_not_protect() -> Result<()> {
    let desk = Desk::new(
        "ab:1 bc:1 ad:1 db:1 be:1 ec:1 af:9 fg:9 gh:9 hi:9 ic:9 cz:1",
        "ac:10 ac:10 cz:1",
    )?;
    let plan = |options: &str| desk.json(&format!("plan net.json --effort 0.2 {options}"));
    assert_eq!(letters(&plan("")?["lsps"][0]["backup"]), "adbec");
    assert_eq!(plan("")?["lsps"][2]["shortfall"], "every route shares one link");
    assert_eq!(letters(&plan("--failures node")?["lsps"][0]["backup"]), "afghic");
    let tight = plan("--link-capacity 10")?;
    assert!(
        rows(&tight["links"])
            .iter()
            .all(|link| number(&link["working"]) + number(&link["spare"]) <= 10.0)
    );
    assert_eq!([0, 1].map(|i| letters(&tight["lsps"][i]["backup"])), ["afghic", "afghic"]);
    Ok(())
}

#[test]
fn a_written_plan_is_followed_link_for_link_where_links_are_parallel() -> Result<()> {
    // The two larger demands do not fit one link, and their backups are best shared on the third.
    let desk = Desk::new("ab:1 ab:2 ab:3", "ab:6 ab:7 ab:2 ba:5")?;
    let plan = desk.json("plan net.json --effort 0.1 --link-capacity 10 --write out")?;
    let study = desk.json("sim out --cut carrier --sample 1")?;
    let loads = |links: &Value, spare: &str| {
        let load = |link: &Value| json!([link["from"], link["to"], link["working"], link[spare]]);
        let mut loads: Vec<_> = rows(links).iter().map(|link| load(link).to_string()).collect();
        loads.sort();
        loads
    };
    assert!(rows(&plan["lsps"]).iter().all(|lsp| !rows(&lsp["backup"]).is_empty()), "{plan}");
    assert_eq!(loads(&study["schemes"][0]["capacity"], "held"), loads(&plan["links"], "spare"));
    Ok(())
}

/// The search is cut short here; the benchmark holds the whole one to its targets.
#[test]
fn plans_of_real_networks_agree_with_the_reference_figures() -> Result<()> {
    let Some(folder) = reference("topologies")? else { return Ok(()) };
    let desk = Desk::new("", "")?;
    let plan = |name: &str, options: &str| {
        fs::copy(folder.join(format!("{name}.json")), desk.path(name))?;
        desk.json(&format!("plan {name} --effort 0.01 {options}"))
    };
    for (name, working, dedicated, greedy) in [
        ("polska", 21445.0, 32051.0, 15118.0),
        ("nobel-us", 11542.0, 17966.0, 9218.0),
        ("nobel-eu", 5814.0, 8790.0, 4826.0),
        ("janos-us", 217_976.0, 314_736.0, 165_112.0),
        ("germany50", 7262.0, 9950.0, 5204.0),
    ] {
        let plan = plan(name, "")?;
        assert_eq!(
            (number(&plan["working_capacity"]), number(&plan["dedicated_capacity"])),
            (working, dedicated)
        );
        assert_eq!(number(&plan["spare_capacity"]), spare_capacity(&plan), "{name}");
        assert!(spare_capacity(&plan) < greedy, "{name}");
    }
    // Four of its shortest routes leave no backup.
    assert!(rows(&plan("cost266", "")?["lsps"]).iter().all(|lsp| !rows(&lsp["backup"]).is_empty()));
    // It has bridges, links of no length, and nodes that share a name.
    let uninett = plan("Uninett2010", "--random-demands 50")?;
    assert!(
        rows(&uninett["lsps"]).iter().any(|lsp| lsp["shortfall"] == "every route shares one link")
    );
    Ok(())
}

#[test]
fn the_papers_experiment_judges_each_claim_and_draws_its_figure() -> Result<()> {
    // Each backup has two links of 11 ms, so its round trip fits only the longest hold-on time.
    let links = "ab ac ad ae bc bd be cd ce de ".replace(' ', ":2200 ");
    let desk = Desk::new(&links, "")?;
    let experiment = &desk.json("paper net.json --no-random --seeds 2 --plots plots")?[0];
    let recovered = |method: &str| {
        let point = rows(&experiment["points"]).iter().find(|point| point["method"] == method);
        point.map(|point| number(&point["recovered_percent"]["mean"]))
    };
    assert_eq!(recovered("PSSRM 40 ms"), Some(0.0));
    assert!(recovered("PSSRM 50 ms") > Some(0.0));
    assert_eq!(rows(&experiment["claims"]).len(), 4);
    assert_mentions(
        &fs::read_to_string(desk.path("plots/pssrm-net.svg"))?,
        &["granularity 4", "<polyline"],
    );
    Ok(())
}
