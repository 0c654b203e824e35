use std::net::Ipv4Addr;
use std::time::Instant;

use ipnetwork::IpNetwork;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use switchback_oam::y1711::{Defect, Event, Indication, Pdu, Probe, Sink, SinkConfig};
use switchback_oam::y1713::*;

use crate::ms;
use crate::y1711::ttsi;

const HEAD: Ipv4Addr = Ipv4Addr::new(10, 255, 0, 1);

fn fec(host: u8) -> Filter {
    Filter::ldp(IpNetwork::new([10, 255, 0, host].into(), 32).unwrap())
}

fn expecting(filter: Filter) -> SinkConfig {
    SinkConfig::new(Probe::FecCv { interval: ms(1000), filter }, None)
}

#[test]
fn the_reference_values_come_out() {
    assert_eq!(crc32(b"123456789"), 0x67EA_187C);
    let (three, four) = (Offsets::Three, Offsets::Four);
    let rows: [(_, _, _, &[u8], _); 4] = [
        ("020001200aff0003", 0x68d6d758, three, &[93, 5, 56], "20000000000000010000002000000000"),
        ("02000118c00002", 0x00ee7071, three, &[14, 108, 113], "00400000000000000000000000100200"),
        ("00070aff0001", 0xc744e024, four, &[7, 68, 32, 36], "80000000110000001000000000000000"),
        ("0002", 0x5950a9ad, four, &[89, 80, 105, 109], "00000000000000000000010200220000"),
    ];
    let [host, network, session, lsp] = rows.map(|(bytes, crc, count, offsets, text)| {
        let bytes = hex::decode(bytes).unwrap();
        let filter = Filter::entry(&bytes, count);
        assert_eq!((crc32(&bytes), count.of(crc).as_slice()), (crc, offsets));
        assert_eq!([filter.to_string(), hex::encode(filter.octets())], [text; 2]);
        filter
    });
    assert_eq!([fec(3), Filter::ldp("192.0.2.0/24".parse().unwrap())], [host, network]);
    assert_eq!(Filter::rsvp_te(7, HEAD, Ipv4Addr::LOCALHOST, 2), session | lsp);
    assert_eq!(Filter::rsvp_te(7, Ipv4Addr::UNSPECIFIED, HEAD, 2), session | lsp);
    assert_eq!(Offsets::Two.of(0x68d6d758), [62, 15]);
    assert_eq!(Offsets::Five.of(0x68d6d758), [52, 53, 90, 117, 24]);
}

#[test]
fn cr_ldp_and_vpn_entries_are_laid_out_as_on_the_wire() {
    let entry = |text, offsets| Filter::entry(&hex::decode(text).unwrap(), offsets);
    assert_eq!(
        Filter::cr_ldp(HEAD, 9, &["10.255.0.3/32".parse().unwrap()]),
        entry("08210008000000090aff0001", Offsets::Three) | entry("04", Offsets::Three) | fec(3)
    );
    let vpn = |route| Filter::bgp_vpn(HEAD, [0, 0, 0xFC, 0, 0, 0, 0, 1], route);
    assert_eq!(vpn(None), entry("00000000000000000aff00010000fc0000000001", Offsets::Five));
    assert_eq!(
        vpn("192.0.2.0/24".parse().ok()),
        entry("00000000000000000aff00010000fc000000000118c00002", Offsets::Five)
    );
}

/// One stray FEC against an egress with 1 to 16. `--nocapture` prints the table.
#[test]
fn the_detection_rate_is_that_of_an_ideal_hash_and_over_99_percent_up_to_ten_fecs() {
    const EGRESSES: usize = 2000;
    const STRAYS: usize = 200;
    let mut rng = SmallRng::seed_from_u64(1713);
    let mut draw = || {
        let address = Ipv4Addr::from_bits(rng.random());
        Filter::ldp(IpNetwork::new(address.into(), rng.random_range(24..=32)).unwrap())
    };
    let mut missed = [0; 16];
    for _ in 0..EGRESSES {
        let strays: Vec<_> = (0..STRAYS).map(|_| draw()).collect();
        let mut egress = Filter::EMPTY;
        for missed in &mut missed {
            egress = egress | draw();
            *missed += strays.iter().filter(|stray| stray.passes(Test::Subset, egress)).count();
        }
    }
    // The chance that an ideal hash has set so many of the 128 bits.
    let mut bits_set = [0.0; 129];
    bits_set[0] = 1.0;
    println!("| FECs | caught | ideal hash |\n|---|---|---|");
    for (fecs, missed) in (1..).zip(missed) {
        for _offset in 0..3 {
            bits_set = std::array::from_fn(|n| {
                let one_more = n.checked_sub(1).map_or(0.0, |m| bits_set[m] * (128 - m) as f64);
                (bits_set[n] * n as f64 + one_more) / 128.0
            });
        }
        let ideal: f64 = (0..).zip(bits_set).map(|(n, p)| p * (f64::from(n) / 128.0).powi(3)).sum();
        let trials = (EGRESSES * STRAYS) as f64;
        let rate = missed as f64 / trials;
        println!("| {fecs} | {:.3}% | {:.3}% |", 100.0 * (1.0 - rate), 100.0 * (1.0 - ideal));
        assert!((rate - ideal).abs() < 4.0 * (ideal / trials).sqrt(), "{fecs} FECs");
        assert_eq!(rate < 0.01, fecs <= Filter::MAX_LDP_ENTRIES, "{fecs} FECs");
    }
}

