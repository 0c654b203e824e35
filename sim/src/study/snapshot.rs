//! Many futures from one state.
//!
//! Setting a network up costs far more than failing it once, and routers cannot be cloned: they own
//! their labels. So each trial runs in a forked process, where the kernel copies only the pages that
//! the trial touches, and no trial can leave a trace for the next.

#![allow(unsafe_code)]

use std::io::{self, BufReader, Seek, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, PoisonError};

use nix::errno::Errno;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Only children take the lock, each in its own copy, so none ever waits for it.
pub(super) struct Snapshot<S>(Mutex<S>);

impl<S> Snapshot<S> {
    pub(super) fn new(state: S) -> Self {
        Self(Mutex::new(state))
    }

    /// Runs `work` on a copy of the state. It must only compute: no I/O, no threads, no shared locks.
    pub(super) fn branch<T: Serialize + DeserializeOwned>(
        &self,
        work: impl FnOnce(&mut S) -> T,
    ) -> io::Result<T> {
        let mut result = std::fs::File::from(memfd_create("trial", MFdFlags::MFD_CLOEXEC)?);
        // SAFETY: other threads do not exist in the child, so it must wait for no lock that one of
        // them held. It takes only the state's own and the allocator's, which the C library resets.
        let child = match unsafe { fork() }? {
            ForkResult::Parent { child } => child,
            ForkResult::Child => {
                // A trial that nobody waits for is of no use.
                let _ = nix::sys::prctl::set_pdeathsig(Signal::SIGKILL);
                let written = catch_unwind(AssertUnwindSafe(|| {
                    let value = work(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner));
                    result.write_all(&serde_json::to_vec(&value)?)
                }));
                // SAFETY: it ends the process, without the exit handlers that are the parent's to run.
                unsafe { nix::libc::_exit(i32::from(!matches!(written, Ok(Ok(()))))) }
            }
        };
        loop {
            match waitpid(child, None) {
                Err(Errno::EINTR) => {}
                Ok(WaitStatus::Exited(_, 0)) => break,
                Ok(WaitStatus::Signaled(_, signal, _)) => {
                    return Err(io::Error::other(format!("{signal} ended it: is memory short?")));
                }
                Ok(_) => return Err(io::Error::other("it panicked")),
                Err(error) => return Err(error.into()),
            }
        }
        result.rewind()?;
        Ok(serde_json::from_reader(BufReader::new(result))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_branch_leaves_no_trace_and_its_panic_is_an_error() {
        let snapshot = Snapshot::new(vec![1]);
        for next in [2, 3] {
            let grown = snapshot.branch(|list| {
                list.push(next);
                list.clone()
            });
            assert_eq!(grown.unwrap(), [1, next]);
        }
        let unwound = snapshot.branch::<()>(|_| std::panic::resume_unwind(Box::new(())));
        assert_eq!(unwound.unwrap_err().to_string(), "it panicked");
    }
}
