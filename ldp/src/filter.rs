//! Prefix lists, in the notation that routers share: `deny 10.0.0.0/8 ge 25`.

use std::fmt;
use std::str::FromStr;

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};

/// A prefix list. The first rule that matches decides, and what none matches is denied.
/// The default is no list at all, which permits everything.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Filter(Option<Vec<Rule>>);

/// `permit|deny PREFIX [ge LENGTH] [le LENGTH]`. Without a length it matches that prefix alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Rule {
    permit: bool,
    within: IpNetwork,
    at_least: Option<u8>,
    at_most: Option<u8>,
}

/// Text that is not a [`Rule`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} {fault}: write `permit|deny PREFIX [ge LENGTH] [le LENGTH]`")]
pub struct ParseRuleError {
    text: String,
    fault: &'static str,
}

impl Filter {
    /// Whether the prefix passes.
    pub fn permits(&self, prefix: IpNetwork) -> bool {
        self.0.as_ref().is_none_or(|rules| {
            rules.iter().find(|rule| rule.matches(prefix)).is_some_and(|rule| rule.permit)
        })
    }

    /// Whether there is no list.
    pub fn is_absent(&self) -> bool {
        self.0.is_none()
    }
}

impl FromIterator<Rule> for Filter {
    fn from_iter<I: IntoIterator<Item = Rule>>(rules: I) -> Self {
        Self(Some(rules.into_iter().collect()))
    }
}

impl Rule {
    fn matches(&self, prefix: IpNetwork) -> bool {
        let (shortest, longest) = self.lengths();
        (shortest..=longest).contains(&prefix.prefix()) && self.within.contains(prefix.ip())
    }

    fn lengths(&self) -> (u8, u8) {
        let own = self.within.prefix();
        let open_end = if self.at_least.is_some() { self.width() } else { own };
        (self.at_least.unwrap_or(own), self.at_most.unwrap_or(open_end))
    }

    fn width(&self) -> u8 {
        if self.within.is_ipv4() { 32 } else { 128 }
    }

    fn parse(text: &str) -> Result<Self, &'static str> {
        let words: Vec<&str> = text.split_whitespace().collect();
        let [verb @ ("permit" | "deny"), prefix, lengths @ ..] = words.as_slice() else {
            return Err("is not a rule");
        };
        let within: IpNetwork = prefix.parse().map_err(|_| "has no valid prefix")?;
        let length = |word: &str| word.parse().map(Some).map_err(|_| "has an invalid length");
        let (at_least, at_most) = match lengths {
            [] => (None, None),
            ["ge", shortest] => (length(shortest)?, None),
            ["le", longest] => (None, length(longest)?),
            ["ge", shortest, "le", longest] => (length(shortest)?, length(longest)?),
            _ => return Err("has stray words"),
        };
        let rule = Self { permit: *verb == "permit", within, at_least, at_most };
        let (shortest, longest) = rule.lengths();
        if within.ip() != within.network() {
            Err("has bits set beyond its prefix length")
        } else if ![within.prefix(), shortest, longest, rule.width()].is_sorted() {
            Err("has lengths that its prefix cannot contain")
        } else {
            Ok(rule)
        }
    }
}

impl FromStr for Rule {
    type Err = ParseRuleError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text).map_err(|fault| ParseRuleError { text: text.to_owned(), fault })
    }
}

impl TryFrom<String> for Rule {
    type Error = ParseRuleError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Rule> for String {
    fn from(rule: Rule) -> Self {
        rule.to_string()
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", if self.permit { "permit" } else { "deny" }, self.within)?;
        self.at_least.map_or(Ok(()), |length| write!(f, " ge {length}"))?;
        self.at_most.map_or(Ok(()), |length| write!(f, " le {length}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_matching_rule_decides() {
        let rules = ["deny 10.1.0.0/16", "permit 10.0.0.0/8 le 24", "permit 0.0.0.0/0 ge 32"];
        let filter: Filter = rules.iter().map(|rule| rule.parse().unwrap()).collect();
        let permits = |prefix: &str| filter.permits(prefix.parse().unwrap());
        assert!(["10.1.2.0/24", "10.0.0.0/8", "192.0.2.1/32"].into_iter().all(permits));
        assert!(!["10.1.0.0/16", "10.0.0.0/25", "10.0.0.0/7", "::1/128"].into_iter().any(permits));
        assert_eq!(rules.map(|rule| rule.parse::<Rule>().unwrap().to_string()), rules);
    }

    #[test]
    fn a_rule_that_could_never_match_is_refused() {
        for text in ["10.0.0.0/8", "permit 10.0.0.1/8", "deny ::/64 le 48", "deny 0.0.0.0/0 ge 33"]
        {
            assert!(text.parse::<Rule>().is_err(), "{text}");
        }
    }
}
