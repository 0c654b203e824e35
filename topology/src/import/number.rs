//! Numbers as people write them.

use switchback_mpls::Bandwidth;

/// Bits a second in the unit that a bare bandwidth has.
pub(super) const MEGA: f64 = 1e6;

/// What is known of the way a file writes fractions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Decimal {
    /// `1.234` is a little over one.
    Point,
    /// `1,234` is a little over one.
    Comma,
    /// Either might be over a thousand.
    Unknown,
}

impl Decimal {
    /// For a number among others that say nothing: a point is a decimal point, but a comma may be too.
    pub(super) fn usual(text: &str) -> Self {
        if text.contains(',') { Self::Unknown } else { Self::Point }
    }

    /// What one number reveals, such as `12,5` or `1,234.5`.
    pub(super) fn revealed_by(text: &str) -> Option<Self> {
        let digits = split(text).0;
        let at = digits.rfind(['.', ','])?;
        let (whole, mark, fraction) = (&digits[..at], &digits[at..=at], &digits[at + 1..]);
        let (this, other) =
            if mark == "." { (Self::Point, Self::Comma) } else { (Self::Comma, Self::Point) };
        if whole.contains(mark) {
            return Some(other);
        }
        let whole = whole.trim_start_matches(['-', '+']);
        let may_group = fraction.len() == 3 && (1..=3).contains(&whole.len()) && whole != "0";
        (!may_group).then_some(this)
    }
}

/// A number's characters, without the spaces that group its digits, and the unit after them.
fn split(text: &str) -> (String, &str) {
    let is_grouping = |c: char| c.is_whitespace() || "'’".contains(c);
    let is_exponent = |rest: &str| {
        rest.starts_with(['e', 'E'])
            && rest[1..].starts_with(|c: char| c.is_ascii_digit() || "+-".contains(c))
    };
    let in_number = |at: usize, c: char| {
        c.is_ascii_digit() || "+-−.,".contains(c) || is_grouping(c) || is_exponent(&text[at..])
    };
    let end = text.char_indices().find(|&(at, c)| !in_number(at, c));
    let (number, unit) = text.split_at(end.map_or(text.len(), |(at, _)| at));
    (number.replace(is_grouping, "").replace('−', "-"), unit.trim())
}

/// A finite number and the unit that follows it.
pub(super) fn quantity(text: &str, decimal: Decimal) -> Result<(f64, &str), String> {
    let (digits, unit) = split(text);
    let marks = match (Decimal::revealed_by(text), decimal) {
        (Some(revealed), _) => revealed,
        (None, Decimal::Point | Decimal::Comma) => decimal,
        (None, _) if !digits.contains(['.', ',']) => Decimal::Point,
        (None, _) => {
            let (whole, part) = (digits.replace(['.', ','], ""), digits.replace(',', "."));
            return Err(format!("{text:?} is ambiguous: write {whole} or {part}0"));
        }
    };
    let (group, point) = if marks == Decimal::Comma { ('.', ',') } else { (',', '.') };
    let whole = digits.split(point).next().unwrap_or_default();
    let grouped_in_threes = whole.split(group).skip(1).all(|digits| digits.len() == 3);
    match digits.replace(group, "").replace(point, ".").parse::<f64>() {
        Ok(number) if number.is_finite() && grouped_in_threes => Ok((number, unit)),
        _ => Err(format!("expected a number, found {text:?}")),
    }
}

/// Bits a second in a unit such as `M`, `Gbit/s` or `kbps`.
pub(super) fn rate_unit(unit: &str) -> Option<f64> {
    // A capital B is bytes, which no planner means, but which must not pass for bits.
    if unit.contains("B/") || unit.ends_with("Bps") {
        return None;
    }
    let lower = unit.to_ascii_lowercase();
    let endings = ["bitpersec", "bits/s", "bit/s", "bps", "b/s", "bit"];
    match endings.iter().find_map(|end| lower.strip_suffix(end)).unwrap_or(&lower) {
        "" if !unit.is_empty() => Some(1.0),
        "k" => Some(1e3),
        "m" => Some(MEGA),
        "g" => Some(1e9),
        "t" => Some(1e12),
        _ => None,
    }
}

/// A bandwidth; one without a unit counts `bare` bits a second.
pub(super) fn bandwidth(text: &str, decimal: Decimal, bare: f64) -> Result<Bandwidth, String> {
    let (number, unit) = quantity(text, decimal)?;
    let scale = if unit.is_empty() { Some(bare) } else { rate_unit(unit) };
    match scale.map(|scale| number * scale) {
        Some(bits) if (0.0..=super::UNLIMITED.bps() as f64).contains(&bits) => {
            Ok(Bandwidth::from_bps(bits.round() as u64))
        }
        _ => Err(format!("expected a bandwidth of 0 to 1000T, such as 10 or 2.5G, found {text:?}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_that_can_mean_one_thing_is_read() {
        for text in ["1234.5", "1234,5", "1,234.5", "1.234,5", "1 234,5", "1'234.5", "1.2345E+03"] {
            assert_eq!(quantity(text, Decimal::Unknown), Ok((1234.5, "")), "{text}");
        }
        assert_eq!(quantity("−0,125 km", Decimal::Unknown), Ok((-0.125, "km")));
        assert_eq!(quantity("1.234.567", Decimal::Unknown), Ok((1_234_567.0, "")));
    }

    #[test]
    fn three_digits_after_a_mark_need_the_files_convention() {
        assert_eq!(quantity("1.234", Decimal::Point), Ok((1.234, "")));
        assert_eq!(quantity("1.234", Decimal::Comma), Ok((1234.0, "")));
        assert!(quantity("1.234", Decimal::Unknown).unwrap_err().contains("1234 or 1.2340"));
    }

    #[test]
    fn nonsense_is_no_bandwidth() {
        for text in ["", "NaN", "-1", "1e400", "1.2.3", "10 MB/s", "10%", "2000T"] {
            assert!(bandwidth(text, Decimal::Point, MEGA).is_err(), "{text}");
        }
    }
}
