//! Waiting, with a deadline and an ear for Ctrl-C.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// Long enough for a loaded machine; only a failure waits it out.
const PATIENCE: Duration = Duration::from_secs(60);
const LONGEST_NAP: Duration = Duration::from_millis(100);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// The error of a wait that a signal ended.
#[derive(Clone, Copy, Debug)]
pub struct Interrupted;

impl std::fmt::Display for Interrupted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("interrupted")
    }
}

impl std::error::Error for Interrupted {}

/// Makes Ctrl-C, SIGTERM and SIGHUP fail every wait with [`Interrupted`], so that labs are gone
/// before the process ends. Without this they go a moment after it.
pub fn catch_interrupts() -> Result<()> {
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, INTERRUPTED.clone())?;
    }
    Ok(())
}

/// Lets time pass.
pub fn pause(duration: Duration) -> Result<(), Interrupted> {
    let end = Instant::now() + duration;
    while !INTERRUPTED.load(Ordering::Relaxed) {
        match end.checked_duration_since(Instant::now()) {
            Some(left) => thread::sleep(left.min(LONGEST_NAP)),
            None => return Ok(()),
        }
    }
    Err(Interrupted)
}

/// Polls until `condition` gives `Ok(true)`, for a minute at most. An error counts as "not yet",
/// and the last one is the cause of the time-out.
pub fn wait_until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    loop {
        match condition() {
            Ok(true) => return Ok(()),
            last if start.elapsed() > PATIENCE => {
                let cause = last.err().unwrap_or_else(|| anyhow!("{PATIENCE:?} passed"));
                return Err(cause.context(format!("gave up waiting until {what}")));
            }
            _ => pause((start.elapsed() / 4).clamp(Duration::from_millis(5), LONGEST_NAP))?,
        }
    }
}
