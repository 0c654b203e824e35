//! Packet 1+1's numbers (Y.1720 Appendix II).

/// The state of a source or of a sink.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sequence {
    next: u32,
    /// Bit `n` is set if `next - 1 - n` was accepted. The Recommendation has no such memory, and
    /// so loses both copies of a packet that another processor's has overtaken.
    seen: u32,
}

impl From<u32> for Sequence {
    fn from(next: u32) -> Self {
        Self { next, seen: 0 }
    }
}

impl Sequence {
    /// Numbers a packet.
    pub(super) fn take(&mut self) -> u32 {
        let number = self.next;
        self.next = number.wrapping_add(1);
        number
    }

    /// Whether this is the first copy of its packet.
    pub(super) fn accept(&mut self, number: u32, window: u32) -> bool {
        let age = self.next.wrapping_sub(1).wrapping_sub(number);
        if self.seen != 0 && age < window {
            let bit = 1_u32.checked_shl(age).unwrap_or(0);
            let first = bit & !self.seen != 0;
            self.seen |= bit;
            return first;
        }
        self.seen = self.seen.checked_shl(age.wrapping_neg()).unwrap_or(0) | 1;
        self.next = number.wrapping_add(1);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn accepted(numbers: &[u32]) -> Vec<u32> {
        let mut sink = Sequence::default();
        numbers.iter().copied().filter(|&number| sink.accept(number, 100)).collect()
    }

    #[test]
    fn each_number_passes_once_across_the_wrap() {
        let max = u32::MAX;
        assert_eq!(accepted(&[max - 1, max, max - 1, 0, max, 0, 1]), [max - 1, max, 0, 1]);
    }

    #[test]
    fn an_overtaken_packet_passes_once() {
        assert_eq!(accepted(&[1, 3, 2, 2, 3, 4]), [1, 3, 2, 4]);
    }

    /// Y.1720 §II.2.1: the numbers below 1000 that pass, when the leading LSP is down for 200 to 599.
    fn with_a_failure(lag: u32) -> Vec<u32> {
        let leading = |now| (!(200..600).contains(&now)).then_some(now);
        let arrivals = (0..2000_u32).flat_map(|now| [leading(now), now.checked_sub(lag)]).flatten();
        let mut passed = accepted(&Vec::from_iter(arrivals));
        passed.retain(|&number| number < 1000);
        passed.sort();
        passed
    }

    #[test]
    fn a_failure_of_the_leading_lsp_loses_nothing_and_its_repair_only_a_long_lag() {
        assert_eq!(with_a_failure(31), Vec::from_iter(0..1000));
        assert_eq!(with_a_failure(40), Vec::from_iter((0..560).chain(600..1000)));
    }

    #[test]
    fn a_window_smaller_than_the_lag_repeats_packets_but_never_stalls() {
        let mut passed = with_a_failure(150);
        assert!(passed.len() > 1000);
        passed.dedup();
        assert_eq!(passed, Vec::from_iter(0..1000));
    }

    #[test]
    fn a_lagging_copy_is_dropped_and_a_restarted_source_is_followed() {
        assert_eq!(accepted(&[5000, 4910, 0, 0, 1]), [5000, 0, 1]);
    }
}
