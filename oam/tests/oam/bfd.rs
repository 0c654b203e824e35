use std::time::{Duration, Instant};

use switchback_oam::Discard;
use switchback_oam::bfd::*;

use crate::ms;

const FAST: Duration = Duration::from_micros(3300);

/// Two sessions on a wire with no delay.
struct Pair {
    now: Instant,
    ends: [Session; 2],
    /// Whether each end's packets are lost.
    muted: [bool; 2],
    lose_finals: bool,
    sent: [Vec<(Instant, Vec<u8>)>; 2],
    discards: Vec<Discard>,
}

impl Pair {
    fn new(a: Config, b: Config) -> Self {
        let now = Instant::now();
        let ends = [Session::new(now, a, 1), Session::new(now, b, 2)];
        let mut pair = Self {
            now,
            ends,
            muted: [false; 2],
            lose_finals: false,
            sent: Default::default(),
            discards: Vec::new(),
        };
        pair.run(ms(100));
        pair
    }

    fn up(config: Config) -> Self {
        let pair = Self::new(config.clone(), config);
        assert_eq!(pair.verdicts(), [Verdict::Alive; 2]);
        pair
    }

    fn run(&mut self, time: Duration) {
        let end = self.now + time;
        loop {
            self.ends.iter_mut().for_each(|end| end.handle_timeout(self.now));
            while self.deliver(0) | self.deliver(1) {}
            if self.now == end {
                return;
            }
            self.now = self.ends.iter().filter_map(Session::poll_timeout).fold(end, Instant::min);
        }
    }

    fn deliver(&mut self, from: usize) -> bool {
        let Some(data) = self.ends[from].poll_transmit(self.now) else { return false };
        if !(self.muted[from] || self.lose_finals && Packet::decode(&data).unwrap().is_final) {
            self.discards.extend(self.ends[1 - from].handle_datagram(self.now, TTL, &data).err());
        }
        self.sent[from].push((self.now, data));
        true
    }

    fn verdicts(&self) -> [Verdict; 2] {
        self.ends.each_ref().map(Session::verdict)
    }

    fn downs(&self) -> [u64; 2] {
        self.ends.each_ref().map(|end| end.status().downs)
    }

    fn last_from(&self, end: usize) -> (Instant, Vec<u8>) {
        self.sent[end].last().unwrap().clone()
    }
}

fn signed(auth_type: AuthType, keys: &[(u8, &str)]) -> Config {
    let keys = keys.iter().map(|&(id, secret)| Key { id, secret: secret.into() }).collect();
    let mut config = Config::new(ms(10), 3);
    config.authentication = Some(Authentication::new(auth_type, keys).unwrap());
    config
}

#[test]
fn a_packet_matches_its_fixed_bytes() {
    let bytes = hex::decode("21e00318000000010000000200000ce4000f424000000000").unwrap();
    let packet = Packet::decode(&bytes).unwrap();
    assert_eq!((packet.state, packet.diagnostic), (State::Up, Diagnostic::DETECTION_TIME_EXPIRED));
    assert_eq!((packet.poll, packet.is_final, packet.multiplier), (true, false, 3));
    assert_eq!((packet.my_discriminator, packet.your_discriminator), (1, 2));
    assert_eq!((packet.desired_min_tx, packet.required_min_rx), (FAST, ms(1000)));
    assert_eq!(packet.encode(), bytes);
}

#[test]
fn each_bad_packet_is_discarded_with_its_reason() {
    let mut pair = Pair::up(Config::new(FAST, 3));
    let (now, good) = pair.last_from(1);
    let cases: [(usize, &[u8], Discard); 8] = [
        (0, &[0x40], Discard::Version(2)),
        (3, &[23], Discard::Malformed("length")),
        (3, &[25], Discard::Truncated),
        (2, &[0], Discard::Malformed("detect multiplier")),
        (1, &[0xC1], Discard::Malformed("multipoint bit")),
        (4, &[0; 4], Discard::Malformed("my discriminator")),
        (8, &[0; 4], Discard::Malformed("your discriminator")),
        (8, &[9; 4], Discard::NoSession),
    ];
    for (at, patch, reason) in cases {
        let mut bad = good.clone();
        bad[at..at + patch.len()].copy_from_slice(patch);
        assert_eq!(pair.ends[0].handle_datagram(now, TTL, &bad), Err(reason));
    }
    assert_eq!(pair.ends[0].handle_datagram(now, 254, &good), Err(Discard::Ttl(254)));
    assert_eq!(pair.verdicts(), [Verdict::Alive; 2]);
}

