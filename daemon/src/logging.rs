//! Logging that never makes its caller wait. Lines go to standard error through a bounded queue;
//! when whatever reads them falls behind, lines are dropped and counted.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

const QUEUE: usize = 4096;
/// The pause after a write, so that a burst of lines does not wake the thread for each.
const GATHERING: Duration = Duration::from_millis(5);
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

static DROPPED: AtomicU64 = AtomicU64::new(0);

enum Item {
    Line(Vec<u8>),
    /// Dropped when all before it has been written.
    Marker(#[expect(dead_code, reason = "its drop is the message")] mpsc::Sender<()>),
}

#[derive(Clone)]
pub(crate) struct Log(SyncSender<Item>);

pub(crate) fn start() -> Result<Log> {
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into());
    let filter = filter.with_env_var("SWITCHBACK_LOG").from_env();
    let filter = filter.context("SWITCHBACK_LOG should be a level, such as `debug`")?;
    let (sender, items) = mpsc::sync_channel(QUEUE);
    thread::Builder::new().name("log".into()).spawn(move || write_lines(&items))?;
    let (log, writer) = (Log(sender.clone()), Log(sender));
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_target(false)
        .with_ansi(io::stderr().is_terminal())
        .with_writer(move || writer.clone())
        .try_init()
        .map_err(|error| anyhow!(error))?;
    Ok(log)
}

fn write_lines(items: &Receiver<Item>) {
    while let Ok(first) = items.recv() {
        let batch: Vec<_> = [first].into_iter().chain(items.try_iter().take(QUEUE)).collect();
        let mut out = BufWriter::new(io::stderr());
        for item in &batch {
            if let Item::Line(line) = item {
                _ = out.write_all(line);
            }
        }
        drop(out);
        drop(batch);
        thread::sleep(GATHERING);
    }
}

pub(crate) fn dropped_lines() -> u64 {
    DROPPED.load(Ordering::Relaxed)
}

impl Log {
    /// Waits, but not for long, until the queued lines are written.
    pub(crate) fn flush(self) {
        let (marker, written) = mpsc::channel();
        _ = self.0.try_send(Item::Marker(marker));
        _ = written.recv_timeout(FLUSH_PATIENCE);
    }
}

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.0.try_send(Item::Line(line.to_vec())).is_err() {
            DROPPED.fetch_add(1, Ordering::Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
