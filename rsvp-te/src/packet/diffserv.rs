//! The DIFFSERV object (RFC 3270 §5.2): what an LSP's label and EXP bits say of a packet's class.

use switchback_mpls::{ClassMap, Dscp};

use super::wire::wire_struct;
use super::{Object, Problem};

/// In a PHB's identifier, which has its DSCP in the top six bits: a set of PHBs is meant, and the
/// DSCP is the lowest of them.
const SET: u16 = 0b10;
/// In a PHB's identifier: it has no DSCP, but a number from IANA.
const NOT_STANDARD: u16 = 0b01;

wire_struct! {
    /// An E-LSP's map from EXP to per-hop behaviour.
    ExpMap {
        /// In the low four bits, how many entries follow. None asks for the preconfigured map.
        count: u32,
        /// Each an EXP value in the low three bits, and a PHB's identifier.
        entries: Vec<(u16, u16)>,
    }
}

impl Object {
    /// Asks for an E-LSP with this map.
    pub fn e_lsp(map: ClassMap) -> Self {
        let mapped = (0..).zip(map.behaviours());
        let entries: Vec<_> =
            mapped.filter_map(|(exp, dscp)| Some((exp, identifier(dscp?)))).collect();
        Self::ELsp(ExpMap { count: entries.len() as u32, entries })
    }

    /// Asks for an L-LSP for the scheduling class of `member`.
    pub fn l_lsp(member: Dscp) -> Self {
        let lowest = ClassMap::l_lsp(member).behaviour(0);
        Self::LLsp(u32::from(identifier(lowest) | if member.is_assured() { SET } else { 0 }))
    }

    /// The map that a DIFFSERV object asks for, or the error that it deserves (RFC 3270 §5.3).
    /// `None` is the preconfigured map.
    pub fn class_map(&self) -> Result<Option<ClassMap>, Problem> {
        match self {
            &Self::LLsp(class) => {
                let class = class as u16;
                let is_set = |dscp: &Dscp| class == identifier(*dscp) | SET && dscp.is_assured();
                let dscp =
                    Some(dscp(class)).filter(|dscp| class == identifier(*dscp) || is_set(dscp));
                dscp.map(|dscp| Some(ClassMap::l_lsp(dscp))).ok_or(Problem::UNSUPPORTED_PSC)
            }
            Self::ELsp(map) if (map.count & 0xF) as usize != map.entries.len() => {
                Err(Problem::INVALID_EXP_MAP)
            }
            Self::ELsp(map) if !map.entries.is_empty() => {
                let mut behaviours = [None; 8];
                for &(exp, phb) in &map.entries {
                    if phb & NOT_STANDARD != 0 {
                        return Err(Problem::UNSUPPORTED_PHB);
                    }
                    let earlier = behaviours[usize::from(exp & 7)].replace(dscp(phb));
                    if earlier.is_some() || phb != identifier(dscp(phb)) {
                        return Err(Problem::INVALID_EXP_MAP);
                    }
                }
                Ok(Some(ClassMap::e_lsp(behaviours)))
            }
            _ => Ok(None),
        }
    }
}

fn identifier(dscp: Dscp) -> u16 {
    u16::from(dscp.value()) << 10
}

fn dscp(identifier: u16) -> Dscp {
    Dscp::from_low_bits((identifier >> 10) as u8)
}

#[cfg(test)]
mod tests {
    use super::super::Class;
    use super::*;

    fn read(c_type: u8, body: &[u8]) -> Result<Option<ClassMap>, Problem> {
        Object::decode(Class::DIFFSERV, c_type, body).unwrap().class_map()
    }

    #[test]
    fn both_kinds_go_to_and_from_fixed_bytes() {
        let mut behaviours = [None; 8];
        (behaviours[0], behaviours[5]) = (Some(Dscp::DEFAULT), Some(Dscp::EF));
        let (map, af23) = (ClassMap::e_lsp(behaviours), "af23".parse().unwrap());
        for (object, map, bytes) in [
            (Object::e_lsp(map), map, &[0, 16, 65, 1, 0, 0, 0, 2, 0, 0, 0, 0, 0, 5, 0xB8, 0][..]),
            (Object::l_lsp(Dscp::EF), ClassMap::l_lsp(Dscp::EF), &[0, 8, 65, 2, 0, 0, 0xB8, 0]),
            (Object::l_lsp(af23), ClassMap::l_lsp(af23), &[0, 8, 65, 2, 0, 0, 0x48, 2]),
        ] {
            let mut encoded = Vec::new();
            object.encode(&mut encoded);
            assert_eq!(encoded, bytes);
            assert_eq!(read(bytes[3], &bytes[4..]), Ok(Some(map)));
        }
        assert_eq!(read(1, &[0; 4]), Ok(None));
    }

    #[test]
    fn each_fault_gets_its_own_error() {
        assert_eq!(read(1, &[0, 0, 0, 9]), Err(Problem::INVALID_EXP_MAP));
        assert_eq!(
            read(1, &[0, 0, 0, 2, 0, 1, 0, 0, 0, 1, 0xB8, 0]),
            Err(Problem::INVALID_EXP_MAP)
        );
        assert_eq!(read(1, &[0, 0, 0, 1, 0, 1, 0x10, 1]), Err(Problem::UNSUPPORTED_PHB));
        assert_eq!(read(2, &[0, 0, 0x10, 1]), Err(Problem::UNSUPPORTED_PSC));
    }
}
