//! SNDlib's native format: sections of the form `NODES (` … `)`, with one record a line.

use super::Flaw;
use super::graph::{Graph, Item};
use super::number::rate_unit;

pub(super) fn read(text: &str) -> Result<Graph, Flaw> {
    let mut graph = Graph::default();
    let (mut section, mut depth) = (String::new(), 0usize);
    let mut unit = String::new();
    for (line, text) in (1..).zip(text.lines()) {
        let spaced = text.split('#').next().unwrap_or_default();
        let spaced = spaced.replace('(', " ( ").replace(')', " ) ").replace('=', " = ");
        let words: Vec<_> = spaced.split_whitespace().collect();
        let record = |name: &str, fields: &[(&str, &str)]| {
            let mut item = Item::new(name, Some(line));
            fields.iter().for_each(|(key, value)| item.set(key, value));
            item
        };
        let expected = |form| Flaw::new(line, format!("expected {form}, found {:?}", text.trim()));
        match (depth, section.as_str(), &words[..]) {
            (_, _, []) | (1, _, [")"]) => {}
            (0, _, [name, "("] | [name, "(", ")"]) => section = name.to_ascii_uppercase(),
            // The header, or a title above it.
            (0, "", _) => continue,
            (0, ..) => return Err(expected("a section, such as `LINKS (`")),

            (_, "META", ["unit", "=", name]) if rate_unit(name).is_some() => unit = (*name).into(),
            (_, "NODES", [id]) => graph.nodes.push(record(id, &[("id", id)])),
            (_, "NODES", [id, "(", x, y, ")"]) => {
                graph.nodes.push(record(id, &[("id", id), ("x", x), ("y", y)]));
            }
            (_, "NODES", _) => return Err(expected("`NAME ( LONGITUDE LATITUDE )`")),
            (_, "LINKS", [id, "(", a, b, ")", rest @ ..]) => {
                let installed = rest.first().map_or(String::new(), |size| format!("{size}{unit}"));
                let fields = [("source", *a), ("target", b), ("capacity", &installed)];
                graph.edges.push(record(id, &fields));
            }
            (_, "LINKS", _) => return Err(expected("`NAME ( SOURCE TARGET ) CAPACITY …`")),
            (_, "DEMANDS", [id, "(", a, b, ")", _, value, ..]) => {
                let fields = [("source", *a), ("target", b), ("value", &format!("{value}{unit}"))];
                graph.demands.push(record(id, &fields));
            }
            (_, "DEMANDS", _) => return Err(expected("`NAME ( SOURCE TARGET ) UNIT VALUE …`")),
            _ => {}
        }
        let count = |bracket| words.iter().filter(|&&word| word == bracket).count();
        depth = (depth + count("(")).saturating_sub(count(")"));
    }
    match depth {
        0 => Ok(graph),
        _ => Err(Flaw::new(None, format!("ends inside {section}: is it cut short?"))),
    }
}
