//! Bit rates, written as operators write them: `10M`, `2.5G`, `64000`.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Sub, SubAssign};
use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, de};

/// Bits a second. Arithmetic saturates, because the operands may come from the network.
///
/// It serialises as a number, and deserialises from a number or from text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Bandwidth(u64);

/// Text that is not a bandwidth.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected {EXPECTED}, found {0:?}")]
pub struct ParseBandwidthError(String);

const EXPECTED: &str = "bits a second, such as \"10M\", \"2.5G\" or 64000";
const UNITS: [(char, u64); 4] =
    [('T', 1_000_000_000_000), ('G', 1_000_000_000), ('M', 1_000_000), ('k', 1_000)];

impl Bandwidth {
    /// No bandwidth.
    pub const ZERO: Self = Self(0);
    /// More than any link has.
    pub const MAX: Self = Self(u64::MAX);

    /// So many bits a second.
    pub const fn from_bps(bits: u64) -> Self {
        Self(bits)
    }

    /// Bits a second.
    pub const fn bps(self) -> u64 {
        self.0
    }

    /// From the bytes a second that RSVP and OSPF carry as a float. Negative values and NaN give zero.
    ///
    /// A float keeps seven digits, so the result is rounded to six: 10G comes back as 10G.
    pub fn from_bytes_per_second(rate: f32) -> Self {
        let bits = (f64::from(rate) * 8.0).round() as u64;
        let step = Self(bits).precision();
        Self(bits.saturating_add(step / 2) / step * step)
    }

    /// The least that is no less than this and comes back from the wire unchanged.
    #[must_use]
    pub fn rounded_up(self) -> Self {
        Self(self.0.checked_next_multiple_of(self.precision()).unwrap_or(self.0))
    }

    /// The worth of its sixth digit.
    fn precision(self) -> u64 {
        10u64.pow(self.0.checked_ilog10().unwrap_or(0).saturating_sub(5))
    }

    /// Bytes a second, as RSVP and OSPF carry it.
    pub fn bytes_per_second(self) -> f32 {
        (self.0 as f64 / 8.0) as f32
    }
}

impl FromStr for Bandwidth {
    type Err = ParseBandwidthError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let trimmed = text.trim();
        let (number, scale) = UNITS
            .iter()
            .find_map(|&(unit, scale)| {
                Some((trimmed.strip_suffix([unit, unit.to_ascii_uppercase()])?, scale))
            })
            .unwrap_or((trimmed, 1));
        match number.trim_end().parse::<f64>().map(|number| number * scale as f64) {
            Ok(bits) if (0.0..1e18).contains(&bits) => Ok(Self(bits.round() as u64)),
            _ => Err(ParseBandwidthError(text.to_owned())),
        }
    }
}

impl fmt::Display for Bandwidth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match UNITS.iter().find(|(_, scale)| self.0 >= *scale) {
            Some((unit, scale)) => write!(f, "{}{unit}", self.0 as f64 / *scale as f64),
            None => self.0.fmt(f),
        }
    }
}

impl<'de> Deserialize<'de> for Bandwidth {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;
        impl de::Visitor<'_> for Visitor {
            type Value = Bandwidth;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(EXPECTED)
            }
            fn visit_u64<E: de::Error>(self, bits: u64) -> Result<Bandwidth, E> {
                Ok(Bandwidth(bits))
            }
            fn visit_i64<E: de::Error>(self, bits: i64) -> Result<Bandwidth, E> {
                let negative = |_| E::invalid_value(de::Unexpected::Signed(bits), &self);
                u64::try_from(bits).map(Bandwidth).map_err(negative)
            }
            fn visit_str<E: de::Error>(self, text: &str) -> Result<Bandwidth, E> {
                text.parse().map_err(E::custom)
            }
        }
        deserializer.deserialize_any(Visitor)
    }
}

impl Add for Bandwidth {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Bandwidth {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl AddAssign for Bandwidth {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Bandwidth {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl Sum for Bandwidth {
    fn sum<I: Iterator<Item = Self>>(iter: I) -> Self {
        iter.fold(Self::ZERO, Add::add)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_reads_back_and_survives_the_wire() {
        for (text, bps) in
            [("0", 0), ("64k", 64_000), ("2.5G", 2_500_000_000), ("10G", 10_000_000_000)]
        {
            let rate: Bandwidth = text.parse().unwrap();
            assert_eq!((rate.bps(), rate.to_string().as_str()), (bps, text));
            assert_eq!(Bandwidth::from_bytes_per_second(rate.bytes_per_second()), rate);
        }
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "M", "-1M", "10m", "NaN", "inf", "ten"] {
            assert!(text.parse::<Bandwidth>().is_err(), "{text}");
        }
        assert_eq!(Bandwidth::from_bytes_per_second(f32::NAN), Bandwidth::ZERO);
    }
}
