//! Names become file names and words of commands, so they are held to containerlab's rule.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

fn is_plain(c: char) -> bool {
    c.is_ascii_alphanumeric() || "-_.".contains(c)
}

pub(crate) fn check_name(name: &str) -> Result<&str> {
    ensure!(
        name.starts_with(char::is_alphanumeric) && name.chars().all(is_plain) && name.len() <= 63,
        "{name:?} cannot be a name: use up to 63 letters, digits, '-', '_' and '.'"
    );
    Ok(name)
}

pub(crate) fn is_interface_name(name: &str) -> bool {
    check_name(name).is_ok() && name.len() <= 15
}

/// The nearest name that fits the rule, and that none in `taken` is in any case.
pub(crate) fn plain_name(wanted: &str, taken: &mut BTreeSet<String>) -> String {
    let letters = wanted.nfkd().filter(|&c| !is_combining_mark(c));
    let plain: String = letters.map(|c| if is_plain(c) { c } else { '-' }).take(48).collect();
    let plain = plain.trim_matches(|c: char| !c.is_alphanumeric());
    let stem = if plain.is_empty() { "node" } else { plain };
    let mut name = stem.to_owned();
    for number in 2.. {
        if taken.insert(name.to_lowercase()) {
            break;
        }
        name = format!("{stem}-{number}");
    }
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_its_letters_and_loses_its_accents() {
        let mut taken = BTreeSet::new();
        let wanted = ["São Paulo", "Zürich", "zu\u{308}rich", "$(date)", "東京"];
        let names = wanted.map(|name| plain_name(name, &mut taken));
        assert_eq!(names, ["Sao-Paulo", "Zurich", "zurich-2", "date", "node"]);
    }
}
