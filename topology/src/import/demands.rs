//! Demands from a table or from a seed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use switchback_mpls::{Bandwidth, RouterId};
use unicode_normalization::UnicodeNormalization;

use super::number::{self, Decimal, MEGA};
use super::{Demand, Flaw, Network};
use crate::document::{Document, FileError};

const HEADINGS: [&[&str]; 3] = [
    &["from", "source", "src", "head", "ingress", "origin"],
    &["to", "target", "destination", "dst", "dest", "tail", "egress"],
    &["bandwidth", "demand", "value", "volume", "traffic", "rate", "bw", "mbps", "gbps"],
];

/// Leaves room in a tunnel's 255 bytes for two routers' names and a number.
const LONGEST_NAME: usize = 120;

type Flow = (RouterId, RouterId, Bandwidth);

struct Row {
    line: usize,
    cells: Vec<String>,
}

/// Where a table's data is.
struct Layout {
    first_row: usize,
    /// How many columns there are.
    width: usize,
    /// Those of the source, the target and the bandwidth.
    columns: [usize; 3],
    /// Bits a second in a bandwidth without a unit.
    unit: f64,
}

impl Network {
    /// Replaces the demands with those of a CSV table of source, target and bandwidth, or of a
    /// matrix with a row for each source.
    pub fn read_demands(&mut self, table: &Document) -> Result<(), FileError> {
        let flows = self.parse_table(table.text()).map_err(|flaw| flaw.of(table.path()))?;
        self.set_demands(flows);
        Ok(())
    }

    /// Replaces the demands with `count` between random routers, each of so many Mbit/s.
    pub fn draw_demands(&mut self, count: usize, megabits: RangeInclusive<u32>, seed: u64) {
        let routers: Vec<_> = self.topology.nodes().map(|node| node.router_id).collect();
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let draw = |_| {
            let from = rng.random_range(0..routers.len());
            let to = (from + rng.random_range(1..routers.len())) % routers.len();
            let size = u64::from(rng.random_range(megabits.clone())) * MEGA as u64;
            (routers[from], routers[to], Bandwidth::from_bps(size))
        };
        let count = if routers.len() < 2 || megabits.is_empty() { 0 } else { count };
        self.set_demands((0..count).map(draw).collect());
    }

    /// Names the flows. A matrix's diagonal and its zeros need no tunnel.
    pub(super) fn set_demands(&mut self, mut flows: Vec<Flow>) {
        let given = flows.len();
        flows.retain(|&(from, to, bandwidth)| from != to && bandwidth > Bandwidth::ZERO);
        if let skipped @ 1.. = given - flows.len() {
            self.notes.push(format!(
                "{skipped} demands of zero, or from a node to itself, were left out"
            ));
        }
        let short = |router| {
            let name = self.topology.name(router).replace(char::is_control, " ");
            name[..name.floor_char_boundary(LONGEST_NAME)].to_owned()
        };
        let (mut taken, mut counts) = (BTreeSet::new(), BTreeMap::new());
        let name = |(from, to, bandwidth)| {
            let plain = format!("{}-{}", short(from), short(to));
            let mut name = plain.clone();
            while !taken.insert((from, name.clone())) {
                let count = counts.entry((from, plain.clone())).or_insert(1);
                *count += 1;
                name = format!("{plain}-{count}");
            }
            Demand { name, from, to, bandwidth }
        };
        self.demands = flows.into_iter().map(name).collect();
    }

    fn parse_table(&self, text: &str) -> Result<Vec<Flow>, Flaw> {
        let by_name: BTreeMap<_, _> =
            self.topology.nodes().map(|node| (node.name.as_str(), node.router_id)).collect();
        let plain = |name: &str| name.nfkc().collect::<String>().to_lowercase();
        // `None` where several names are alike.
        let mut alike = BTreeMap::new();
        for (name, &router) in &by_name {
            alike.entry(plain(name)).and_modify(|only| *only = None).or_insert(Some(router));
        }
        let find = |text: &str| {
            let by_id =
                || text.parse().ok().filter(|&id: &RouterId| self.topology.owner(id.0) == Some(id));
            let named = by_name.get(text).copied().or_else(by_id);
            named.or_else(|| *alike.get(&plain(text))?).or_else(|| self.ids.get(text).copied())
        };
        let text = super::with_plain_line_ends(text);
        let readings = b",;\t|".iter().filter_map(|&delimiter| {
            let (rows, is_node) = (rows(&text, delimiter), |cell: &str| find(cell).is_some());
            Some(match unfold(&rows, is_node) {
                Some(list) => (delimiter, Layout::bare(0, 3), list),
                None => (delimiter, layout(&rows, is_node)?, rows),
            })
        });
        let Some((delimiter, layout, rows)) = readings.min_by_key(|(_, at, _)| at.first_row) else {
            let message = "expected columns headed from, to and bandwidth, rows that begin with \
                           two of the network's nodes and a bandwidth, or a matrix";
            return Err(Flaw::new(None, message));
        };
        let Layout { first_row, width, columns: [from, to, size], unit } = layout;
        let rows = &rows[first_row..];
        let revealed = rows.iter().find_map(|row| Decimal::revealed_by(row.cell(size)));
        let usual =
            |cell: &str| if delimiter == b',' { Decimal::usual(cell) } else { Decimal::Unknown };
        let flow = |row: &Row| {
            let flaw = |message| Flaw::new(row.line, message);
            if row.cells.iter().skip(width).any(|cell| !cell.is_empty()) {
                let hint = "quote a value that has a comma in it";
                return Err(flaw(format!("expected {width} columns, found more: {hint}")));
            }
            let router = |column| {
                let name = row.cell(column);
                find(name).ok_or_else(|| flaw(format!("the network has no node named {name:?}")))
            };
            let decimal = revealed.unwrap_or_else(|| usual(row.cell(size)));
            let bandwidth = number::bandwidth(row.cell(size), decimal, unit);
            Ok((router(from)?, router(to)?, bandwidth.map_err(flaw)?))
        };
        let is_total = |row: &Row| {
            row.cell(0).eq_ignore_ascii_case("total")
                && [from, to].iter().all(|&i| find(row.cell(i)).is_none())
        };
        rows.iter().filter(|row| !is_total(row)).map(flow).collect()
    }
}

