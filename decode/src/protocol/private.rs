//! Switchback's own vendor-private RSVP objects.

use serde_json::{Value, json};
use switchback_recovery::notice::Notice;
use switchback_recovery::segment::Segment;
use switchback_router::objects;
use switchback_rsvp_te::packet::Private;

use crate::Message;
use crate::record::to_json;

/// What an object says, under its name; `None` if it is another vendor's or cannot be read.
pub(super) fn in_full(object: &Private) -> Option<Value> {
    let data = &object.data[..];
    let (name, contents) = match Some(object.c_type).filter(|&c_type| object.is(c_type))? {
        objects::NOTICE => ("failure_notice", to_json(Notice::decode(data).ok()?)),
        objects::SEGMENTS_WANTED => ("segments_wanted", to_json(Segment::decode_list(data).ok()?)),
        objects::SEGMENTS_READY => ("segments_ready", to_json(Segment::decode_list(data).ok()?)),
        objects::BACKUP => ("shared_backup", true.into()),
        Private::URGENT => ("urgent", u32::from_be_bytes(*data.first_chunk()?).into()),
        _ => return None,
    };
    Some(json!({ name: contents }))
}

pub(super) fn summarise<'a>(object: &Private, message: &'a mut Message) -> &'a mut Message {
    if object.is(objects::NOTICE)
        && let Ok(notice) = Notice::decode(&object.data)
    {
        let origins: Vec<_> = notice.reports.iter().map(|report| report.version.origin).collect();
        let failures = notice.reports.iter().flat_map(|report| &report.failures);
        let links: Vec<_> = failures.map(|failure| failure.address).collect();
        message.field("reports_from", origins).field("failed_links", links);
    }
    message.field("shared_backup", object.is(objects::BACKUP).then_some(true))
}
