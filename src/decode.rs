//! `switchback decode`.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde_json::{Map, Value};
use switchback_decode::{Decoder, Error, Protocol, Record, Summary};
use switchback_mpls::Bandwidth;

use crate::render::cell;

/// The fields that are in bits a second.
const RATES: [&str; 2] = ["bandwidth", "max_reservable"];

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A pcap or pcapng file, perhaps compressed with gzip; `-` is standard input
    capture: PathBuf,
    /// Only messages of these protocols
    #[arg(long, short, value_delimiter = ',', value_parser = protocol_parser())]
    protocol: Vec<Protocol>,
    /// Print every object and TLV under its message
    #[arg(long, short)]
    verbose: bool,
}

fn protocol_parser() -> impl TypedValueParser<Value = Protocol> {
    let names = PossibleValuesParser::new(Protocol::ALL.iter().map(|protocol| protocol.name()));
    names
        .try_map(|name| Protocol::ALL.iter().copied().find(|it| it.name() == name).ok_or("unknown"))
}

pub(crate) fn run(Arguments { capture, protocol, verbose }: Arguments, json: bool) -> Result<()> {
    let is_stdin = capture == Path::new("-");
    let name = if is_stdin { "standard input".into() } else { capture.display().to_string() };
    let complain = |error: Error| anyhow!("{name} {error}");
    let input: Box<dyn Read> = if is_stdin {
        ensure!(
            !io::stdin().is_terminal(),
            "{name} is a terminal; pipe a capture in, or name a file"
        );
        Box::new(io::stdin().lock())
    } else {
        Box::new(File::open(&capture).map_err(Error::Io).map_err(complain)?)
    };
    let is_live = is_stdin || !capture.is_file();

    let mut decoder = Decoder::new(input).map_err(complain)?;
    let mut out = BufWriter::new(io::stdout().lock());
    let mut fault = None;
    for record in decoder.by_ref() {
        match record {
            Ok(record) if !protocol.is_empty() && !protocol.contains(&record.protocol) => {}
            Ok(record) if json => writeln!(out, "{}", serde_json::to_string(&record)?)?,
            Ok(record) => write_text(&mut out, &record, verbose)?,
            Err(error) => fault = Some(error),
        }
        if is_live {
            out.flush()?;
        }
    }
    out.flush()?;
    let summary = decoder.summary();
    if !json || !summary.unknown_link_types.is_empty() {
        eprintln!("{}", summarise(&summary));
    }
    fault.map(complain).map_or(Ok(()), Err)
}

fn write_text(out: &mut impl Write, record: &Record, verbose: bool) -> io::Result<()> {
    let Record { origin, protocol, message, .. } = record;
    let time = origin.time.map(|time| humantime::format_rfc3339_micros(time).to_string());
    let of_day = time.as_deref().and_then(|time| time.split_once('T')?.1.strip_suffix('Z'));
    write!(out, "{:>5} {}", origin.frame, of_day.unwrap_or("-"))?;
    if let Some((source, destination)) = origin.source.zip(origin.destination) {
        write!(out, " {source} > {destination}")?;
    }
    if !origin.labels.is_empty() {
        let labels: Vec<_> = origin.labels.iter().map(|shim| shim.label.to_string()).collect();
        write!(out, " [{}]", labels.join(" "))?;
    }
    write!(out, " {protocol} {}", message.kind)?;
    for (key, value) in message.fields.iter().filter(|(_, value)| !is_empty(value)) {
        match value.as_u64().filter(|_| RATES.contains(&key.as_str())) {
            Some(rate) => write!(out, " {key}={}", Bandwidth::from_bps(rate))?,
            None => write!(out, " {key}={}", word(value))?,
        }
    }
    for (label, text) in [("WARNING", &message.warning), ("ERROR", &message.error)] {
        text.iter().try_for_each(|text| write!(out, " {label}: {text}"))?;
    }
    writeln!(out)?;
    if verbose {
        let interface = origin.interface.as_deref().map(|name| ("interface".into(), name.into()));
        write_details(out, &Map::from_iter(interface))?;
        write_details(out, &message.details)?;
    }
    Ok(())
}

fn write_details(out: &mut impl Write, details: &Map<String, Value>) -> io::Result<()> {
    for (key, value) in details.iter().filter(|(_, value)| !is_empty(value)) {
        match value {
            Value::Array(items) => {
                items.iter().try_for_each(|item| writeln!(out, "      {}", phrase(item)))
            }
            _ => writeln!(out, "      {key}={}", word(value)),
        }?;
    }
    Ok(())
}

fn is_empty(value: &Value) -> bool {
    value.is_null() || value.as_array().is_some_and(Vec::is_empty)
}

/// An object's fields as `key=value`.
fn phrase(value: &Value) -> String {
    let Value::Object(fields) = value else { return word(value) };
    let fields = fields.iter().filter(|(_, value)| !is_empty(value));
    fields.map(|(key, value)| format!("{key}={}", word(value))).collect::<Vec<_>>().join(" ")
}

/// A value that cannot be taken for two, nor for another field.
fn word(value: &Value) -> String {
    match value {
        Value::Array(items) => items.iter().map(word).collect::<Vec<_>>().join(","),
        Value::Object(_) => format!("({})", phrase(value)),
        Value::String(text) if text.is_empty() || text.contains([' ', ',', '=', '"']) => {
            format!("{text:?}")
        }
        _ => cell(value),
    }
}

fn summarise(summary: &Summary) -> String {
    let counts = summary.messages.iter().map(|(protocol, count)| format!("{protocol} {count}"));
    let mut parts = vec![format!("frames {}", summary.frames)];
    parts.extend(counts);
    if summary.messages.is_empty() {
        parts.push("no MPLS control or OAM messages".into());
    }
    let faults = [("unreadable", summary.unreadable), ("retransmissions", summary.retransmissions)];
    parts.extend(
        faults
            .iter()
            .filter(|(_, count)| *count > 0)
            .map(|(what, count)| format!("{what} {count}")),
    );
    for (link_type, count) in &summary.unknown_link_types {
        parts.push(format!("passed over {count} of the unknown link type {link_type}"));
    }
    parts.join(", ")
}
