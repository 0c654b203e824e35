use std::time::{Duration, Instant};

use switchback_oam::Discard;
use switchback_oam::y1711::*;
use switchback_oam::y1713::Filter;

use crate::ms;

const FFD: Probe = Probe::Ffd(Frequency::MS_10);

pub(crate) fn ttsi(lsp: u32) -> Ttsi {
    Ttsi::new("10.255.0.1".parse().unwrap(), lsp)
}

/// A source and its sink, with no delay either way.
struct Trail {
    now: Instant,
    source: Source,
    sink: Sink,
    /// How many copies of each probe arrive.
    copies: usize,
    /// Another source, whose probes arrive too.
    stray: Option<Source>,
    events: Vec<(Instant, Event)>,
    bdis: Vec<Instant>,
}

impl Trail {
    fn new(probe: Probe) -> Self {
        Self::with(SinkConfig::new(probe, Some(ttsi(1))))
    }

    fn with(config: SinkConfig) -> Self {
        let now = Instant::now();
        let (source, sink) = (Source::new(now, ttsi(1), config.probe), Sink::new(now, config));
        let mut trail =
            Self { now, source, sink, copies: 1, stray: None, events: vec![], bdis: vec![] };
        assert_eq!(trail.run(20 * config.probe.interval()), []);
        trail
    }

    fn leak(&mut self, probe: Probe) {
        self.stray = Some(Source::new(self.now + ms(1), ttsi(2), probe));
    }

    /// Returns the sink's events in words, each with its milliseconds from the start of this run.
    fn run(&mut self, time: Duration) -> Vec<(u128, String)> {
        let (start, end) = (self.now, self.now + time);
        loop {
            let now = self.now;
            let probes = self.source.poll_transmit(now).map(|pdu| vec![pdu; self.copies]);
            let stray = self.stray.as_mut().and_then(|stray| stray.poll_transmit(now));
            for pdu in probes.into_iter().flatten().chain(stray) {
                self.sink.handle_pdu(now, &Pdu::decode(&pdu.encode()).unwrap());
            }
            self.sink.handle_timeout(now);
            if let Some(bdi) = self.sink.poll_indication(now) {
                self.source.handle_bdi(now, bdi);
                self.bdis.push(now);
            }
            self.source.handle_timeout(now);
            self.events.extend(std::iter::from_fn(|| self.sink.poll_event()).map(|e| (now, e)));
            if now == end {
                break;
            }
            let stray = self.stray.as_ref().map(Source::poll_timeout);
            let timers = [Some(self.source.poll_timeout()), self.sink.poll_timeout(), stray];
            self.now = timers.into_iter().flatten().fold(end, Instant::min);
            assert!(self.now > now);
        }
        let word = |event| match event {
            Event::Raised(fault) => fault.defect.to_string(),
            Event::Cleared(_) => "clear".into(),
            other => format!("{other:?}"),
        };
        self.events.drain(..).map(|(at, event)| ((at - start).as_millis(), word(event))).collect()
    }

    #[track_caller]
    fn expect(&mut self, milliseconds: u64, events: &[(u128, &str)]) {
        let seen = self.run(ms(milliseconds));
        assert_eq!(seen.iter().map(|(at, word)| (*at, word.as_str())).collect::<Vec<_>>(), events);
    }
}

#[test]
fn each_payload_matches_its_fixed_bytes() {
    let source = "00000000000000000000ffff0aff000100000007";
    let indication = |ttsi| Indication { defect: Defect::LOCV, ttsi, location: 64512 };
    let filter = Filter::ldp("10.255.0.3/32".parse().unwrap());
    for (pdu, text, bip16) in [
        (Probe::Cv.pdu(ttsi(7)), format!("01000000{source}"), "f406"),
        (FFD.pdu(ttsi(7)), format!("07000000{source}01"), "f306"),
        (Pdu::Bdi(indication(Some(ttsi(7)))), format!("03000201{source}0000fc00"), "0807"),
        (Pdu::Fdi(indication(None)), format!("02000201{:040}0000fc00", 0), "fc01"),
        (Pdu::FecCv { ttsi: ttsi(7), filter }, format!("08000000{source}{filter}"), "dd27"),
    ] {
        let text = format!("{text:0<84}{bip16}");
        assert_eq!(hex::encode(pdu.encode()), text);
        assert_eq!(Pdu::decode(&hex::decode(text + "0000").unwrap()), Ok(pdu));
    }
}

