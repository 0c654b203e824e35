//! `switchback lab view`, in a real browser, on a running lab.
//!
//! With `SWITCHBACK_SCREENSHOT=FILE.png` the first test also saves the page as it is after the cut.

use std::{env, fs};

use anyhow::{Context, Result};
use serde_json::{Value, json};
use switchback_lab::{Process, wait_until};

use crate::browser::Browser;
use crate::common::{assert_mentions, complaint};
use crate::sandbox::{ON, Sandbox};

const NAME: &str = "</script><img src=x onerror=\"window.ran=1\"> &amp; Łódź";

/// The nodes that a path on the map passes, found from where it is drawn.
fn drawn(path: &str) -> String {
    format!(
        r##"const nodeAt = (place) => all("#map .node")
            .find((node) => node.getAttribute("transform") === `translate(${{place}})`).lastChild.textContent;
        const hops = all("#map .{path}")[0].getAttribute("d").split("M").slice(1).map((hop) => hop.split(/[Q ]/));
        hops.map(([from, , to], index) => index ? nodeAt(to) : `${{nodeAt(from)}} ${{nodeAt(to)}}`).join(" ")"##
    )
}

/// Starts the page on any free port, and gives its address.
fn serve(sandbox: &Sandbox) -> Result<(Process, String)> {
    let view =
        sandbox.spawn("switchback lab view ring/ring.clab.yml --port 0 --json", "view.log")?;
    let mut announced = Value::Null;
    wait_until("the page is announced", || {
        announced = serde_json::from_str(&view.log()).with_context(|| view.log())?;
        Ok(true)
    })?;
    Ok((view, announced["url"].as_str().context("no address")?.to_owned()))
}

fn save_screenshot(sandbox: &Sandbox, page: &mut Browser) -> Result<()> {
    let Some(file) = env::var_os("SWITCHBACK_SCREENSHOT") else { return Ok(()) };
    let height = page.evaluate("document.documentElement.offsetHeight")?;
    let clip = json!({"x": 0, "y": 0, "width": 1180, "height": height, "scale": 1});
    let shot = page.call("Page.captureScreenshot", json!({"clip": clip}))?;
    fs::write(sandbox.path("shot"), shot["data"].as_str().context("no picture")?)?;
    Ok(fs::write(file, sandbox.command("base64 -d shot").output()?.stdout)?)
}

