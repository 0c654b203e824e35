//! `switchback ping` and `switchback traceroute`.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use switchback_daemon::control::{self, Request};
use switchback_router::oam::{PingRow, PingStart};

pub(crate) fn run(socket: &Path, request: &Request, target: &str, json: bool) -> Result<()> {
    let is_trace = matches!(request, Request::Traceroute(_));
    let mut out: Box<dyn Write> = if json { Box::new(io::sink()) } else { Box::new(io::stdout()) };
    let (mut start, mut rows) = (None, Vec::new());
    control::send(socket, request, |row| {
        if start.is_some() {
            return Ok(writeln!(out, "{}", line(rows.push_mut(serde_json::from_value(row)?)))?);
        }
        let PingStart { fec, downstream, .. } = start.insert(serde_json::from_value(row)?);
        writeln!(out, "{} {target}: {fec}", if is_trace { "Tracing" } else { "Pinging" })?;
        Ok(writeln!(out, "  0  this router sends {}", downstream.join(" or "))?)
    })?;

    let times: Vec<_> =
        rows.iter().filter(|row| row.success).filter_map(|row| row.round_trip_ms).collect();
    let (received, sent) = (times.len(), rows.len());
    if !is_trace {
        write!(
            out,
            "Success rate is {} percent ({received}/{sent})",
            100 * received / sent.max(1)
        )?;
        let extremes = [f64::min, f64::max].map(|pick| times.iter().copied().reduce(pick));
        if let [Some(least), Some(most)] = extremes {
            let mean = times.iter().sum::<f64>() / received as f64;
            write!(out, ", round-trip min/avg/max = {least:.3}/{mean:.3}/{most:.3} ms")?;
        }
        writeln!(out)?;
    }
    if json {
        let PingStart { fec, downstream, .. } = start.context("the daemon's answer is empty")?;
        let report = json!({
            "target": target, "fec": fec, "downstream": downstream,
            "sent": sent, "received": received, "replies": rows,
        });
        writeln!(io::stdout(), "{report:#}")?;
    }
    let remedy = if is_trace {
        "the last hop shown is nearest the fault"
    } else {
        "`traceroute` shows where it ends"
    };
    ensure!(received > 0, "{target} does not reach its egress; {remedy}");
    Ok(())
}

fn line(row: &PingRow) -> String {
    let PingRow { sequence, result, .. } = row;
    let (Some(from), Some(time)) = (row.from, row.round_trip_ms) else {
        return format!("{sequence:3}  * {result}");
    };
    let node = row.node.as_ref().map(|node| format!(" ({node})")).unwrap_or_default();
    let onward = if row.downstream.is_empty() {
        String::new()
    } else {
        format!(", sends {}", row.downstream.join(" or "))
    };
    format!("{sequence:3}  {from}{node}  {time:.3} ms  {result}{onward}")
}
