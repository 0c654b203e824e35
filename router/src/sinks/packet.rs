//! What the head and the tail of a paired tunnel tell one another, in private objects.

use std::time::Duration;

use bytes::{Buf, BufMut};
use switchback_recovery::selector::{Command, Request, Settings, Side};
use switchback_rsvp_te::packet::Private;

use crate::objects;

const COMMANDS: [Command; 5] = [
    Command::Clear,
    Command::Lockout,
    Command::Force,
    Command::ManualToProtection,
    Command::ManualToWorking,
];
const REQUESTS: [Request; 6] = [
    Request::NoRequest,
    Request::WaitToRestore,
    Request::ManualSwitch,
    Request::SignalFail,
    Request::ForcedSwitch,
    Request::Lockout,
];
const NON_REVERTIVE: u32 = u32::MAX;

/// In both LSPs' Paths: how the tail is to choose between them.
///
/// ```text
/// | 1 (1) | command (1) | zero (2) | serial (4) | hold-off in ms (4) | wait to restore in ms (4) |
/// | 2 (1) | zero (3)               | window (4) |
/// | 3 (1) | zero (3) |
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Instruction {
    /// 1+1. The command is carried out once for each serial number.
    Select { settings: Settings, command: Command, serial: u32 },
    /// Packet 1+1.
    Deduplicate { window: u32 },
    /// 1:1 and shared mesh. A BDI that is routed may meet the very failure that it tells of, so the
    /// tail also reports defects in the Resv of the other LSP, which cannot.
    Report,
}

/// In both LSPs' Resvs: the defects that the tail sees and, in 1+1, what its selector is doing.
///
/// ```text
/// | side (1) | request (1) | failed: 1 working, 2 protection (1) | zero (1) | serial (4) | obeyed (4) |
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Status {
    pub(crate) selected: Side,
    pub(crate) request: Request,
    pub(crate) failed: [bool; 2],
    /// Counts the changes, since a failed LSP keeps an old copy.
    pub(crate) serial: u32,
    /// In 1+1, the serial number of the last command that was carried out. Older tails omit it.
    pub(crate) obeyed: Option<u32>,
}

impl Instruction {
    pub(crate) fn encode(self) -> Vec<u8> {
        let mut data = Vec::new();
        match self {
            Self::Select { settings, command, serial } => {
                let code = COMMANDS.iter().position(|&known| known == command).unwrap_or(0);
                data.put_slice(&[1, code as u8, 0, 0]);
                data.put_u32(serial);
                data.put_u32(settings.hold_off.as_millis() as u32);
                data.put_u32(
                    settings.wait_to_restore.map_or(NON_REVERTIVE, |wait| wait.as_millis() as u32),
                );
            }
            Self::Deduplicate { window } => {
                data.put_slice(&[2, 0, 0, 0]);
                data.put_u32(window);
            }
            Self::Report => data.put_slice(&[3, 0, 0, 0]),
        }
        data
    }

    pub(crate) fn find(objects: &[Private]) -> Option<Self> {
        let mut data = &objects.iter().find(|object| object.is(objects::SINK))?.data[..];
        let mut word = || data.try_get_u32().ok();
        let millis = |value: u32| Duration::from_millis(value.into());
        match word()?.to_be_bytes() {
            [1, code, ..] => {
                let (serial, hold_off, wait) = (word()?, millis(word()?), word()?);
                let settings = Settings {
                    hold_off,
                    wait_to_restore: (wait != NON_REVERTIVE).then(|| millis(wait)),
                };
                Some(Self::Select { settings, command: *COMMANDS.get(usize::from(code))?, serial })
            }
            [2, ..] => Some(Self::Deduplicate { window: word()?.clamp(1, 1 << 30) }),
            [3, ..] => Some(Self::Report),
            _ => None,
        }
    }
}

impl Status {
    pub(crate) fn encode(self) -> Vec<u8> {
        let failed = u8::from(self.failed[0]) | u8::from(self.failed[1]) << 1;
        let mut data = vec![self.selected as u8, self.request as u8, failed, 0];
        [self.serial].into_iter().chain(self.obeyed).for_each(|word| data.put_u32(word));
        data
    }

    pub(crate) fn find(objects: &[Private]) -> Option<Self> {
        let mut data = &objects.iter().find(|object| object.is(objects::SINK_STATUS))?.data[..];
        let [side, request, failed, _] = data.try_get_u32().ok()?.to_be_bytes();
        Some(Self {
            selected: *Side::BOTH.get(usize::from(side))?,
            request: *REQUESTS.get(usize::from(request))?,
            failed: [failed & 1 != 0, failed & 2 != 0],
            serial: data.try_get_u32().ok()?,
            obeyed: data.try_get_u32().ok(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn instructions_and_statuses_match_their_fixed_bytes_both_ways() {
        let settings = Settings { hold_off: Duration::from_millis(100), wait_to_restore: None };
        let select = Instruction::Select { settings, command: Command::Force, serial: 7 };
        let bytes = vec![1, 2, 0, 0, 0, 0, 0, 7, 0, 0, 0, 100, 255, 255, 255, 255];
        assert_eq!(select.encode(), bytes);
        assert_eq!(Instruction::find(&[Private::new(objects::SINK, bytes[..12].to_vec())]), None);
        assert_eq!(Instruction::find(&[Private::new(objects::SINK, bytes)]), Some(select));

        let status = Status {
            selected: Side::Protection,
            request: Request::SignalFail,
            failed: [true, false],
            serial: 9,
            obeyed: None,
        };
        let bytes = [1, 3, 1, 0, 0, 0, 0, 9, 0, 0, 0, 7];
        for (status, bytes) in
            [(status, &bytes[..8]), (Status { obeyed: Some(7), ..status }, &bytes)]
        {
            assert_eq!(status.encode(), bytes);
            let object = Private::new(objects::SINK_STATUS, bytes.to_vec());
            assert_eq!(Status::find(&[object]), Some(status));
        }
    }
}
