//! An input as a sequence of steps on a virtual clock.
//!
//! A mark parts the steps, and not a length, so a mutation in one step leaves the others whole. A
//! step's first byte says what it does. Its other fields read as zero where it is too short.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use memchr::memmem;

const MARK: &[u8] = b"\xA5STP";
const MOST_STEPS: usize = 256;
/// A state machine that is woken this often at one instant will never be done.
pub(crate) const SPINNING: usize = 20_000;
/// After waking so often, a wait skips to its end, as a stalled process would.
const MOST_WAKES: usize = 200;

/// What is left to read of a step.
pub(crate) struct Step<'a>(pub(crate) &'a [u8]);

impl Step<'_> {
    pub(crate) fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub(crate) fn flags(&mut self) -> [bool; 8] {
        let byte = self.byte();
        std::array::from_fn(|bit| byte >> bit & 1 == 1)
    }

    pub(crate) fn address(&mut self) -> Ipv4Addr {
        [(); 4].map(|()| self.byte()).into()
    }

    pub(crate) fn duration(&mut self) -> Duration {
        duration(self.byte())
    }

    pub(crate) fn choose<'t, T>(&mut self, choices: &'t [T]) -> &'t T {
        &choices[usize::from(self.byte()) % choices.len()]
    }
}

/// The first step, which sets the scene, and the others.
pub(crate) fn steps(input: &[u8]) -> (Step<'_>, impl Iterator<Item = Step<'_>>) {
    let mut start = 0;
    let ends = memmem::find_iter(input, MARK).chain([input.len()]);
    let mut steps =
        ends.map(move |end| Step(&input[std::mem::replace(&mut start, end + MARK.len())..end]));
    (steps.next().unwrap(), steps.take(MOST_STEPS))
}

pub(crate) fn join(steps: &[Vec<u8>]) -> Vec<u8> {
    steps.join(MARK)
}

/// From a millisecond to a minute, on a logarithmic scale.
pub(crate) fn duration(code: u8) -> Duration {
    Duration::from_micros((1000 * (16 + u64::from(code % 16)) / 16) << (code / 16))
}

/// The code of the longest duration within `time`, or else of the shortest.
pub(crate) fn code_of(time: Duration) -> u8 {
    (0..=u8::MAX).rfind(|&code| duration(code) <= time).unwrap_or(0)
}

/// Lets time pass. `wake` does what is due, and gives the next deadline.
pub(crate) fn wait(
    now: &mut Instant,
    time: Duration,
    mut wake: impl FnMut(Instant) -> Option<Instant>,
) {
    let end = *now + time;
    for wakes in 0.. {
        let mut deadlines = std::iter::repeat_with(|| wake(*now)).take(SPINNING);
        let next = deadlines.find(|next| next.is_none_or(|at| at > *now)).expect("a timer spins");
        if *now == end {
            return;
        }
        *now = next.filter(|_| wakes < MOST_WAKES).map_or(end, |at| at.min(end));
    }
}
