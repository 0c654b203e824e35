//! Switchback's vendor-private RSVP objects, by C-Type. `docs/wire-formats.md` lays them out.

use switchback_recovery::segment::Segment;
use switchback_rsvp_te::packet::Private;

/// In a Notify: a [`Notice`](switchback_recovery::notice::Notice).
pub const NOTICE: u8 = 1;
/// In a Path: the [`Segment`]s that the head wants protected.
pub const SEGMENTS_WANTED: u8 = 2;
/// In a Resv, one from each branch router: those of its [`Segment`]s whose backups are up.
pub const SEGMENTS_READY: u8 = 3;
/// In a Path, with no contents: the LSP is a shared backup.
pub const BACKUP: u8 = 4;
/// In a Path: the tunnel's probes, and whether its sink is to be armed.
pub const OAM: u8 = 32;
/// In a Resv, with no contents: the sink is disarmed, as the Path asked.
pub const OAM_DISARMED: u8 = 33;
/// In a Path: the prefixes that the tail is to send back on a bidirectional LSP.
pub const RETURN_PREFIXES: u8 = 48;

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
