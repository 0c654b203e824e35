//! Means with confidence intervals.

use serde::Serialize;

/// A mean over seeds, with its 95% confidence interval by Student's t.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Estimate {
    /// The mean.
    pub mean: f64,
    /// Half the interval's width.
    pub margin: f64,
}

impl Estimate {
    /// Fewer than two values give no interval, and so no estimate.
    pub(super) fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let values: Vec<_> = values.collect();
        let freedom = values.len().checked_sub(1).filter(|&freedom| freedom > 0)?;
        let count = values.len() as f64;
        let mean = values.iter().sum::<f64>() / count;
        let variance =
            values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / freedom as f64;
        Some(Self { mean, margin: t_quantile(freedom) * (variance / count).sqrt() })
    }
}

/// The 97.5% point of Student's t: from tables, and then by its expansion in `1 / freedom`.
fn t_quantile(freedom: usize) -> f64 {
    let n = freedom as f64;
    let expansion = 1.95996 + 2.37227 / n + 2.8225 / n.powi(2) + 2.5558 / n.powi(3);
    [12.706, 4.303, 3.182, 2.776, 2.571].get(freedom - 1).copied().unwrap_or(expansion)
}

impl std::fmt::Display for Estimate {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.2} ± {:.2}", self.mean, self.margin)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_agree_with_the_tables() {
        for (freedom, t) in [(6, 2.447), (9, 2.262), (19, 2.093), (29, 2.045)] {
            assert!((t_quantile(freedom) - t).abs() < 0.002, "{freedom}");
        }
        assert_eq!(Estimate::of([1.0, 2.0, 3.0].into_iter()).unwrap().to_string(), "2.00 ± 2.48");
        assert_eq!(Estimate::of([1.0].into_iter()), None);
    }
}
