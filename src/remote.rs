//! Commands that a running daemon carries out.

mod ping;

use std::io::{self, BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use switchback_daemon::control::{self, Request, Subject, TunnelEdit};

use crate::render;

pub(crate) fn run(socket: &Path, request: &Request, json: bool) -> Result<()> {
    if let Request::Ping(echo) | Request::Traceroute(echo) = request {
        return ping::run(socket, request, &echo.target, json);
    }
    if request.is_stream() {
        let print = |row: Value| {
            let line = if json { row.to_string() } else { render::line(&row) };
            Ok(writeln!(io::stdout(), "{line}")?)
        };
        return control::send(socket, request, print).map(drop);
    }
    let mut rows = Vec::new();
    let in_full = control::send(socket, request, |row| {
        rows.push(row);
        Ok(())
    })?;
    let rows = Value::Array(rows);
    let mut out = BufWriter::new(io::stdout().lock());
    match request {
        Request::Show(Subject::Config { .. }) if json => writeln!(out, "{:#}", rows[0]),
        Request::Show(Subject::Config { .. }) => write!(out, "{}", toml_of(&rows[0])?),
        _ if json => writeln!(out, "{rows:#}"),
        Request::Show(Subject::Metrics) => write!(out, "{}", rows[0].as_str().unwrap_or_default()),
        // The blank line lets it be appended to a file whose last line has no end.
        Request::Tunnel(TunnelEdit::Add(_)) => {
            write!(out, "\n{}", toml_of(&json!({"tunnel": rows}))?)
        }
        Request::Show(Subject::Ospf) => render::detail(&mut out, &rows),
        Request::Reload if rows[0].is_object() => render::summary(&mut out, &rows),
        Request::Show(_) if !in_full => render::summary(&mut out, &rows),
        _ => render::detail(&mut out, &rows),
    }?;
    Ok(out.flush()?)
}

fn toml_of(value: &Value) -> Result<String> {
    toml::to_string(value).context("TOML cannot hold this")
}