#[test]
fn make_before_break_accepts_either_lsp_and_afterwards_only_the_new_one() {
    let [old, new] = [1, 2].map(|lsp_id| Filter::rsvp_te(7, HEAD, HEAD, lsp_id));
    let start = Instant::now();
    let mut sink = Sink::new(start, expecting(old));
    let accepts = |sink: &mut Sink, seconds: u64| {
        let pdus = [old, new, old | new].map(|filter| Pdu::FecCv { ttsi: ttsi(1), filter });
        pdus.map(|pdu| sink.handle_pdu(start + ms(1000 * seconds), &pdu))
    };
    assert_eq!(accepts(&mut sink, 0), [true, false, false]);
    let mut both = expecting(old | new);
    both.test = Test::Subset;
    sink.reconfigure(start, both);
    assert_eq!(accepts(&mut sink, 100), [true; 3]);
    sink.reconfigure(start + ms(100_000), expecting(new));
    assert_eq!(accepts(&mut sink, 105), [true; 3]);
    assert_eq!(accepts(&mut sink, 106), [false, true, false]);
}

/// An egress for FECs 1 and 2, which holds alarms back for five seconds.
struct Bench {
    now: Instant,
    egress: Egress,
    explained: bool,
}

impl Bench {
    fn new() -> Self {
        let now = Instant::now();
        Self {
            now,
            egress: Egress::new(now, expecting(fec(1) | fec(2)), ms(5000)),
            explained: false,
        }
    }

    fn fdi(&mut self, defect: Defect) {
        self.egress.handle_pdu(self.now, &Pdu::Fdi(Indication { defect, ttsi: None, location: 7 }));
    }

    /// Each second, the source with each of these numbers sends the FEC with that number.
    fn run(&mut self, seconds: u32, sources: &[u8]) -> Vec<String> {
        let mut log = Vec::new();
        for second in 1..=seconds {
            self.now += ms(1000);
            for &n in sources {
                self.egress
                    .handle_pdu(self.now, &Pdu::FecCv { ttsi: ttsi(n.into()), filter: fec(n) });
            }
            self.egress.handle_timeout(self.now, |_| self.explained);
            self.egress.poll_indication(self.now);
            assert!(self.egress.poll_timeout().is_none_or(|next| next > self.now));
            while let Some(EgressEvent { ingress, event }) = self.egress.poll_event() {
                let whose = ingress.map_or(0, |ttsi| ttsi.lsp);
                log.push(match event {
                    Event::Raised(fault) => format!("{second}s #{whose} {}", fault.defect),
                    Event::Cleared(_) => format!("{second}s #{whose} clear"),
                    other => format!("{second}s #{whose} {other:?}"),
                });
            }
        }
        log
    }
}

#[test]
fn a_stray_filter_is_a_mismerge_among_good_ones_and_a_mismatch_alone() {
    let mut bench = Bench::new();
    assert!(bench.run(60, &[]).is_empty() && bench.run(10, &[1, 2]).is_empty());
    assert_eq!(bench.run(5, &[1, 2, 9]), ["1s #0 dFECfilter_Mismerge"]);
    assert_eq!(bench.egress.whole().fault().unwrap().stray, Some(ttsi(9)));
    assert_eq!(bench.run(4, &[9]), ["3s #0 dFECfilter_Mismatch"]);
    assert!(bench.egress.whole().suppresses());
    assert_eq!(bench.run(10, &[1, 2]), ["3s #0 clear"]);
}

