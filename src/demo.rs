//! `switchback demo`.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use switchback_lab::demo::{DIAGRAM, Demo, Failure, Moment, PACE};
use switchback_lab::misdelivery::{self, Fault, Finding, Misdelivery, PACKETS};
use switchback_lab::{Cut, catch_interrupts};

use crate::render;

pub(crate) fn run(scheme: &str, bfd_interval: Duration, json: bool) -> Result<()> {
    // With --json the story goes to standard error, so that standard output is one document.
    let mut story: Box<dyn Write> =
        if json { Box::new(io::stderr()) } else { Box::new(io::stdout()) };
    catch_interrupts()?;
    switchback_dataplane::preflight()?;
    writeln!(story, "Starting ten routers and two hosts, each in a network namespace.\n{DIAGRAM}")?;
    let demo = Demo::start(&std::env::current_exe()?, scheme, bfd_interval)?;
    let backups = (scheme == "segment").then_some(("r2", "backups"));
    for (router, subject) in [("r1", "tunnels")].into_iter().chain(backups) {
        writeln!(story, "{router}# switchback show {subject}")?;
        writeln!(story, "{}", demo.lab().cli(router, &format!("show {subject}"))?)?;
    }
    writeln!(
        story,
        "h1 sends h2 a numbered packet every {PACE:?}. Times count from the last to get through."
    )?;

    let mut failures = Vec::new();
    for (cut, how) in [(Cut::Carrier, "loses carrier"), (Cut::Silent, "silently drops everything")]
    {
        writeln!(story, "\nThe link r3-r4 {how} and is then repaired.\n")?;
        tell(&mut story, failures.push_mut(demo.fail(cut)?))?;
    }
    drop(demo);
    let corruptions = if scheme == "segment" { corrupt(&mut story)? } else { Vec::new() };
    writeln!(story, "\nThe lab has been removed.")?;
    if json {
        writeln!(
            io::stdout(),
            "{:#}",
            json!({ "failures": failures, "corruptions": corruptions })
        )?;
    }
    Ok(())
}

/// The scene for OAM, which is the same whatever protects a tunnel.
fn corrupt(story: &mut impl Write) -> Result<Vec<Finding>> {
    writeln!(
        story,
        "\nNext, faults that signalling cannot see. Each tunnel sends a probe every 10ms.\n{}",
        misdelivery::DIAGRAM
    )?;
    let scene = Misdelivery::start(&std::env::current_exe()?, "10ms")?;
    let mut findings = Vec::new();
    for (fault, what) in [
        (Fault::BlackHole, "sends r1-r4 into a black hole"),
        (Fault::Swap, "swaps the two tunnels"),
        (Fault::Leak, "leaks r1-r4 into r1-r5"),
    ] {
        writeln!(story, "\nBehind its daemon's back, r2's forwarding table {what}.\n")?;
        let Finding { timeline, traceroute, suppressed, repair, .. } =
            findings.push_mut(scene.corrupt(fault)?);
        list(story, timeline)?;
        writeln!(story, "\nr1# switchback traceroute r1-r4\n{traceroute}")?;
        if *suppressed > 0 {
            writeln!(story, "h1 sends h4 {PACKETS} packets, and r5 suppresses {suppressed}.")?;
        }
        writeln!(story, "The table is repaired.\n")?;
        list(story, repair)?;
    }
    Ok(findings)
}

fn list(story: &mut impl Write, timeline: &[Moment]) -> Result<()> {
    let rows = timeline.iter().map(|it| {
        let time = format!("{:8.2} ms", it.at_ms);
        json!({"time": time, "router": it.router, "event": it.event, "subject": it.subject, "detail": it.message})
    });
    Ok(render::summary(story, &rows.collect())?)
}

fn tell(story: &mut impl Write, failure: &Failure) -> Result<()> {
    list(story, &failure.timeline)?;
    let Failure { outage_ms, lost, sent, lost_on_return, .. } = failure;
    writeln!(
        story,
        "\nOutage {outage_ms:.2} ms; {lost} of {sent} packets lost, and {lost_on_return} on the way back."
    )?;
    Ok(())
}