#[test]
fn a_damaged_short_or_unknown_payload_is_discarded() {
    let good = FFD.pdu(ttsi(7)).encode();
    for bit in 0..8 * Pdu::LEN {
        let mut damaged = good;
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(Pdu::decode(&damaged), Err(Discard::Bip16));
    }
    assert_eq!(Pdu::decode(&good[..43]), Err(Discard::Truncated));
    let mut unknown = good;
    (unknown[0], unknown[42]) = (good[0] ^ 0x10, good[42] ^ 0x10);
    assert_eq!(Pdu::decode(&unknown), Err(Discard::UnknownType(0x17)));
}

#[test]
fn loss_is_found_after_three_intervals_and_clears_with_two_probes_at_every_rate() {
    let rates = [10, 20, 50, 100, 200, 500].map(|t| Frequency::from_interval(ms(t)).unwrap());
    for probe in rates.map(Probe::Ffd).into_iter().chain([Probe::Cv]) {
        let interval = probe.interval().as_millis();
        let mut trail = Trail::new(probe);
        trail.copies = 0;
        trail.expect(5 * interval as u64, &[(3 * interval, "dLOCV")]);
        assert!(!trail.sink.suppresses());
        trail.copies = 1;
        trail.expect(5 * interval as u64, &[(2 * interval, "clear")]);
    }
}

#[test]
fn a_swap_is_a_mismatch_once_the_expected_probes_have_left_the_window() {
    let mut trail = Trail::new(FFD);
    trail.copies = 0;
    trail.leak(FFD);
    trail.expect(100, &[(1, "dTTSI_Mismerge"), (30, "dTTSI_Mismatch")]);
    assert_eq!((trail.sink.fault().unwrap().stray, trail.sink.suppresses()), (Some(ttsi(2)), true));
    (trail.copies, trail.stray) = (1, None);
    trail.expect(100, &[(21, "clear")]);
    assert!(!trail.sink.suppresses());
}

#[test]
fn a_leak_is_a_mismerge_which_outranks_excess_and_may_be_left_unsuppressed() {
    for suppress in [true, false] {
        let mut config = SinkConfig::new(FFD, Some(ttsi(1)));
        config.suppress_mismerge = suppress;
        let mut trail = Trail::with(config);
        trail.leak(FFD);
        trail.copies = 2;
        trail.expect(100, &[(1, "dTTSI_Mismerge")]);
        assert_eq!(trail.sink.suppresses(), suppress);
        trail.stray = None;
        trail.expect(100, &[(21, "dExcess")]);
        trail.copies = 1;
        trail.expect(100, &[(20, "clear")]);
    }
}

#[test]
fn a_slow_stray_does_not_make_a_fast_sink_flap() {
    let mut trail = Trail::new(FFD);
    trail.leak(Probe::Cv);
    trail.expect(5000, &[(1, "dTTSI_Mismerge")]);
}

#[test]
fn an_fdi_takes_the_place_of_loss_but_alone_raises_nothing() {
    for (sent, shown) in [(0x0101, "dServer"), (0x0102, "dPeerME"), (0x0777, "dUnknown")] {
        let mut trail = Trail::new(FFD);
        let fdi = Pdu::Fdi(Indication { defect: Defect(sent), ttsi: None, location: 7 });
        trail.sink.handle_pdu(trail.now, &fdi);
        trail.expect(100, &[]);
        trail.copies = 0;
        trail.expect(100, &[(30, shown)]);
        assert_eq!(trail.source.fault().unwrap().reported_from, Some(7));
        trail.expect(3000, &[(2800, "dLOCV")]);
    }
}

#[test]
fn a_failure_of_the_layer_below_is_a_defect_at_once() {
    let mut trail = Trail::new(Probe::Cv);
    trail.copies = 0;
    trail.sink.set_external(Some(Defect::SERVER));
    trail.expect(5000, &[(0, "dServer")]);
    trail.copies = 1;
    trail.sink.set_external(None);
    trail.expect(5000, &[(0, "dLOCV"), (2000, "clear")]);
}

#[test]
fn a_sink_that_starts_before_its_source_is_silent_until_armed() {
    let mut config = SinkConfig::new(FFD, Some(ttsi(1)));
    config.armed = false;
    let mut trail = Trail::with(config);
    trail.copies = 0;
    trail.expect(60_000, &[]);
    config.armed = true;
    trail.sink.reconfigure(trail.now, config);
    trail.expect(100, &[(30, "dLOCV")]);
}

