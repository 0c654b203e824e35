//! Any JSON value as text for a terminal, so that a table can never disagree with `--json`.
//!
//! A list of objects becomes a table, and one object a line for each key. A list of objects inside
//! an object, such as a tunnel's history, would not fit a cell: it is left out of tables, and
//! follows as a table of its own when the object is shown alone.

use std::io::{self, Write};

use serde_json::{Map, Value};
use switchback_mpls::Bandwidth;
use tabwriter::TabWriter;

/// How the keys end whose numbers are bandwidths.
const BANDWIDTHS: [&str; 3] = ["bandwidth", "reserved", "shared"];

/// Prints a value as JSON, or as its [`summary`].
pub(crate) fn print(value: &Value, json: bool) -> io::Result<()> {
    let mut out = io::stdout().lock();
    if json { writeln!(out, "{value:#}") } else { summary(&mut out, value) }
}

/// Says something on standard error that is no failure, and may quote a file.
pub(crate) fn note(text: &str) {
    eprintln!("note: {}", printable(text));
}

/// Writes a list as a table, and anything else in full.
pub(crate) fn summary(out: &mut impl Write, value: &Value) -> io::Result<()> {
    match value {
        Value::Array(rows) if rows.is_empty() => writeln!(out, "(none)"),
        // Rows that start with different keys are of different kinds, and each kind gets a table.
        Value::Array(rows) => {
            let kinds = rows.chunk_by(|a, b| first_key(a) == first_key(b));
            kinds.enumerate().try_for_each(|(i, rows)| {
                write!(out, "{}", if i == 0 { "" } else { "\n" })?;
                table(out, rows, "")
            })
        }
        _ => detail(out, value),
    }
}

/// Writes a value in full.
pub(crate) fn detail(out: &mut impl Write, value: &Value) -> io::Result<()> {
    match value {
        Value::Array(items) => items.iter().enumerate().try_for_each(|(i, item)| {
            write!(out, "{}", if i == 0 { "" } else { "\n" })?;
            detail(out, item)
        }),
        Value::Object(fields) => record(out, fields),
        _ => writeln!(out, "{}", cell(value)),
    }
}

fn record(out: &mut impl Write, fields: &Map<String, Value>) -> io::Result<()> {
    let mut aligned = TabWriter::new(&mut *out);
    for (key, value) in fields.iter().filter(|(_, value)| !is_table(value)) {
        writeln!(aligned, "{}:\t{}", heading(key), field(key, value))?;
    }
    aligned.flush()?;
    for (key, value) in fields {
        if let (true, Value::Array(rows)) = (is_table(value), value) {
            writeln!(out, "{}:", heading(key))?;
            table(out, rows, "  ")?;
        }
    }
    Ok(())
}

fn table(out: &mut impl Write, rows: &[Value], indent: &str) -> io::Result<()> {
    let mut columns: Vec<&str> = Vec::new();
    for key in rows.iter().filter_map(Value::as_object).flat_map(Map::keys) {
        if !columns.contains(&key.as_str()) {
            columns.push(key);
        }
    }
    columns.retain(|&key| !rows.iter().any(|row| is_table(&row[key])));

    let mut aligned = TabWriter::new(out);
    let headings: Vec<_> = columns.iter().map(|key| heading(key).to_uppercase()).collect();
    writeln!(aligned, "{indent}{}", headings.join("\t"))?;
    for row in rows {
        let cells: Vec<_> = columns.iter().map(|&key| field(key, &row[key])).collect();
        writeln!(aligned, "{indent}{}", cells.join("\t"))?;
    }
    aligned.flush()
}

fn first_key(row: &Value) -> Option<&String> {
    row.as_object()?.keys().next()
}

fn is_table(value: &Value) -> bool {
    value.as_array().is_some_and(|items| items.iter().any(Value::is_object))
}

fn heading(key: &str) -> String {
    printable(&key.replace('_', " "))
}

/// A row on one line, for rows that are printed as they come and so cannot be aligned.
pub(crate) fn line(row: &Value) -> String {
    let Some(fields) = row.as_object() else { return cell(row) };
    let word = |(key, value): (&String, &Value)| match value {
        Value::Null => None,
        Value::String(text) => Some(printable(text)),
        _ => Some(format!("{}={}", printable(key), field(key, value))),
    };
    fields.iter().filter_map(word).collect::<Vec<_>>().join("  ")
}

/// JSON has bandwidths in bits a second; people read them as they configure them.
fn field(key: &str, value: &Value) -> String {
    match value.as_u64() {
        Some(bits) if BANDWIDTHS.iter().any(|name| key.ends_with(name)) => {
            Bandwidth::from_bps(bits).to_string()
        }
        _ => cell(value),
    }
}

pub(crate) fn cell(value: &Value) -> String {
    let joined = |parts: Vec<String>| if parts.is_empty() { "-".into() } else { parts.join(" ") };
    match value {
        Value::Null => "-".into(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::Number(number) => number.to_string(),
        Value::String(text) => printable(text),
        Value::Array(items) => joined(items.iter().map(cell).collect()),
        Value::Object(fields) => {
            let present = fields.iter().filter(|(_, value)| !value.is_null());
            joined(
                present.map(|(key, value)| format!("{}={}", printable(key), cell(value))).collect(),
            )
        }
    }
}

/// Names arrive from the network, and must not drive the terminal or forge a row.
fn printable(text: &str) -> String {
    text.chars().fold(String::new(), |mut out, c| {
        if c.is_control() {
            out.extend(c.escape_default());
        } else {
            out.push(c);
        }
        out
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn text(render: fn(&mut Vec<u8>, &Value) -> io::Result<()>, value: &Value) -> String {
        let mut out = Vec::new();
        render(&mut out, value).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn nested_lists_appear_only_in_detail() {
        let rows = json!([{"name": "a", "in_use": true, "path": [1, 2], "log": [{"what": null}]}]);
        assert_eq!(text(summary, &rows), "NAME  IN USE  PATH\na     yes     1 2\n");
        assert_eq!(
            text(detail, &rows),
            "name:    a\nin use:  yes\npath:    1 2\nlog:\n  WHAT\n  -\n"
        );
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(text(summary, &json!([{"name": "a\n\x1b[2J"}])), "NAME\na\\n\\u{1b}[2J\n");
    }
}
