//! Switchback's own vendor-private RSVP objects.

use switchback_recovery::notice::Notice;
use switchback_router::objects;
use switchback_rsvp_te::packet::Private;

use crate::Message;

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
