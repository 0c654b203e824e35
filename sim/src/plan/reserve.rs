//! What each failure sends onto one arc.
//!
//! The arc must keep the largest of these loads spare. That maximum is a poor guide for a search,
//! since most moves leave it unchanged. So the search follows the smooth maximum
//! `s · ln Σ exp(load / s)`, which also rewards relieving a load that is nearly the largest, and
//! which becomes the true one as the softness `s` falls.

/// How far, in units of softness, the peak may drift from the origin before weights lose precision.
const DRIFT: f64 = 20.0;

#[derive(Clone)]
pub(super) struct Reserve {
    loads: Vec<u64>,
    /// `exp((load - origin) / softness)` for each load.
    weights: Vec<f64>,
    origin: f64,
    softness: f64,
    sum: f64,
    peak: u64,
}

impl Reserve {
    pub(super) fn new(failures: usize, softness: f64) -> Self {
        let (loads, weights) = (vec![0; failures], vec![1.0; failures]);
        Self { loads, weights, origin: 0.0, softness, sum: failures as f64, peak: 0 }
    }

    pub(super) fn peak(&self) -> u64 {
        self.peak
    }

    pub(super) fn smooth_peak(&self) -> f64 {
        self.origin + self.softness * self.sum.ln()
    }

    /// The largest load among these failures.
    pub(super) fn peak_of(&self, failures: &[usize]) -> u64 {
        failures.iter().map(|&failure| self.loads[failure]).max().unwrap_or(0)
    }

    /// How much the smooth peak rises if these failures' weights grow by the fraction `growth`.
    pub(super) fn rise(&self, failures: &[usize], growth: f64) -> f64 {
        let share = failures.iter().map(|&failure| self.weights[failure]).sum::<f64>() / self.sum;
        self.softness * (share * growth).ln_1p()
    }

    pub(super) fn change(&mut self, failures: &[usize], by: i64) {
        let was_peak = by < 0 && self.peak_of(failures) == self.peak;
        for &failure in failures {
            self.loads[failure] = self.loads[failure].saturating_add_signed(by);
        }
        self.peak = match was_peak {
            true => self.loads.iter().copied().max().unwrap_or(0),
            false => self.peak.max(self.peak_of(failures)),
        };
        if (self.peak as f64 - self.origin).abs() > DRIFT * self.softness {
            return self.soften(self.softness);
        }
        for &failure in failures {
            let weight = self.weight(failure);
            self.sum += weight - std::mem::replace(&mut self.weights[failure], weight);
        }
        if was_peak {
            // Taking away most of a sum leaves mostly rounding error.
            self.sum = self.weights.iter().sum();
        }
    }

    pub(super) fn soften(&mut self, softness: f64) {
        (self.softness, self.origin) = (softness, self.peak as f64);
        for failure in 0..self.loads.len() {
            self.weights[failure] = self.weight(failure);
        }
        self.sum = self.weights.iter().sum();
    }

    fn weight(&self, failure: usize) -> f64 {
        ((self.loads[failure] as f64 - self.origin) / self.softness).exp()
    }
}