impl Layout {
    /// That of a table without a header.
    fn bare(first_row: usize, width: usize) -> Self {
        Self { first_row, width, columns: [0, 1, 2], unit: MEGA }
    }
}

impl Row {
    fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }
}

/// The rows that are not blank.
fn rows(text: &str, delimiter: u8) -> Vec<Row> {
    let mut builder = csv::ReaderBuilder::new();
    let reader = builder.delimiter(delimiter).has_headers(false).flexible(true);
    // Reading valid text with any number of columns cannot fail.
    let rows = reader.from_reader(text.as_bytes()).into_records().flatten().map(|record| {
        let (line, byte) = record.position().map_or((0, 0), |at| (at.line(), at.byte()));
        let blank = text.bytes().skip(byte as usize).take_while(|&byte| byte == b'\n').count();
        let cells = record.iter().map(|cell| cell.trim().to_owned()).collect();
        Row { line: line as usize + blank, cells }
    });
    rows.filter(|row| row.cells.iter().any(|cell| !cell.is_empty())).collect()
}

fn words(cell: &str) -> impl Iterator<Item = &str> {
    cell.split(|c: char| !c.is_alphanumeric() && c != '/').filter(|word| !word.is_empty())
}

fn is_headed(cell: &str, names: &[&str]) -> bool {
    let first = words(cell).next().and_then(|word| word.split('/').next());
    first.is_some_and(|word| names.contains(&&*word.to_lowercase()))
}

/// Finds the header, below any title; or failing that, the first row that names a node.
fn layout(rows: &[Row], is_node: impl Fn(&str) -> bool) -> Option<Layout> {
    let header = |(index, row): (usize, &Row)| {
        let column = |names| row.cells.iter().position(|cell| is_headed(cell, names));
        let columns @ [from, to, size] =
            [column(HEADINGS[0])?, column(HEADINGS[1])?, column(HEADINGS[2])?];
        let below =
            rows.get(index + 1).filter(|row| row.cell(from).is_empty() && row.cell(to).is_empty());
        let below = below.and_then(|row| number::rate_unit(words(row.cell(size)).next()?));
        let unit = below.or_else(|| words(row.cell(size)).find_map(number::rate_unit));
        let first_row = index + 1 + usize::from(below.is_some());
        Some(Layout { first_row, width: row.cells.len(), columns, unit: unit.unwrap_or(MEGA) })
    };
    rows.iter().enumerate().find_map(header).or_else(|| {
        let is_data = |row: &Row| row.cells.len() >= 3 && (0..2).any(|i| is_node(row.cell(i)));
        let first_row = rows.iter().position(is_data)?;
        Some(Layout::bare(first_row, rows[first_row.saturating_sub(1)].cells.len().max(3)))
    })
}

/// A matrix as rows of source, target and bandwidth. Its header has the targets, after a corner that
/// is empty or says `from`, and comes before any row that begins with a node.
fn unfold(rows: &[Row], is_node: impl Fn(&str) -> bool) -> Option<Vec<Row>> {
    let is_total = |cell: &str| cell.eq_ignore_ascii_case("total");
    let is_header = |row: &Row| {
        (row.cell(0).is_empty() || is_headed(row.cell(0), HEADINGS[0]))
            && (1..3).all(|column| is_node(row.cell(column)))
    };
    let at = rows.iter().take_while(|row| !is_node(row.cell(0))).position(is_header)?;
    // A list whose first column is empty has no sources there.
    rows.get(at + 1).filter(|row| !row.cell(0).is_empty())?;
    let mut list = Vec::new();
    for row in rows[at + 1..].iter().filter(|row| !is_total(row.cell(0))) {
        for (column, size) in row.cells.iter().enumerate().skip(1) {
            let (from, to) = (row.cell(0), rows[at].cell(column));
            if !["", "-"].contains(&size.as_str()) && !is_total(to) {
                list.push(Row { line: row.line, cells: [from, to, size].map(String::from).into() });
            }
        }
    }
    Some(list)
}