#[test]
fn a_stall_of_both_ends_is_neither_loss_nor_excess() {
    let mut trail = Trail::new(FFD);
    for stall in 1..200 {
        trail.now += ms(stall);
        trail.sink.handle_stall(trail.now, ms(stall));
        trail.sink.handle_timeout(trail.now);
        trail.expect(100, &[]);
    }
}

#[test]
fn a_probe_that_is_held_up_on_its_way_out_is_no_excess() {
    for delay in 1..20 {
        let mut trail = Trail::new(FFD);
        let taken = trail.source.poll_timeout();
        let pdu = trail.source.poll_transmit(taken).unwrap();
        trail.now = taken + ms(delay);
        trail.sink.handle_pdu(trail.now, &pdu);
        trail.source.handle_departure(taken, trail.now);
        trail.expect(100, &[]);
    }
}

#[test]
fn probes_that_queued_during_a_stall_are_no_excess_but_copies_afterwards_are() {
    let mut trail = Trail::new(FFD);
    trail.now += ms(80);
    trail.sink.handle_stall(trail.now, ms(80));
    for _ in 0..7 {
        trail.sink.handle_pdu(trail.now, &FFD.pdu(ttsi(1)));
    }
    trail.expect(100, &[]);
    trail.copies = 2;
    trail.expect(100, &[(20, "dExcess")]);
}

#[test]
fn the_source_follows_the_far_end_through_bdi() {
    let mut trail = Trail::new(FFD);
    let start = trail.now;
    trail.copies = 0;
    trail.run(ms(2500));
    let times: Vec<_> = trail.bdis.iter().map(|&at| (at - start).as_millis()).collect();
    assert_eq!(times, [30, 40, 50, 1050, 2050]);
    trail.copies = 1;
    trail.run(ms(2549));
    assert_eq!(trail.source.fault().unwrap().defect, Defect::LOCV);
    trail.run(ms(1));
    assert_eq!(trail.source.fault(), None);
}

#[test]
fn ten_seconds_decide_availability_at_both_ends_and_are_dated_back() {
    let mut trail = Trail::new(Probe::Cv);
    trail.copies = 0;
    trail.expect(10_000, &[(3000, "dLOCV")]);
    trail.copies = 1;
    trail.expect(20_000, &[(2000, "clear")]);
    trail.copies = 0;
    trail.expect(30_000, &[(3000, "dLOCV"), (13_000, "Unavailable")]);
    assert!(!trail.source.availability().is_available());
    trail.copies = 1;
    trail.expect(30_000, &[(2000, "clear"), (11_000, "Available")]);
    for availability in [trail.sink.availability(), trail.source.availability()] {
        assert!(availability.is_available());
        assert_eq!(availability.unavailable_time(trail.now), ms(28_000));
    }
}

#[test]
fn each_processing_level_finds_what_it_should_and_no_more() {
    let fec_cv = Probe::FecCv { interval: ms(1000), filter: Filter::EMPTY };
    // Loss, a stray source, a stray type of probe, unavailability.
    for (level, finds) in [
        (Level::Off, [false, false, false, false]),
        (Level::Arrival, [true, false, true, false]),
        (Level::Misbranching, [false, true, true, false]),
        (Level::Defects, [true, true, true, false]),
        (Level::Availability, [true, true, true, true]),
    ] {
        let after = |copies, stray: Option<Probe>| {
            let mut config = SinkConfig::new(Probe::Cv, Some(ttsi(1)));
            config.level = level;
            let mut trail = Trail::with(config);
            trail.copies = copies;
            stray.into_iter().for_each(|stray| trail.leak(stray));
            trail.run(ms(20_000));
            (trail.sink.fault().is_some(), !trail.sink.availability().is_available())
        };
        let (loss, unavailable) = after(0, None);
        let found = [loss, after(0, Some(Probe::Cv)).0, after(1, Some(fec_cv)).0, unavailable];
        assert_eq!(found, finds, "{level:?}");
    }
}

#[test]
fn a_flood_of_changing_bdis_raises_one_alarm_a_second() {
    let start = Instant::now();
    let mut source = Source::new(start, ttsi(1), FFD);
    for n in 0..2500 {
        let bdi = Indication { defect: Defect(n), ttsi: None, location: n.into() };
        source.handle_bdi(start + ms(n.into()), bdi);
    }
    assert_eq!(std::iter::from_fn(|| source.poll_event()).count(), 3);
}
