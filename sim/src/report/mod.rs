//! A study as a page and as a spreadsheet.

use std::borrow::Cow;
use std::io::{self, Write};

use crate::study::Study;

/// The colours and tables of the report, for other pages that are to look like it.
pub const PAGE_STYLE: &str = include_str!("base.css");
/// The JavaScript with which it makes elements, fills tables and lays out a map.
pub const PAGE_SCRIPT: &str = include_str!("base.js");

const COLUMNS: [&str; 10] = [
    "scheme",
    "failure",
    "lsp",
    "from",
    "to",
    "bandwidth_mbps",
    "outcome",
    "recovery_ms",
    "route",
    "reason",
];

impl Study {
    /// Writes one HTML file that needs nothing else.
    pub fn write_html(&self, mut out: impl Write) -> io::Result<()> {
        let script = [PAGE_SCRIPT, include_str!("page.js")].concat();
        let page =
            include_str!("page.html").replace("{STYLE}", PAGE_STYLE).replace("{SCRIPT}", &script);
        // Without a `<`, no name can end the element that carries the study.
        let study = serde_json::to_string(self)?.replace('<', "\\u003c");
        out.write_all(page.replacen("{STUDY}", &study, 1).as_bytes())
    }

    /// Writes a CSV row for each LSP that a failure hit, and for each that did not come up.
    pub fn write_csv(&self, out: impl Write) -> io::Result<()> {
        let mut table = csv::Writer::from_writer(out);
        table.write_record(COLUMNS)?;
        for scheme in &self.schemes {
            let mut row = |failure: &str,
                           index: usize,
                           outcome,
                           time: Option<f64>,
                           route: &[String],
                           reason: &Option<String>| {
                let lsp = &scheme.lsps[index];
                let [failure, name, from, to] = [failure, &lsp.name, &lsp.from, &lsp.to].map(inert);
                let (route, reason) = (route.join(" > "), reason.as_deref().unwrap_or_default());
                let (route, reason) = (inert(&route), inert(reason));
                table.serialize((
                    &scheme.scheme,
                    failure,
                    name,
                    from,
                    to,
                    lsp.bandwidth,
                    outcome,
                    time,
                    route,
                    reason,
                ))
            };
            for (index, lsp) in
                scheme.lsps.iter().enumerate().filter(|(_, lsp)| lsp.route.is_empty())
            {
                row("", index, "not set up", None, &[], &lsp.reason)?;
            }
            for failure in &scheme.failures {
                for lsp in &failure.lsps {
                    let outcome = match lsp.recovery_ms {
                        None => "lost",
                        Some(_) if lsp.rerouted => "rerouted",
                        Some(_) => "recovered",
                    };
                    row(&failure.name, lsp.lsp, outcome, lsp.recovery_ms, &lsp.route, &lsp.reason)?;
                }
            }
        }
        table.flush()
    }
}

/// Text that a spreadsheet would run as a formula gets an apostrophe in front.
fn inert(text: &str) -> Cow<'_, str> {
    match text.trim_start().starts_with(['=', '+', '-', '@']) {
        true => format!("'{text}").into(),
        false => text.into(),
    }
}
