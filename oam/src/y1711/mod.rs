//! Connectivity verification for one LSP (ITU-T Y.1711).
//!
//! A [`Source`] sends probes that name it; a [`Sink`] at the far end judges what arrives over a
//! sliding window of three intervals, and tells the source of a defect by BDI. Both also handle the
//! FEC-CV probes of [Y.1713](crate::y1713), which have the same frame.
//!
//! A [`Pdu`] travels under the OAM alert label (14), beneath the LSP's own labels.

mod availability;
mod packet;
mod sink;
mod source;
mod window;

use std::time::Duration;

pub use availability::Availability;
pub use packet::{Defect, Frequency, Indication, Pdu, Ttsi};
pub use sink::{Level, Sink, SinkConfig};
pub use source::Source;

use crate::y1713::Filter;

/// The time between CVs, and between the FDIs or BDIs of a lasting defect.
pub const CV_INTERVAL: Duration = Duration::from_secs(1);

/// How long an FDI or a BDI stands without another.
const INDICATION_LIFE: Duration = Duration::from_secs(3);

/// What a source sends, and its sink expects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Probe {
    /// Connectivity verification, once a second.
    Cv,
    /// Fast failure detection.
    Ffd(Frequency),
    /// Y.1713's probe, which also says what traffic the LSP is meant to carry.
    FecCv {
        /// The time between probes.
        interval: Duration,
        /// The LSP's FECs.
        filter: Filter,
    },
}

/// A defect, and what is known of its origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// Its type.
    pub defect: Defect,
    /// The source of the last probe that does not belong on this LSP.
    pub stray: Option<Ttsi>,
    /// Where it was found, if that was elsewhere and an FDI or a BDI told of it.
    pub reported_from: Option<u32>,
}

/// A change at a source or a sink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A defect has begun, or has taken another's place.
    Raised(Fault),
    /// The LSP has left the defect state; this was its last defect.
    Cleared(Defect),
    /// A defect has lasted ten seconds.
    Unavailable,
    /// The LSP has been sound for ten seconds.
    Available,
}

impl Probe {
    /// The time between probes.
    pub fn interval(self) -> Duration {
        match self {
            Self::Cv => CV_INTERVAL,
            Self::Ffd(frequency) => frequency.interval().unwrap_or(CV_INTERVAL),
            Self::FecCv { interval, .. } => interval.max(Duration::from_millis(1)),
        }
    }

    /// The probe, as this source sends it.
    pub fn pdu(self, ttsi: Ttsi) -> Pdu {
        match self {
            Self::Cv => Pdu::Cv { ttsi },
            Self::Ffd(frequency) => Pdu::Ffd { ttsi, frequency },
            Self::FecCv { filter, .. } => Pdu::FecCv { ttsi, filter },
        }
    }
}
