//! Switchback's vendor-private RSVP objects, by C-Type. `docs/wire-formats.md` lays them out.

mod describe;

pub use describe::describe;
use switchback_recovery::segment::Segment;
use switchback_rsvp_te::LspId;
use switchback_rsvp_te::packet::Private;

use crate::Router;

/// In a Notify: a [`Notice`](switchback_recovery::notice::Notice).
pub const NOTICE: u8 = 1;
/// In a Path: the [`Segment`]s that the head wants protected.
pub const SEGMENTS_WANTED: u8 = 2;
/// In a Resv, one from each branch router: those of its [`Segment`]s whose backups are up.
pub const SEGMENTS_READY: u8 = 3;
/// In a Path, with no contents: the LSP is a shared backup.
pub const BACKUP: u8 = 4;
/// In a Path, with no contents: the bandwidth of the LSP's segment backups is to be set aside.
pub const GUARANTEED: u8 = 5;
/// In a guaranteed backup's Path: its [`Needs`](switchback_recovery::ledger::Needs).
pub const NEEDS: u8 = 6;
/// In the Resv of an LSP that shares protection capacity, one from each transit router: a
/// [`Receipt`](switchback_recovery::ledger::Receipt).
pub const RECEIPT: u8 = 7;
/// In the Paths of a working and a protection LSP: what the tail is to do with them.
pub const SINK: u8 = 8;
/// In their Resvs: the defects that the tail sees, and what its selector is doing.
pub const SINK_STATUS: u8 = 9;
/// In a Path: the tunnel's probes, and whether its sink is to be armed.
pub const OAM: u8 = 32;
/// In a Resv, with no contents: the sink is disarmed, as the Path asked.
pub const OAM_DISARMED: u8 = 33;
/// In a Path: the prefixes that the tail is to send back on a bidirectional LSP.
pub const RETURN_PREFIXES: u8 = 48;
/// In a Path: the LSP's tunnelling model, and the TTL of its label in the pipe models.
pub const MODEL: u8 = Private::MODEL;

pub(crate) fn from_segments(c_type: u8, segments: &[Segment]) -> Private {
    let mut data = Vec::new();
    Segment::encode_list(segments, &mut data);
    Private::new(c_type, data)
}

/// The segments in all objects of one type; `None` if there is no such object that can be read.
pub(crate) fn segments(c_type: u8, objects: &[Private]) -> Option<Vec<Segment>> {
    let lists = objects.iter().filter(|object| object.is(c_type));
    lists
        .filter_map(|object| Segment::decode_list(&object.data).ok())
        .reduce(|all, more| [all, more].concat())
}

impl Router {
    /// Replaces one type of object in the Path of an LSP that starts here, and leaves the others.
    pub(crate) fn put_private(&mut self, id: LspId, c_type: u8, object: Option<Private>) {
        let Some(lsp) = self.speaker.lsp(id) else { return };
        let (ours, mut all): (Vec<_>, Vec<_>) =
            lsp.path_private().into_iter().partition(|old| old.is(c_type));
        if ours.first() != object.as_ref() {
            all.extend(object);
            if let Err(error) = self.speaker.set_private(self.now, id, all) {
                tracing::warn!(%error, c_type, "an LSP's Path could not be changed");
            }
        }
    }
}
