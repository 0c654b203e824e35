//! Threads that must not wait for ordinary work.

mod roll_call;

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
pub(crate) use roll_call::RollCall;
use tracing::warn;

use crate::shared::Bell;

/// Below the kernel's interrupt threads, at 50, which bring the packets.
pub(crate) const BFD: i32 = 45;
/// Below that, so that no recovery, however large, makes another link look dead.
pub(crate) const SWITCHOVER: i32 = 40;
/// Below both, so that no number of probes can delay either.
pub(crate) const PROBES: i32 = 30;

/// A real-time thread. Dropping this ends it.
pub(crate) struct Running {
    is_stopping: Arc<AtomicBool>,
    bell: Bell,
    thread: Option<JoinHandle<()>>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.bell.ring();
        _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Starts a thread at real-time priority, or with a warning where that is not allowed. It takes one
/// `turn` after another, each of which must end when `bell` rings.
pub(crate) fn repeat(
    name: &'static str,
    priority: i32,
    bell: Bell,
    mut turn: impl FnMut() + Send + 'static,
) -> io::Result<Running> {
    let is_stopping = Arc::<AtomicBool>::default();
    let must_stop = is_stopping.clone();
    let thread = thread::Builder::new().name(name.into()).spawn(move || {
        if let Err(error) = raise_priority(priority) {
            warn!(
                "the {name} thread has no real-time priority ({error}), so it may be late on a busy \
                 host: grant CAP_SYS_NICE, and real-time CPU time to this cgroup"
            );
            _ = nix::sys::prctl::set_timerslack(1);
        }
        while !must_stop.load(Ordering::Relaxed) {
            turn();
        }
    })?;
    Ok(Running { is_stopping, bell, thread: Some(thread) })
}

#[allow(unsafe_code, reason = "nix does not wrap this call")]
fn raise_priority(priority: i32) -> nix::Result<()> {
    let parameters = libc::sched_param { sched_priority: priority };
    // SAFETY: the pointer is to a whole `sched_param`, which the kernel only reads during the call.
    Errno::result(unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &parameters) }).map(drop)
}

/// Sleeps until a descriptor is readable or the deadline comes, and says which are readable.
/// Tokio's timers would round the deadline up to a millisecond.
pub(crate) fn wait(sources: &[BorrowedFd<'_>], deadline: Option<Instant>) -> Vec<bool> {
    let mut polled: Vec<_> = sources.iter().map(|&fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
    let timeout = deadline.map(|at| at.saturating_duration_since(Instant::now()).into());
    // After a signal nothing is marked, and the caller comes round again.
    _ = ppoll(&mut polled, timeout, None);
    polled.iter().map(|fd| fd.any().unwrap_or(true)).collect()
}
