//! Rows on their way from the router to a client.

use anyhow::{Result, anyhow};
use serde::Serialize;
use serde_json::Value;
use switchback_router::Router;
use switchback_router::show::{SelectorCursor, SelectorRow};
use tokio::io::{AsyncWriteExt, BufWriter};
use tokio::net::unix::OwnedWriteHalf;

use super::{Name, Reply};
use crate::shared::Shared;

/// How many rows are read under one hold of the router's lock.
const PAGE: usize = 32;

/// The columns in which a name is looked for.
const NAMING: [&str; 10] =
    ["name", "interface", "subject", "key", "prefix", "neighbor", "tunnel", "group", "a", "b"];

/// Reads a long list a page at a time, so that a switchover never waits for more than a page.
pub(crate) struct Pages<'a, Row, List> {
    shared: &'a Shared,
    list: List,
    last: Option<Row>,
}

impl<'a, Row: Clone, List> Pages<'a, Row, List>
where
    List: for<'r> Fn(&'r Router, Option<&Row>) -> Box<dyn Iterator<Item = Row> + 'r>,
{
    /// `list` gives the rows after a row, or all of them.
    pub(crate) fn new(shared: &'a Shared, list: List) -> Self {
        Self { shared, list, last: None }
    }

    pub(crate) async fn next(&mut self) -> Option<Vec<Row>> {
        tokio::task::yield_now().await;
        let page: Vec<_> =
            self.shared.read(|router| (self.list)(router, self.last.as_ref()).take(PAGE).collect());
        self.last = Some(page.last()?.clone());
        Some(page)
    }
}

/// Every Y.1720 selector, read in pages.
pub(crate) async fn selector_rows(shared: &Shared) -> Vec<SelectorRow> {
    let mut pages = Pages::new(shared, |router, last: Option<&(SelectorCursor, SelectorRow)>| {
        Box::new(router.selectors(last.map(|last| last.0).unwrap_or_default()))
    });
    let mut rows = Vec::new();
    while let Some(page) = pages.next().await {
        rows.extend(page.into_iter().map(|(_, row)| row));
    }
    SelectorRow::sort(&mut rows);
    rows
}

/// An answer being written.
pub(super) struct Rows {
    out: BufWriter<OwnedWriteHalf>,
    wanted: Option<String>,
    found: bool,
}

impl Rows {
    pub(super) fn new(out: OwnedWriteHalf) -> Self {
        Self { out: BufWriter::new(out), wanted: None, found: false }
    }

    /// Lets through only the rows that bear the name, if one is given.
    pub(super) fn only(&mut self, Name { name }: Name) -> &mut Self {
        self.wanted = name;
        self
    }

    pub(super) async fn send(&mut self, rows: impl IntoIterator<Item: Serialize>) -> Result<()> {
        for row in rows {
            tokio::task::consume_budget().await;
            if self.wants(&row)? {
                self.found = true;
                self.write(&Reply::Row(row)).await?;
            }
        }
        Ok(())
    }

    /// For a stream, whose client should not wait for a buffer to fill.
    pub(super) async fn flush(&mut self) -> Result<()> {
        Ok(self.out.flush().await?)
    }

    pub(super) async fn finish(mut self, outcome: Result<()>) -> Result<()> {
        let outcome = outcome.and_then(|()| match &self.wanted {
            Some(name) if !self.found => {
                Err(anyhow!("nothing here is named {name:?}: leave the name out to list all"))
            }
            wanted => Ok(wanted.is_some()),
        });
        let last: Reply<()> = match outcome {
            Ok(in_full) => Reply::Done { in_full },
            Err(error) => Reply::Error(format!("{error:#}")),
        };
        self.write(&last).await?;
        self.flush().await
    }

    fn wants(&self, row: &impl Serialize) -> Result<bool> {
        let Some(name) = &self.wanted else { return Ok(true) };
        let row = serde_json::to_value(row)?;
        Ok(NAMING.iter().any(|&column| match &row[column] {
            Value::String(text) => text == name,
            Value::Number(number) => number.to_string() == *name,
            _ => false,
        }))
    }

    async fn write(&mut self, reply: &Reply<impl Serialize>) -> Result<()> {
        let mut line = serde_json::to_vec(reply)?;
        line.push(b'\n');
        Ok(self.out.write_all(&line).await?)
    }
}
