//! Making sure that every processor runs, before a neighbour is blamed for its silence.
//!
//! A hypervisor can stop one virtual processor and leave the others running, and a kernel that is
//! not preemptible can keep one to itself. Packets that were steered to that processor wait with
//! it, and so does any router of the same host that was about to send. So shortly before a silence
//! would become a failure, a witness is woken on every processor, and the verdict waits for their
//! answers. They run just below their caller's priority, and so after whatever its peers had due.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// With more processors than this, each witness visits several.
const MOST_WITNESSES: usize = 8;
const STACK: usize = 64 * 1024;
/// A verdict that waits is tried again this often, and this many times. Tries are counted, and not
/// time, so that a stall of the caller itself uses up nothing.
const RETRY: Duration = Duration::from_micros(250);
const MOST_RETRIES: u32 = 400;
/// The number of the call that ends the witnesses.
const DISMISSAL: u64 = u64::MAX;

pub(crate) struct RollCall {
    /// How long before a verdict the roll is called. The answers hold for twice as long.
    lead: Duration,
    /// The latest call's number.
    call: Arc<AtomicU64>,
    called_at: Instant,
    /// A witness that has not yet answered this call is not waited for: its processor may be
    /// reserved for other real-time work.
    abandoned: u64,
    retries: u32,
    witnesses: Vec<Witness>,
}

struct Witness {
    thread: Thread,
    answered: Arc<AtomicU64>,
}

impl RollCall {
    /// Starts the witnesses for a thread of this priority.
    pub(crate) fn new(priority: i32, lead: Duration) -> io::Result<Self> {
        let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
        let cpus: Vec<_> =
            (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
        let mut roll = Self::without_witnesses(Instant::now(), lead);
        for share in cpus.chunks(cpus.len().div_ceil(MOST_WITNESSES).max(1)) {
            let answered = Arc::<AtomicU64>::default();
            let (share, call, answer) = (share.to_vec(), roll.call.clone(), answered.clone());
            let builder = thread::Builder::new().name("witness".into()).stack_size(STACK);
            let thread = builder.spawn(move || attend(priority - 1, &share, &call, &answer))?;
            roll.witnesses.push(Witness { thread: thread.thread().clone(), answered });
        }
        Ok(roll)
    }

    fn without_witnesses(now: Instant, lead: Duration) -> Self {
        let call = Arc::new(AtomicU64::new(1));
        Self { lead, call, called_at: now, abandoned: 1, retries: 0, witnesses: Vec::new() }
    }

    /// Whether every processor has lately run. Ask before reading the queued packets, and judge no
    /// silence if the answer is no.
    pub(crate) fn is_complete(&self, now: Instant) -> bool {
        self.is_answered() && now <= self.called_at + 2 * self.lead
    }

    /// Calls the roll if `silence`, when the next silence becomes a failure, is near. Gives the time
    /// to wake, which is `due` unless the roll needs another.
    pub(crate) fn prepare(
        &mut self,
        now: Instant,
        silence: Option<Instant>,
        due: Option<Instant>,
    ) -> Option<Instant> {
        let retries = std::mem::take(&mut self.retries);
        let Some(silence) = silence else { return due };
        if now + self.lead < silence {
            return due.into_iter().chain([silence - self.lead]).min();
        }
        if self.is_answered() && self.called_at + self.lead < silence.max(now) {
            self.called_at = now;
            self.announce(self.call.load(Ordering::Relaxed) + 1);
        }
        if now < silence {
            return due;
        }
        if retries < MOST_RETRIES {
            self.retries = retries + 1;
        } else {
            (self.abandoned, self.called_at) = (self.call.load(Ordering::Relaxed), now);
        }
        Some(now + RETRY)
    }

    fn is_answered(&self) -> bool {
        let awaited = self.abandoned..self.call.load(Ordering::Relaxed);
        self.witnesses.iter().all(|it| !awaited.contains(&it.answered.load(Ordering::Acquire)))
    }

    fn announce(&self, call: u64) {
        self.call.store(call, Ordering::Release);
        self.witnesses.iter().for_each(|witness| witness.thread.unpark());
    }
}

impl Drop for RollCall {
    fn drop(&mut self) {
        self.announce(DISMISSAL);
    }
}

/// A witness's life.
fn attend(priority: i32, cpus: &[usize], call: &AtomicU64, answered: &AtomicU64) {
    // The caller's thread has the same trouble, and reports it.
    _ = super::raise_priority(priority);
    loop {
        let number = call.load(Ordering::Acquire);
        if number == DISMISSAL {
            return;
        }
        for &cpu in cpus {
            // This returns on that processor. One that has been taken away holds nothing up.
            let mut only = CpuSet::new();
            _ = only.set(cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &only));
        }
        answered.store(number, Ordering::Release);
        thread::park();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEAD: Duration = Duration::from_millis(2);

    fn ms(milliseconds: u64) -> Duration {
        Duration::from_millis(milliseconds)
    }

    /// A roll of one witness, for whom the test answers.
    fn roll(now: Instant) -> RollCall {
        let mut roll = RollCall::without_witnesses(now, LEAD);
        roll.witnesses.push(Witness { thread: thread::current(), answered: Arc::new(1.into()) });
        roll
    }

    /// When a silence is judged, if the witness answers whenever it `runs`.
    fn verdict(roll: &mut RollCall, silence: Instant, runs: impl Fn(Instant) -> bool) -> Duration {
        let mut now = silence - ms(10);
        while now < silence || !roll.is_complete(now) {
            assert!(now < silence + ms(1000));
            let wake = roll.prepare(now, Some(silence), Some(silence)).unwrap();
            if runs(now) {
                roll.witnesses[0]
                    .answered
                    .store(roll.call.load(Ordering::Relaxed), Ordering::Relaxed);
            }
            now = wake;
        }
        now - silence
    }

    #[test]
    fn a_verdict_is_on_time_if_every_processor_runs_and_waits_for_one_that_does_not() {
        let start = Instant::now();
        let mut roll = roll(start);
        assert_eq!(verdict(&mut roll, start + ms(100), |_| true), Duration::ZERO);
        // The answer that ends the stall is too old to count, so the roll is called once more.
        assert_eq!(
            verdict(&mut roll, start + ms(200), |now| now >= start + ms(230)),
            ms(30) + 2 * RETRY
        );
    }

    #[test]
    fn a_processor_that_never_runs_delays_one_verdict_and_counts_again_once_it_has_run() {
        let start = Instant::now();
        let mut roll = roll(start);
        let patience = (MOST_RETRIES + 1) * RETRY;
        assert_eq!(verdict(&mut roll, start + ms(1000), |_| false), patience);
        assert_eq!(verdict(&mut roll, start + ms(2000), |_| false), Duration::ZERO);
        assert_eq!(verdict(&mut roll, start + ms(3000), |_| true), Duration::ZERO);
        assert_eq!(verdict(&mut roll, start + ms(4000), |_| false), patience);
    }
}