#[test]
fn the_page_follows_a_cut_and_its_repair_and_names_stay_text() -> Result<()> {
    let sandbox = Sandbox::new()?;
    sandbox.write_ring(|text| text)?;
    // Routes need not call a router what the lab calls it.
    sandbox.run(r#"sed -i 's/"r4"/"<b>far<\/b>"/' ring/topology.toml"#)?;
    sandbox.run("switchback lab up ring/ring.clab.yml")?;
    let (mut view, url) = serve(&sandbox)?;
    let mut page = Browser::open(&sandbox, &url)?;

    page.wait_for(r##"texts("#totals .badge")"##, json!(["2 tunnels protected"]))?;
    page.wait_for(r##"texts("#map .node text")"##, json!(["r1", "r2", "r3", "r4", "h1", "h2"]))?;
    for (path, route) in [("working", "r1 r2 r3"), ("carrying", "r1 r2 r3"), ("backup", "r1 r4 r3")]
    {
        page.wait_for(&drawn(path), route.into())?;
    }

    // The command that the page gives for a link is the one that cuts it.
    let bfd = format!("{ON} r2 switchback show bfd --json");
    sandbox.wait_for_all(&bfd, |it| it["detection_ms"] == 600.0)?;
    let command = page.evaluate(r##"click(all("#map .target")[1]); texts("#detail code")[0]"##)?;
    assert_eq!(command, "switchback lab fail ring/ring.clab.yml r2:eth2 r3:eth1");
    sandbox.run(&format!("{} --how silent", command.as_str().unwrap_or_default()))?;
    page.wait_for(r##"texts("#totals .badge")"##, json!(["1 link cut", "2 tunnels on backup"]))?;
    page.wait_for(&drawn("carrying"), "r1 r4 r3".into())?;
    page.wait_for(&drawn("cut"), "r2 r3".into())?;
    page.wait_for(r##"texts("#headline, #map .cross text")"##, json!(["silent", "r2-r3 failed"]))?;
    let at_the_head = r##"all("#events tr").filter((row) => row.cells[1].textContent === "r1")
        .map((row) => row.cells[2].textContent).slice(0, 4)"##;
    page.wait_for(at_the_head, json!(["notified", "claimed", "reserved", "switched"]))?;
    page.wait_for(
        r##"texts("#lanes .stage").filter((it) => it === "switched").length"##,
        json!(2),
    )?;
    page.wait_for(r##"texts("#detail")[0].match(/BFD \w+/g)"##, json!(["BFD down", "BFD down"]))?;
    save_screenshot(&sandbox, &mut page)?;
    page.evaluate(r##"click(all("#tunnels button")[1])"##)?;
    page.wait_for(&drawn("carrying"), "r3 r4 r1".into())?;

    let command = page.evaluate(r##"texts("#detail code")[0]"##)?;
    sandbox.run(command.as_str().unwrap_or_default())?;
    page.wait_for(&drawn("carrying"), "r3 r2 r1".into())?;
    page.wait_for(r##"texts("#headline, #map .cross")"##, json!(["r2-r3 came up"]))?;
    let earlier = r##"click(all("#episodes .bad").at(-1)); texts("#headline")"##;
    assert_eq!(page.evaluate(earlier)?, json!(["r2-r3 failed"]));

    sandbox
        .run(&format!("{ON} r2 switchback tunnel add '{NAME}' --to r1 --protection packet-1+1"))?;
    page.wait_for(r##"texts("#tunnels b")"##, json!(["r1-r3", NAME, "r3-r1"]))?;
    page.evaluate(r##"click(all("#tunnels button")[1]); click(all("#episodes button").at(-1))"##)?;
    page.wait_for(&drawn("backup"), "r2 r3 r4 r1".into())?;
    page.wait_for(&format!(r##"texts("#events")[0].includes({})"##, json!(NAME)), json!(true))?;
    assert_eq!(page.evaluate(r#"[window.ran, all("main img, td b").length]"#)?, json!([null, 0]));

    // A router that hangs holds up nothing else.
    sandbox.run("kill -STOP $(ip netns pids switchback.ring:r4)")?;
    page.wait_for(r##"texts("#map .mute text")"##, json!(["r4"]))?;
    assert_eq!(page.complaints, [Value::Null; 0]);

    sandbox.run("switchback lab down ring/ring.clab.yml")?;
    assert!(view.wait()?.success());
    page.wait_for(r##"texts("#contact")[0].startsWith("no contact")"##, json!(true))
}

#[test]
fn it_is_served_on_loopback_alone_and_says_why_it_cannot_start() -> Result<()> {
    let sandbox = Sandbox::new()?;
    sandbox.write_ring(|text| text)?;
    let view = "switchback lab view ring/ring.clab.yml";
    assert_mentions(&complaint(&mut sandbox.command(view))?, &["not up", "lab up"]);
    sandbox.run("switchback lab up ring/ring.clab.yml")?;
    let (_view, url) = serve(&sandbox)?;

    let address = url.trim_start_matches("http://").trim_end_matches('/');
    let port = address.strip_prefix("127.0.0.1:").context("not on loopback")?;
    assert_eq!(sandbox.run("ss -Hltn | awk '{ print $4 }'")?.trim(), address);
    let second = complaint(&mut sandbox.command(&format!("{view} --port {port}")))?;
    assert_mentions(&second, &[address, "--port"]);
    for (request, status) in [
        (format!("{url}state -H 'Host: localhost:1234'"), "200"),
        (format!("{url}state -H 'Host: lab.example:{port}'"), "403"),
        (format!("{url}state -X POST"), "405"),
        (format!("{url}metrics/h1"), "404"),
        (format!("{url}metrics/r1"), "200"),
    ] {
        assert_eq!(sandbox.run(&format!("curl -so answer -w '%{{http_code}}' {request}"))?, status);
    }
    assert_mentions(&sandbox.run("cat answer")?, &[r#"switchback_tunnel_up{tunnel="r1-r3"}"#]);
    Ok(())
}
