//! The paper's four claims, each as comparisons between two methods on the same seeds.

use serde::Serialize;

use super::Method::{Protection, Restoration};
use super::{Estimate, Measure, Method, Point, pssrm};

/// Each pair says that the first method measures more than the second.
type Pairs = &'static [(Method, Method)];

const CLAIMS: [(&str, Measure, Pairs); 4] = [
    (
        "Protection reserves most; restoration more than PSSRM at 50 ms, and less than at 30 and 40",
        Measure::Spare,
        &[
            (Protection, pssrm(30)),
            (Protection, pssrm(40)),
            (Protection, pssrm(50)),
            (Protection, Restoration),
            (pssrm(30), Restoration),
            (pssrm(40), Restoration),
            (Restoration, pssrm(50)),
        ],
    ),
    (
        "Backup bandwidth falls as the hold-on time grows",
        Measure::Spare,
        &[(pssrm(30), pssrm(40)), (pssrm(40), pssrm(50))],
    ),
    (
        "1+1 recovers fastest and restoration slowest; PSSRM slows as the hold-on time grows",
        Measure::Time,
        &[
            (pssrm(30), Protection),
            (pssrm(40), pssrm(30)),
            (pssrm(50), pssrm(40)),
            (Restoration, pssrm(50)),
        ],
    ),
    (
        "Protection recovers most; PSSRM more as the hold-on time grows, and more than restoration",
        Measure::Recovered,
        &[
            (Protection, pssrm(50)),
            (Protection, Restoration),
            (pssrm(50), pssrm(40)),
            (pssrm(40), pssrm(30)),
            (pssrm(30), Restoration),
            (pssrm(50), Restoration),
        ],
    ),
];

/// What the runs say of a claim or of a part of one. A claim gets the worst verdict of its parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    /// The whole confidence interval is on the claim's side of zero.
    Holds,
    /// The interval takes in zero.
    NotShown,
    /// The whole interval is on the other side.
    Contradicted,
}

/// One of the paper's claims.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Claim {
    /// What it says.
    pub statement: &'static str,
    /// Whether it is so.
    pub verdict: Verdict,
    /// Its parts.
    pub comparisons: Vec<Comparison>,
}

/// That one method measures more than another.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// What is measured.
    pub measure: &'static str,
    /// The method that is claimed to have more of it.
    pub more: String,
    /// The one claimed to have less.
    pub less: String,
    /// By how much it has, seed for seed.
    pub difference: Option<Estimate>,
    /// Whether it is so.
    pub verdict: Verdict,
}

pub(super) fn judge(points: &[Point]) -> Vec<Claim> {
    let claim = |(statement, measure, pairs): (_, Measure, Pairs)| {
        let compare = |&(more, less): &(Method, Method)| {
            let [above, below] = [more, less].map(|method| Point::values(points, method, measure));
            let difference = Estimate::of(above.zip(below).filter_map(|(a, b)| Some(a? - b?)));
            let verdict = match difference {
                Some(Estimate { mean, margin }) if mean > margin => Verdict::Holds,
                Some(Estimate { mean, margin }) if mean < -margin => Verdict::Contradicted,
                _ => Verdict::NotShown,
            };
            let (measure, more, less) = (measure.name(), more.to_string(), less.to_string());
            Comparison { measure, more, less, difference, verdict }
        };
        let comparisons: Vec<_> = pairs.iter().map(compare).collect();
        let verdict = comparisons.iter().map(|part| part.verdict).fold(Verdict::Holds, Ord::max);
        Claim { statement, verdict, comparisons }
    };
    CLAIMS.map(claim).into()
}

impl Measure {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Spare => "spare, % of working",
            Self::Time => "recovery time, ms",
            Self::Recovered | Self::RecoveredInTheEnd => "recovered, %",
            Self::Established => "LSPs up",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_is_judged_on_paired_differences() {
        let verdict = |at_40: [f64; 3]| {
            let spare = [(30, [11.0, 51.0, 91.0]), (40, at_40), (50, [0.0, 40.0, 80.0])];
            let point = |(hold_on, spare): (u32, [f64; 3])| {
                Point::new(pssrm(hold_on), spare.map(|spare| [Some(spare); 5]).into())
            };
            judge(&spare.map(point))[1].verdict
        };
        assert_eq!(verdict([10.0, 50.1, 89.9]), Verdict::Holds);
        assert_eq!(verdict([9.0, 53.0, 90.0]), Verdict::NotShown);
        assert_eq!(verdict([12.0, 52.1, 91.9]), Verdict::Contradicted);
    }
}