#[test]
fn silence_is_a_failure_after_exactly_the_detection_time_and_the_peer_is_told() {
    let mut pair = Pair::up(Config::new(FAST, 3));
    let (last, _) = pair.last_from(1);
    pair.muted[1] = true;
    pair.run(ms(50));
    let [a, b] = pair.ends.each_ref().map(Session::status);
    assert_eq!((a.since - last, a.diagnostic), (3 * FAST, Diagnostic::DETECTION_TIME_EXPIRED));
    assert_eq!((b.downs, b.diagnostic), (1, Diagnostic::NEIGHBOR_DOWN));
    assert_eq!((a.transmit_interval, pair.verdicts()), (ms(1000), [Verdict::Failed; 2]));
    pair.muted[1] = false;
    pair.run(ms(1000));
    assert_eq!((pair.verdicts(), pair.downs()), ([Verdict::Alive; 2], [1, 1]));
}

#[test]
fn packets_are_jittered_within_the_allowed_range() {
    for (multiplier, most) in [(3, 10_000), (1, 9_000)] {
        let mut pair = Pair::up(Config::new(ms(10), multiplier));
        pair.sent[0].clear();
        pair.run(ms(5000));
        let gaps = || pair.sent[0].windows(2).map(|w| (w[1].0 - w[0].0).as_micros());
        assert!((7499..7600).contains(&gaps().min().unwrap()));
        assert!((most - 100..=most).contains(&gaps().max().unwrap()));
    }
}

#[test]
fn a_stall_is_not_counted_as_silence_but_what_follows_it_is() {
    let mut pair = Pair::up(Config::new(FAST, 3));
    pair.muted = [true; 2];
    pair.now += ms(80);
    pair.ends[0].handle_stall(pair.now, ms(80));
    pair.run(ms(1));
    assert_eq!(pair.verdicts(), [Verdict::Alive, Verdict::Failed]);
    pair.run(3 * FAST);
    assert_eq!(pair.verdicts(), [Verdict::Failed; 2]);
}

#[test]
fn timers_are_raised_and_lowered_on_a_session_that_stays_up() {
    let mut pair = Pair::up(Config::new(FAST, 3));
    for interval in [ms(300), FAST, ms(50), ms(10)] {
        // Two changes at once: the second has to wait for the first one's Poll Sequence.
        pair.ends[0].reconfigure(pair.now, Config::new(2 * interval, 3));
        pair.ends[0].reconfigure(pair.now, Config::new(interval, 3));
        pair.run(ms(2000));
        for status in pair.ends.each_ref().map(Session::status) {
            assert_eq!(status.transmit_interval, interval);
            assert_eq!((status.detection_time, status.downs), (Some(3 * interval), 0));
        }
    }
}

#[test]
fn an_unanswered_poll_keeps_the_safer_timers() {
    let mut pair = Pair::up(Config::new(ms(50), 3));
    let mut config = Config::new(ms(500), 3);
    config.receive_interval = ms(10);
    pair.ends[1].reconfigure(pair.now, Config::new(ms(10), 3));
    pair.run(ms(200));
    pair.lose_finals = true;
    pair.ends[0].reconfigure(pair.now, config);
    pair.run(ms(5000));
    let timers = |end: &Session| (end.status().transmit_interval, end.status().detection_time);
    assert_eq!(timers(&pair.ends[0]), (ms(50), Some(ms(150))));
    pair.lose_finals = false;
    pair.run(ms(100));
    assert_eq!((timers(&pair.ends[0]), pair.downs()), ((ms(500), Some(ms(30))), [0, 0]));
}

#[test]
fn a_peer_in_demand_mode_gets_no_periodic_packets() {
    let mut pair = Pair::up(Config::new(ms(10), 3));
    let packet = Packet { demand: true, ..Packet::decode(&pair.last_from(1).1).unwrap() };
    pair.ends[0].handle_datagram(pair.now, TTL, &packet.encode()).unwrap();
    assert_eq!(pair.ends[0].poll_transmit(pair.now + ms(20)), None);
}

#[test]
fn a_peer_in_demand_mode_is_polled_with_a_new_multiplier() {
    let mut pair = Pair::up(Config::new(ms(10), 3));
    let packet = Packet { demand: true, ..Packet::decode(&pair.last_from(1).1).unwrap() };
    pair.ends[0].handle_datagram(pair.now, TTL, &packet.encode()).unwrap();
    pair.ends[0].reconfigure(pair.now, Config::new(ms(10), 5));
    let sent = Packet::decode(&pair.ends[0].poll_transmit(pair.now).unwrap()).unwrap();
    assert_eq!((sent.poll, sent.multiplier), (true, 5));
}

