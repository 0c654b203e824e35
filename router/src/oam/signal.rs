//! The vendor-private Path object by which a head sets up and arms its tunnel's sink.
//!
//! ```text
//! | function type |     level     |     phase     |  return path  |
//! |                   interval, in milliseconds                   |
//! |                     the TTSI's LSP number                     |
//! ```

use std::time::Duration;

use bytes::{Buf, BufMut};
use switchback_oam::y1711::{Frequency, Level, Probe, Ttsi};
use switchback_oam::y1713::Filter;
use switchback_rsvp_te::Lsp;
use switchback_rsvp_te::packet::Private;

use crate::config::{Interval, ProbeKind, ReturnPath, TunnelOamConfig};
use crate::objects;

/// What one LSP says of its trail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Phase {
    /// It will carry the probes, but does not yet.
    Standby = 0,
    /// It carries them, and will until it says otherwise or another LSP says the same.
    Armed = 1,
    /// They are about to stop or change.
    Quiet = 2,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Signal {
    pub(crate) config: TunnelOamConfig,
    pub(crate) phase: Phase,
    pub(crate) trail: u32,
}

impl Signal {
    /// What an LSP's Path asks for, if it is something that could have been configured.
    pub(super) fn of(lsp: &Lsp) -> Option<Self> {
        let object = lsp.path_private().into_iter().find(|object| object.is(objects::OAM))?;
        Self::decode(&object.data)
    }

    /// Whether an LSP's head has yet to say that it sends anything on it.
    pub(crate) fn is_standby(lsp: &Lsp) -> bool {
        Self::of(lsp).is_some_and(|signal| signal.phase == Phase::Standby)
    }

    pub(crate) fn decode(data: &[u8]) -> Option<Self> {
        let mut data = data.get(..12)?;
        let [kind, level, phase, way_back] = data.get_u32().to_be_bytes();
        let kinds = [ProbeKind::Cv, ProbeKind::Ffd, ProbeKind::FecCv];
        let levels =
            [Level::Off, Level::Arrival, Level::Misbranching, Level::Defects, Level::Availability];
        let config = TunnelOamConfig {
            probe: kinds.into_iter().find(|&known| known as u8 == kind)?,
            interval: Some(Interval(Duration::from_millis(data.get_u32().into()))),
            level: levels.into_iter().find(|&known| known as u8 == level)?,
            return_path: if way_back == 0 { ReturnPath::OutOfBand } else { ReturnPath::Lsp },
        };
        config.check().ok()?;
        let phase = *[Phase::Standby, Phase::Armed, Phase::Quiet].get(usize::from(phase))?;
        Some(Self { config, phase, trail: data.get_u32() })
    }

    pub(super) fn object(&self) -> Private {
        let way_back = u8::from(self.config.return_path == ReturnPath::Lsp);
        let mut data =
            vec![self.config.probe as u8, self.config.level as u8, self.phase as u8, way_back];
        data.put_u32(self.config.interval().as_millis() as u32);
        data.put_u32(self.trail);
        Private::new(objects::OAM, data)
    }

    pub(super) fn ttsi(&self, lsp: &Lsp) -> Ttsi {
        Ttsi { lsr: lsp.sender().address.into(), lsp: self.trail }
    }

    /// The probe, with `filter` if it is of the kind that has one.
    pub(super) fn probe(&self, filter: Filter) -> Probe {
        let interval = self.config.interval();
        match self.config.probe {
            ProbeKind::Cv => Probe::Cv,
            ProbeKind::Ffd => {
                Probe::Ffd(Frequency::from_interval(interval).unwrap_or(Frequency::MS_50))
            }
            ProbeKind::FecCv => Probe::FecCv { interval, filter },
        }
    }
}

/// An LSP's FEC filter (Y.1713 §17).
pub(super) fn filter(lsp: &Lsp) -> Filter {
    let (session, sender) = (lsp.session(), lsp.sender());
    Filter::rsvp_te(session.tunnel_id, session.extended_id, sender.address, sender.lsp_id)
}
