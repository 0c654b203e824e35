//! Differentiated services over MPLS (RFC 3270) and the tunnelling models (G.8110 §13).

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// How TTL and class pass between an LSP and what it carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Model {
    /// The LSP's hops count against the client's TTL, and a change of class reaches the client.
    #[default]
    Uniform,
    /// The LSP is one hop. The egress queues by the label's class.
    Pipe,
    /// The LSP is one hop. The egress queues by the client's class.
    ShortPipe,
}

/// A per-hop behaviour, named by its recommended code point: `be`, `ef`, `af41`, `cs6` or a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Dscp(u8);

/// The behaviour that each EXP value stands for.
///
/// An L-LSP is the special case in which all of them belong to one scheduling class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ClassMap([Option<Dscp>; 8]);

/// Text that names no per-hop behaviour.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a class: expected be, ef, af11 to af43, cs0 to cs7, or a DSCP from 0 to 63")]
pub struct InvalidClass(String);

impl Dscp {
    /// Best effort.
    pub const DEFAULT: Self = Self(0);
    /// Expedited forwarding.
    pub const EF: Self = Self(46);
    /// Network control.
    pub const CS6: Self = Self(48);

    /// The code point in the low six bits.
    pub const fn from_low_bits(field: u8) -> Self {
        Self(field & 0x3F)
    }

    /// The code point.
    pub const fn value(self) -> u8 {
        self.0
    }

    /// The top three bits.
    pub const fn precedence(self) -> u8 {
        self.0 >> 3
    }

    /// Whether this is one of the twelve assured-forwarding behaviours.
    pub const fn is_assured(self) -> bool {
        matches!(self.precedence(), 1..=4) && matches!(self.0 & 7, 2 | 4 | 6)
    }
}

impl ClassMap {
    /// An E-LSP's map, by EXP value.
    pub const fn e_lsp(behaviours: [Option<Dscp>; 8]) -> Self {
        Self(behaviours)
    }

    /// The map of an L-LSP for the scheduling class of `member` (RFC 3270 §4.2.1.1).
    pub fn l_lsp(member: Dscp) -> Self {
        let mut behaviours = [None; 8];
        if member.is_assured() {
            for drop_precedence in 1..=3 {
                behaviours[usize::from(drop_precedence)] =
                    Some(Dscp(member.0 & !7 | drop_precedence << 1));
            }
        } else {
            behaviours[0] = Some(member);
        }
        Self(behaviours)
    }

    /// The behaviours, by EXP value.
    pub const fn behaviours(&self) -> [Option<Dscp>; 8] {
        self.0
    }

    /// The behaviour of a packet marked `exp`. An unmapped value is read as the lowest mapped one.
    pub fn behaviour(&self, exp: u8) -> Dscp {
        let lowest = || self.0.into_iter().flatten().next();
        self.0[usize::from(exp & 7)].or_else(lowest).unwrap_or(Dscp::DEFAULT)
    }

    /// The marking for `behaviour`: its own, else one of its precedence, else the lowest mapped.
    pub fn exp(&self, behaviour: Dscp) -> u8 {
        let first = |fits: &dyn Fn(Dscp) -> bool| {
            (0..8).find(|&exp| self.0[usize::from(exp)].is_some_and(fits))
        };
        first(&|mapped| mapped == behaviour)
            .or_else(|| first(&|mapped| mapped.precedence() == behaviour.precedence()))
            .or_else(|| first(&|_| true))
            .unwrap_or(0)
    }
}

/// EXP is the IP precedence, with 5 standing for expedited forwarding.
impl Default for ClassMap {
    fn default() -> Self {
        Self([0, 8, 16, 24, 32, 46, 48, 56].map(|dscp| Some(Dscp(dscp))))
    }
}

impl FromStr for Dscp {
    type Err = InvalidClass;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match *text.to_ascii_lowercase().as_bytes() {
            [b'b', b'e'] => Some(Self::DEFAULT),
            [b'e', b'f'] => Some(Self::EF),
            [b'c', b's', class @ b'0'..=b'7'] => Some(Self((class - b'0') << 3)),
            [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
                Some(Self((class - b'0') << 3 | (drop - b'0') << 1))
            }
            _ => text.parse().ok().filter(|&value| value < 64).map(Self),
        }
        .ok_or_else(|| InvalidClass(text.to_owned()))
    }
}

impl fmt::Display for Dscp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::DEFAULT => f.write_str("be"),
            Self::EF => f.write_str("ef"),
            _ if self.is_assured() => write!(f, "af{}{}", self.precedence(), self.0 >> 1 & 3),
            _ if self.0 & 7 == 0 => write!(f, "cs{}", self.precedence()),
            _ => self.0.fmt(f),
        }
    }
}

impl TryFrom<String> for Dscp {
    type Error = InvalidClass;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Dscp> for String {
    fn from(dscp: Dscp) -> Self {
        dscp.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_code_point_reads_back_from_its_name() {
        for dscp in (0..64).map(Dscp) {
            assert_eq!(dscp.to_string().parse(), Ok(dscp));
        }
        assert_eq!("AF41".parse(), Ok(Dscp(34)));
        assert!("af44".parse::<Dscp>().is_err() && "64".parse::<Dscp>().is_err());
    }

    #[test]
    fn an_l_lsp_keeps_only_the_drop_precedence_in_exp() {
        let map = ClassMap::l_lsp("af21".parse().unwrap());
        let exps = ["af21", "af22", "af23", "ef"].map(|name| map.exp(name.parse().unwrap()));
        assert_eq!(exps, [1, 2, 3, 1]);
        assert_eq!(map.behaviour(3).to_string(), "af23");
        assert_eq!(ClassMap::l_lsp(Dscp::EF).behaviour(0), Dscp::EF);
    }
}