#[test]
fn administrative_down_is_no_failure_at_either_end() {
    let mut config = Config::new(FAST, 3);
    let mut pair = Pair::up(config.clone());
    config.admin_down = true;
    pair.ends[0].reconfigure(pair.now, config);
    pair.run(ms(10_000));
    assert_eq!(pair.ends.each_ref().map(|end| end.status().state), [State::AdminDown, State::Down]);
    assert_eq!((pair.verdicts(), pair.downs()), ([Verdict::Unknown; 2], [0, 0]));
    pair.ends[0].reconfigure(pair.now, Config::new(FAST, 3));
    pair.run(ms(10));
    assert_eq!(pair.verdicts(), [Verdict::Alive; 2]);
}

#[test]
fn a_flapping_session_waits_longer_each_time_and_is_forgiven() {
    let mut config = Config::new(FAST, 3);
    config.damping = Some(Damping { hold: ms(1000), max_hold: ms(3000) });
    let mut pair = Pair::up(config);
    for (calm, hold) in [(0, 0), (0, 1000), (0, 2000), (0, 3000), (2900, 3000), (3000, 0)] {
        pair.run(ms(calm));
        pair.ends[0].handle_path_down(pair.now);
        pair.run(Duration::ZERO);
        assert_eq!(pair.ends[0].status().state, State::Up);
        if hold > 0 {
            pair.run(ms(hold - 1));
            assert_eq!(pair.ends[0].verdict(), Verdict::Failed);
            pair.run(ms(1));
        }
        assert_eq!(pair.ends[0].verdict(), Verdict::Alive);
    }
}

#[test]
fn every_method_accepts_the_right_key_and_no_other() {
    for auth_type in (1..=5).map(AuthType) {
        let config = signed(auth_type, &[(1, "secret")]);
        Pair::up(config.clone());
        for (other, reason) in [
            (signed(auth_type, &[(1, "secreT")]), Discard::AuthFailed),
            (signed(auth_type, &[(1, "secret too")]), Discard::AuthFailed),
            (signed(auth_type, &[(2, "secret")]), Discard::AuthKeyId(1)),
            (signed(AuthType(auth_type.0 % 5 + 1), &[(1, "secret")]), Discard::AuthType),
            (Config::new(ms(10), 3), Discard::AuthType),
        ] {
            let pair = Pair::new(config.clone(), other);
            assert_eq!((pair.verdicts(), pair.discards[0]), ([Verdict::Unknown; 2], reason));
        }
    }
}

#[test]
fn a_replayed_packet_is_refused_but_a_restarted_peer_is_not() {
    let config = signed(AuthType::METICULOUS_SHA1, &[(1, "secret")]);
    let mut pair = Pair::up(config.clone());
    let (_, last) = pair.last_from(1);
    let replayed = pair.ends[0].handle_datagram(pair.now, TTL, &last);
    assert!(matches!(replayed, Err(Discard::AuthSequence(_))));
    pair.ends[1] = Session::new(pair.now, config, 3);
    pair.run(ms(2000));
    assert_eq!(pair.verdicts(), [Verdict::Alive; 2]);
}

#[test]
fn a_key_is_replaced_on_a_session_that_stays_up() {
    let (old, new) = ((1, "old"), (2, "new"));
    let mut pair = Pair::up(signed(AuthType::SHA1, &[old]));
    for keys in [&[old, new][..], &[new, old], &[new]] {
        for end in 0..2 {
            pair.ends[end].reconfigure(pair.now, signed(AuthType::SHA1, keys));
            pair.run(ms(100));
        }
    }
    assert_eq!((pair.downs(), pair.discards), ([0, 0], vec![]));
}

/// The digests were computed with Python's hashlib.
#[test]
fn digests_match_values_computed_elsewhere() {
    for (auth_type, packet) in [
        (
            AuthType::MD5,
            "204403300000000100000000000f4240000f424000000000021801000000000937e01d3ec251bcc870415b1c4c1b7ef6",
        ),
        (
            AuthType::METICULOUS_SHA1,
            "204403340000000100000000000f4240000f424000000000051c0100000000095f108c355d823ff17a9ed2bd86446133e11389f7",
        ),
    ] {
        let now = Instant::now();
        let mut session = Session::new(now, signed(auth_type, &[(1, "secret")]), 1);
        assert_eq!(session.handle_datagram(now, TTL, &hex::decode(packet).unwrap()), Ok(()));
    }
}

#[test]
fn a_secret_longer_than_its_method_allows_is_refused() {
    for (method, most) in [(AuthType::SIMPLE, 16), (AuthType::MD5, 16), (AuthType::SHA1, 20)] {
        let of = |length| Authentication::new(method, vec![Key { id: 1, secret: vec![7; length] }]);
        assert!(of(most).is_ok());
        let expected = format!("expected 1 to {most} octets in the secret of key 1");
        assert_eq!(of(most + 1).unwrap_err().to_string(), expected);
    }
}
