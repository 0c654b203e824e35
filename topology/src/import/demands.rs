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
    /// Those of the source, the target and the bandwidth.
    columns: [usize; 3],
    /// Bits a second in a bandwidth without a unit.
    unit: f64,
}

impl Network {
    /// Replaces the demands with those of a CSV table of source, target and bandwidth.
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
            by_name.get(text).copied().or_else(by_id).or_else(|| *alike.get(&plain(text))?)
        };
        let text = super::with_plain_line_ends(text);
        let readings = b",;\t|".iter().filter_map(|&delimiter| {
            let rows = rows(&text, delimiter);
            Some((delimiter, layout(&rows, |cell| find(cell).is_some())?, rows))
        });
        let Some((delimiter, layout, rows)) = readings.min_by_key(|(_, at, _)| at.first_row) else {
            let message = "expected columns headed from, to and bandwidth, or rows that begin \
                           with two of the network's nodes and a bandwidth";
            return Err(Flaw::new(None, message));
        };
        let Layout { first_row, columns: [from, to, size], unit } = layout;
        let width = rows[first_row.saturating_sub(1)].cells.len().max(size + 1);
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

/// Finds the header, below any title; or failing that, the first row that names a node.
fn layout(rows: &[Row], is_node: impl Fn(&str) -> bool) -> Option<Layout> {
    let words = |cell: &str| -> Vec<String> {
        let words = cell.split(|c: char| !c.is_alphanumeric() && c != '/');
        words.filter(|word| !word.is_empty()).map(str::to_owned).collect()
    };
    let header = |(index, row): (usize, &Row)| {
        let column = |names: &[&str]| {
            let is_named = |cell: &String| {
                words(cell).first().is_some_and(|word| names.contains(&&*word.to_lowercase()))
            };
            row.cells.iter().position(is_named)
        };
        let columns = [column(HEADINGS[0])?, column(HEADINGS[1])?, column(HEADINGS[2])?];
        let unit = words(row.cell(columns[2])).iter().find_map(|word| number::rate_unit(word));
        Some(Layout { first_row: index + 1, columns, unit: unit.unwrap_or(MEGA) })
    };
    rows.iter().enumerate().find_map(header).or_else(|| {
        let is_data = |row: &Row| row.cells.len() >= 3 && (0..2).any(|i| is_node(row.cell(i)));
        Some(Layout { first_row: rows.iter().position(is_data)?, columns: [0, 1, 2], unit: MEGA })
    })
}