#[test]
fn a_cv_where_fec_cv_is_expected_is_a_mismatch() {
    let mut bench = Bench::new();
    bench.egress.handle_pdu(bench.now, &Probe::Cv.pdu(ttsi(1)));
    assert_eq!(bench.egress.poll_indication(bench.now).unwrap().defect, Defect::FILTER_MISMATCH);
}

#[test]
fn a_withdrawn_fec_is_tolerated_for_a_while_and_not_missed() {
    for (lingers, expected) in [(5, &[][..]), (6, &["6s #0 dFECfilter_Mismerge"])] {
        let mut bench = Bench::new();
        bench.run(5, &[1, 2]);
        bench.egress.reconfigure(bench.now, expecting(fec(1)), ms(5000));
        assert_eq!(bench.run(lingers, &[1, 2]), expected);
        assert!(bench.run(60, &[1]).iter().all(|line| line.ends_with("#0 clear")));
    }
    let mut bench = Bench::new();
    bench.egress.reconfigure(bench.now, expecting(fec(1)), ms(5000));
    assert_eq!(bench.run(1, &[1, 9]), ["1s #0 dFECfilter_Mismerge"]);
}

#[test]
fn each_ingress_has_its_own_availability_and_a_short_silence_raises_no_alarm() {
    let mut bench = Bench::new();
    bench.run(5, &[1, 2]);
    assert!(bench.run(5, &[1]).is_empty() && bench.run(20, &[1, 2]).is_empty());
    assert_eq!(bench.run(20, &[1]), ["8s #2 dLOCV", "13s #2 Unavailable"]);
    assert_eq!(bench.run(20, &[1, 2]), ["2s #2 clear", "11s #2 Available"]);
    let lost = |(sink, _): (&Sink, bool)| sink.availability().unavailable_time(bench.now);
    assert_eq!(bench.egress.ingresses().map(lost).collect::<Vec<_>>(), [ms(0), ms(18_000)]);
}

#[test]
fn a_silence_that_the_igp_explains_raises_no_alarm_until_it_no_longer_does() {
    let mut bench = Bench::new();
    bench.run(5, &[1, 2]);
    bench.explained = true;
    assert!(bench.run(60, &[1]).is_empty());
    assert_eq!(bench.egress.ingresses().map(|(_, held)| held).collect::<Vec<_>>(), [false, true]);
    bench.explained = false;
    assert_eq!(bench.run(20, &[1]), ["8s #2 dLOCV", "8s #2 Unavailable"]);
}

#[test]
fn an_alarm_clears_though_a_change_of_its_defect_is_being_held_back() {
    for is_withdrawn in [false, true] {
        let mut bench = Bench::new();
        bench.run(5, &[2]);
        assert_eq!(bench.run(8, &[]), ["8s #2 dLOCV"]);
        bench.fdi(Defect::SERVER);
        if is_withdrawn {
            bench.egress.reconfigure(bench.now, expecting(fec(1)), ms(5000));
            assert_eq!(bench.run(20, &[]), ["1s #2 clear"]);
        } else {
            assert_eq!(bench.run(20, &[2]), ["2s #2 clear"]);
        }
    }
}

#[test]
fn changing_fdis_during_a_hold_leave_one_alarm_to_tell() {
    let mut bench = Bench::new();
    bench.run(5, &[2]);
    bench.run(3, &[]);
    (0..1000).for_each(|n| bench.fdi([Defect::SERVER, Defect::PEER_ME][n % 2]));
    assert_eq!(bench.run(6, &[]), ["5s #2 dLOCV"]);
}

#[test]
fn the_end_of_an_outage_that_was_never_told_is_not_told_either() {
    let mut bench = Bench::new();
    bench.run(5, &[2]);
    bench.explained = true;
    assert!(bench.run(60, &[]).is_empty());
    assert_eq!(bench.run(60, &[2]), [""; 0]);
    assert!(bench.egress.ingresses().all(|(sink, _)| sink.availability().is_available()));
}

#[test]
fn an_egress_follows_4096_streams_and_accepts_the_probes_of_more() {
    let now = Instant::now();
    let mut egress = Egress::new(now, expecting(fec(1)), ms(0));
    for lsp in 0..4100 {
        assert!(egress.handle_pdu(now, &Pdu::FecCv { ttsi: ttsi(lsp), filter: fec(1) }));
    }
    assert_eq!(egress.ingresses().count(), 4096);
}
