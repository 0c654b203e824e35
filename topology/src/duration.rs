//! Durations in files, as `"3.3ms"` or `"12min"`: a module for `#[serde(with)]`.

use std::time::Duration;

use serde::{Deserializer, Serializer, de};

const EXPECTED: &str = "a duration with its unit, such as \"3.3ms\", \"30s\" or \"12min\"";

/// Longer than any timer needs, and short enough that no sum with the clock overflows.
const LONGEST: Duration = Duration::from_secs(366 * 24 * 3600);

/// Writes the duration in the largest unit, up to seconds, that it fills.
pub fn serialize<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&format!("{duration:?}").replace('µ', "u"))
}

/// Reads a duration of at most a year.
pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    struct Visitor;
    impl de::Visitor<'_> for Visitor {
        type Value = Duration;

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str(EXPECTED)
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Duration, E> {
            match humantime::parse_duration(text) {
                Ok(duration) if duration <= LONGEST => Ok(duration),
                Ok(_) => Err(E::custom(format!("expected at most a year, found {text:?}"))),
                Err(_) => Err(E::custom(format!("expected {EXPECTED}, found {text:?}"))),
            }
        }
    }
    deserializer.deserialize_str(Visitor)
}
