//! The simulator's report, in a real browser.

use std::fs;

use anyhow::Result;
use serde_json::json;

use crate::browser::Browser;
use crate::planning::Desk;
use crate::sandbox::Sandbox;

const NAMES: [&str; 4] =
    ["</script><img src=x onerror=\"window.ran=1\">", "=SUM(1,2)", "{STUDY} <!-- &amp;", "Łódź"];

/// Does what a reader would, and gives what it saw.
const READER: &str = r##"
const look = () => ({
  failure: all("#failure")[0].selectedOptions[0].text,
  rows: all("#lsps tr").slice(1).map((row) => row.lastChild.textContent),
  after: all("#map .after")[0].getAttribute("d").split(/[ML]/).length - 1,
  drawn: all("#map .after")[0].getTotalLength() > 0,
});
const seen = { names: texts("#map text"), dots: all("#tradeoff circle").length };
click(all("#map path.target")[0]);
seen.link = look();
click(all("#lsps tr")[1]);
seen.alone = look();
click(all("#map circle")[3]);
seen.node = look();
seen.hurt = window.ran !== undefined || all("img").length > 0;
seen"##;

#[test]
fn picking_a_failure_shows_its_reroutes_and_names_stay_text() -> Result<()> {
    let desk = Desk::new("", "")?;
    let edges = [(0, 1), (1, 2), (2, 3), (3, 0)]
        .map(|(a, b)| json!({"source": a, "target": b, "dist": 10 + a}));
    let nodes = NAMES.map(|name| json!({"name": name}));
    let demands = json!({"0": {"1": 5, "2": 5}});
    desk.write(
        "net.json",
        &json!({"nodes": nodes, "edges": edges, "demands": demands}).to_string(),
    )?;
    desk.text(
        "sim net.json --scheme reroute,segment --cut carrier --html report.html --csv report.csv",
    )?;

    let page = fs::read_to_string(desk.path("report.html"))?;
    assert!(!page.contains("http://") && !page.contains("https://"));
    let sandbox = Sandbox::new()?;
    let url = format!("file://{}", desk.path("report.html").display());
    let seen = Browser::open(&sandbox, &url)?.evaluate(READER)?;

    assert_eq!(
        (&seen["names"], &seen["dots"], &seen["hurt"]),
        (&json!(NAMES), &json!(2), &json!(false))
    );
    let [a, b, c, d] = NAMES;
    let rows = [[a, d, c, b].join(" › "), [a, d, c].join(" › ")];
    assert_eq!(
        seen["link"],
        json!({"failure": format!("link {a} - {b}"), "rows": rows, "after": 7, "drawn": true})
    );
    assert_eq!(seen["alone"]["after"], 4);
    assert_eq!(
        seen["node"],
        json!({"failure": format!("node {d}"), "rows": [], "after": 0, "drawn": false})
    );

    let csv = fs::read_to_string(desk.path("report.csv"))?;
    assert!(
        csv.contains(",\"'=SUM(1,2)\",") && !csv.contains(",\"=") && !csv.contains(",="),
        "{csv}"
    );
    Ok(())
}
