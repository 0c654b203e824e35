//! Defects in words, for `show events`.

use std::net::IpAddr;

use switchback_oam::y1711::{self, Defect, Fault, Ttsi};
use switchback_topology::Topology;

use crate::{Event, EventKind};

/// Whether the trail is in a defect after this event, if the event says.
pub(super) fn has_defect(event: y1711::Event) -> Option<bool> {
    match event {
        y1711::Event::Raised(_) => Some(true),
        y1711::Event::Cleared(_) => Some(false),
        y1711::Event::Unavailable | y1711::Event::Available => None,
    }
}

/// What a sink has found.
pub(super) fn near_end(
    subject: &str,
    event: y1711::Event,
    is_suppressed: bool,
    name: impl Fn(Ttsi) -> String,
) -> Event {
    describe(subject, event, "", |Fault { defect, stray, reported_from, .. }| {
        let cause = match (stray, reported_from, defect) {
            (Some(stray), ..) => format!("stray probes from {}", name(stray)),
            (_, Some(_), _) => "no probes, and an FDI tells of a failure upstream".into(),
            (.., Defect::SERVER) => "the incoming link is down".into(),
            (.., Defect::EXCESS) => "too many probes".into(),
            _ => "no probes for three intervals".into(),
        };
        format!("{defect}: {cause}{}", if is_suppressed { "; traffic is suppressed" } else { "" })
    })
}

/// What a source has learnt from BDI.
pub(super) fn far_end(subject: &str, event: y1711::Event) -> Event {
    describe(subject, event, " at the far end", |fault| format!("{} at the far end", fault.defect))
}

/// A probe's source, with its router's name if the topology has it.
pub(super) fn source(topology: &Topology, ttsi: Ttsi) -> String {
    node_name(topology, ttsi.lsr)
        .map_or_else(|| ttsi.to_string(), |node| format!("{ttsi} ({node})"))
}

pub(super) fn node_name(topology: &Topology, address: IpAddr) -> Option<String> {
    let IpAddr::V4(address) = address else { return None };
    topology.owner(address).map(|node| topology.name(node))
}

fn describe(
    subject: &str,
    event: y1711::Event,
    place: &str,
    words: impl Fn(Fault) -> String,
) -> Event {
    let (kind, message) = match event {
        y1711::Event::Raised(fault) => (EventKind::Defect, words(fault)),
        y1711::Event::Cleared(defect) => {
            (EventKind::DefectCleared, format!("{defect} has cleared{place}"))
        }
        y1711::Event::Unavailable => {
            (EventKind::Unavailable, format!("a defect has lasted 10 s{place}"))
        }
        y1711::Event::Available => (EventKind::Available, format!("no defect for 10 s{place}")),
    };
    Event::new(kind, subject, message)
}
