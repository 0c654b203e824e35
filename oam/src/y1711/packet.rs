//! The 44-octet payload of Y.1711 and Y.1713. Octets not listed are zero.
//!
//! ```text
//! octets   CV     FFD         FDI, BDI           FEC-CV
//! 0        01     07          02, 03             08
//! 2–3                         defect type
//! 4–23     TTSI   TTSI        TTSI, or zero      TTSI
//! 24…             frequency   location (24–27)   filter (24–39)
//! 42–43    BIP16
//! ```

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use bytes::{Buf, BufMut};
use serde::{Serialize, Serializer};
use switchback_mpls::RouterId;

use crate::Discard;
use crate::code::wire_code;
use crate::y1713::Filter;

const CV: u8 = 1;
const FDI: u8 = 2;
const BDI: u8 = 3;
const FFD: u8 = 7;
const FEC_CV: u8 = 8;

/// A trail termination source identifier: the router where an LSP starts, and its number there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ttsi {
    /// The router. An IPv4 address travels as `::ffff:a.b.c.d`.
    pub lsr: IpAddr,
    /// The LSP.
    pub lsp: u32,
}

wire_code! {
    /// A defect type.
    Defect(u16) {
        SERVER = 0x0101, "dServer";
        PEER_ME = 0x0102, "dPeerME";
        LOCV = 0x0201, "dLOCV";
        TTSI_MISMATCH = 0x0202, "dTTSI_Mismatch";
        TTSI_MISMERGE = 0x0203, "dTTSI_Mismerge";
        EXCESS = 0x0204, "dExcess";
        FILTER_MISMATCH = 0x0205, "dFECfilter_Mismatch";
        FILTER_MISMERGE = 0x0206, "dFECfilter_Mismerge";
        UNKNOWN = 0x02FF, "dUnknown";
    }
}

wire_code! {
    /// The rate of FFD probes.
    Frequency(u8) {
        MS_10 = 1, "10ms";
        MS_20 = 2, "20ms";
        MS_50 = 3, "50ms";
        MS_100 = 4, "100ms";
        MS_200 = 5, "200ms";
        MS_500 = 6, "500ms";
    }
}

/// What an FDI or a BDI says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Indication {
    /// The defect.
    pub defect: Defect,
    /// The LSP that has it, if the sender names it.
    pub ttsi: Option<Ttsi>,
    /// The number of the autonomous system that found it.
    pub location: u32,
}

/// An OAM payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pdu {
    /// Connectivity verification.
    Cv {
        /// Its source.
        ttsi: Ttsi,
    },
    /// Fast failure detection.
    Ffd {
        /// Its source.
        ttsi: Ttsi,
        /// How often the source sends.
        frequency: Frequency,
    },
    /// FEC connectivity verification (Y.1713).
    FecCv {
        /// Its source.
        ttsi: Ttsi,
        /// The FECs that the source sends into this LSP.
        filter: Filter,
    },
    /// A forward defect indication, to those downstream of a defect.
    Fdi(Indication),
    /// A backward defect indication, from the sink to the source.
    Bdi(Indication),
}

impl Ttsi {
    /// The LSP with this number at this router.
    pub fn new(lsr: RouterId, lsp: u32) -> Self {
        Self { lsr: lsr.0.into(), lsp }
    }
}

impl Frequency {
    /// The code for this time between probes, if there is one.
    pub fn from_interval(interval: Duration) -> Option<Self> {
        (1..=6).map(Self).find(|code| code.interval() == Some(interval))
    }

    /// The time between probes, unless the code is a reserved one.
    pub fn interval(self) -> Option<Duration> {
        let index = usize::from(self.0.checked_sub(1)?);
        [10, 20, 50, 100, 200, 500].get(index).copied().map(Duration::from_millis)
    }
}

impl Pdu {
    /// The length of every payload.
    pub const LEN: usize = 44;

    /// Reads what follows the OAM alert label. Padding after the payload is ignored.
    pub fn decode(payload: &[u8]) -> Result<Self, Discard> {
        let mut buf = payload.get(..Self::LEN).ok_or(Discard::Truncated)?;
        if bip16(buf) != 0 {
            return Err(Discard::Bip16);
        }
        let [function, _reserved] = buf.get_u16().to_be_bytes();
        let defect = Defect(buf.get_u16());
        let lsr = Ipv6Addr::from_bits(buf.get_u128());
        let ttsi = Ttsi { lsr: lsr.to_canonical(), lsp: buf.get_u32() };
        let named = Some(ttsi).filter(|_| !lsr.is_unspecified() || ttsi.lsp != 0);
        match function {
            CV => Ok(Self::Cv { ttsi }),
            FFD => Ok(Self::Ffd { ttsi, frequency: Frequency(buf.get_u8()) }),
            FEC_CV => Ok(Self::FecCv { ttsi, filter: buf.get_u128().to_be_bytes().into() }),
            FDI => Ok(Self::Fdi(Indication { defect, ttsi: named, location: buf.get_u32() })),
            BDI => Ok(Self::Bdi(Indication { defect, ttsi: named, location: buf.get_u32() })),
            other => Err(Discard::UnknownType(other)),
        }
    }

    /// The payload.
    pub fn encode(&self) -> [u8; Self::LEN] {
        let mut out = [0; Self::LEN];
        if let Some(Ttsi { lsr, lsp }) = self.ttsi() {
            let mut field = &mut out[4..24];
            field.put_u128(match lsr {
                IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
                IpAddr::V6(address) => address.to_bits(),
            });
            field.put_u32(lsp);
        }
        match self {
            Self::Cv { .. } => {}
            Self::Ffd { frequency, .. } => out[24] = frequency.0,
            Self::FecCv { filter, .. } => out[24..40].copy_from_slice(&filter.octets()),
            Self::Fdi(indication) | Self::Bdi(indication) => {
                (&mut out[2..]).put_u16(indication.defect.0);
                (&mut out[24..]).put_u32(indication.location);
            }
        }
        out[0] = match self {
            Self::Cv { .. } => CV,
            Self::Ffd { .. } => FFD,
            Self::FecCv { .. } => FEC_CV,
            Self::Fdi(_) => FDI,
            Self::Bdi(_) => BDI,
        };
        let parity = bip16(&out);
        (&mut out[42..]).put_u16(parity);
        out
    }

    /// Whether it is a probe, and not a defect indication.
    pub fn is_probe(&self) -> bool {
        !matches!(self, Self::Fdi(_) | Self::Bdi(_))
    }

    /// The LSP that it names.
    pub fn ttsi(&self) -> Option<Ttsi> {
        match *self {
            Self::Cv { ttsi } | Self::Ffd { ttsi, .. } | Self::FecCv { ttsi, .. } => Some(ttsi),
            Self::Fdi(indication) | Self::Bdi(indication) => indication.ttsi,
        }
    }
}

fn bip16(payload: &[u8]) -> u16 {
    payload.as_chunks().0.iter().fold(0, |parity, &word| parity ^ u16::from_be_bytes(word))
}

impl fmt::Display for Ttsi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}#{}", self.lsr, self.lsp)
    }
}

impl Serialize for Ttsi {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
