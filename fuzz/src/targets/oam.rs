//! The payloads of Y.1711 and Y.1713, and a sink, a source and an egress that are sent any of them.
//! A payload reads back as it was, and the events of each end tell the state that it is in.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use switchback_mpls::{RouterId, Shim};
use switchback_oam::y1711::{
    Defect, Event, Frequency, Indication, Level, Pdu, Probe, Sink, SinkConfig, Source, Ttsi,
};
use switchback_oam::y1713::{Egress, Filter, Test};

use crate::Reference;
use crate::script::{self, Step};

const PAYLOAD: u8 = 0;
const WAIT: u8 = 1;
const STALL: u8 = 2;
const EXTERNAL: u8 = 3;
const RECONFIGURE: u8 = 4;
const LABELLED: u8 = 5;

const HOLD_BACK: Duration = Duration::from_secs(1);

pub(super) fn run(input: &[u8]) -> bool {
    let (mut scene, steps) = script::steps(input);
    let (mut now, first) = (Instant::now(), config(&mut scene));
    let (mut sink, mut source) = (Sink::new(now, first), Source::new(now, ttsi(1), first.probe));
    let mut egress = Egress::new(now, first, HOLD_BACK);
    let (mut near, mut far, mut is_heard) = (None, None, false);
    for mut step in steps {
        let mut time = Duration::ZERO;
        match step.byte() {
            WAIT => time = step.duration(),
            STALL => {
                let stall = step.duration();
                sink.handle_stall(now, stall);
                egress.handle_stall(now, stall);
            }
            EXTERNAL => sink.set_external(step.flags()[0].then_some(Defect::SERVER)),
            RECONFIGURE => {
                let config = config(&mut step);
                sink.reconfigure(now, config);
                source.reconfigure(now, config.probe);
                egress.reconfigure(now, config, HOLD_BACK);
            }
            LABELLED => check_labelled(step.0),
            _ => {
                let Ok(pdu) = Pdu::decode(&with_parity(step.0)) else { continue };
                assert_eq!(Pdu::decode(&pdu.encode()), Ok(pdu));
                is_heard |= sink.handle_pdu(now, &pdu) | egress.handle_pdu(now, &pdu);
                if let Pdu::Bdi(bdi) = pdu {
                    source.handle_bdi(now, bdi);
                }
            }
        }
        script::wait(&mut now, time, |now| {
            sink.handle_timeout(now);
            source.handle_timeout(now);
            egress.handle_timeout(now, |router| router.is_ipv6());
            _ = (sink.poll_indication(now), egress.poll_indication(now), source.poll_transmit(now));
            follow(&mut near, || sink.poll_event());
            follow(&mut far, || source.poll_event());
            while egress.poll_event().is_some() {}
            let deadlines =
                [sink.poll_timeout(), egress.poll_timeout(), Some(source.poll_timeout())];
            deadlines.into_iter().flatten().min()
        });
        assert_eq!(near, sink.fault().map(|fault| fault.defect));
        // A source tells of a change from one defect to another only once a second.
        assert_eq!(far.is_some(), source.fault().is_some());
    }
    is_heard
}

/// Keeps the defect that the events say is in force.
fn follow(defect: &mut Option<Defect>, events: impl FnMut() -> Option<Event>) {
    for event in std::iter::from_fn(events) {
        match event {
            Event::Raised(fault) => *defect = Some(fault.defect),
            Event::Cleared(_) => assert!(defect.take().is_some(), "nothing was raised"),
            Event::Unavailable | Event::Available => {}
        }
    }
}

fn check_labelled(packet: &[u8]) {
    let (Some((stack, payload)), mut again) = (Shim::split(packet), Vec::new()) else { return };
    Shim::write(stack, &mut again);
    assert_eq!([&again, payload].concat(), packet);
    _ = Pdu::decode(payload);
}

/// A payload of the right length and BIP16.
fn with_parity(bytes: &[u8]) -> Vec<u8> {
    let mut payload = bytes.to_vec();
    payload.resize(Pdu::LEN - 2, 0);
    let parity = payload.as_chunks().0.iter().fold(0, |sum, &word| sum ^ u16::from_be_bytes(word));
    payload.extend(parity.to_be_bytes());
    payload
}

fn ttsi(router: u8) -> Ttsi {
    Ttsi::new(RouterId(Ipv4Addr::new(10, 255, 0, router)), 1)
}

fn probes() -> [Probe; 4] {
    let fec_cv = |octet| Probe::FecCv {
        interval: Duration::from_millis(200),
        filter: Filter::from([octet; 16]),
    };
    [Probe::Cv, Probe::Ffd(Frequency::MS_50), fec_cv(0x11), fec_cv(0x06)]
}

fn config(step: &mut Step<'_>) -> SinkConfig {
    use Level::*;
    let mut config = SinkConfig::new(*step.choose(&probes()), Some(ttsi(1)));
    config.level = *step.choose(&[Availability, Defects, Misbranching, Arrival, Off]);
    let [is_disarmed, is_for_any, keeps_mismerge, is_subset, ..] = step.flags();
    (config.armed, config.suppress_mismerge) = (!is_disarmed, !keeps_mismerge);
    config.ttsi.take_if(|_| is_for_any);
    config.test = if is_subset { Test::Subset } else { Test::Exact };
    config
}

pub(super) fn seeds(_: &Reference) -> Vec<Vec<u8>> {
    let payload = |pdu: Pdu| [&[PAYLOAD], &pdu.encode()[..]].concat();
    let indication = Indication { defect: Defect::LOCV, ttsi: Some(ttsi(1)), location: 64512 };
    let mut upsets = Vec::from(probes().map(|probe| payload(probe.pdu(ttsi(2)))));
    upsets.extend([Pdu::Fdi(indication), Pdu::Bdi(indication)].map(payload));
    upsets.extend([vec![STALL, 0x70], vec![EXTERNAL, 1], vec![RECONFIGURE, 1, 1, 1]]);
    upsets.push([&[LABELLED, 0, 0, 0xE1, 1], &Pdu::Bdi(indication).encode()[..]].concat());
    let mut seeds = Vec::new();
    for (index, probe) in (0..).zip(probes()) {
        let heard = [payload(probe.pdu(ttsi(1))), vec![WAIT, script::code_of(probe.interval())]];
        for upset in &upsets {
            let silence = [upset.clone(), vec![WAIT, 0xD8]];
            let steps = [&[vec![index]][..], &heard, &silence, &heard, &heard, &heard].concat();
            seeds.push(script::join(&steps));
        }
    }
    seeds
}
