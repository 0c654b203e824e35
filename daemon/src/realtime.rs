//! Threads that must not wait for ordinary work.

use std::io;
use std::os::fd::BorrowedFd;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use tracing::warn;

/// Below the kernel's interrupt threads, at 50, which bring the packets.
pub(crate) const SWITCHOVER: i32 = 40;
/// Below that, so that no number of probes can delay BFD.
pub(crate) const PROBES: i32 = 30;

/// Starts a thread at real-time priority, or with a warning where that is not allowed.
pub(crate) fn spawn(
    name: &'static str,
    priority: i32,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    thread::Builder::new().name(name.into()).spawn(move || {
        if let Err(error) = raise_priority(priority) {
            warn!(
                "the {name} thread has no real-time priority ({error}), so it may be late on a busy \
                 host: grant CAP_SYS_NICE, and real-time CPU time to this cgroup"
            );
            _ = nix::sys::prctl::set_timerslack(1);
        }
        work();
    })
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
