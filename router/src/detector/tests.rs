use switchback_oam::bfd::State;

use super::*;

const LINK: InterfaceId = InterfaceId(2);
const FAST: &str = r#"bfd = { interval = "3.3ms" }"#;

/// Two detectors on one link.
struct Pair {
    now: Instant,
    ends: [Detector; 2],
    interfaces: [Interface; 2],
    cut: bool,
}

fn config(bfd: &str) -> Result<Config, String> {
    let text = format!("router-id = '10.255.0.1'\n[[interface]]\nname = 'eth1'\n{bfd}");
    Config::parse(&text, &Topology::default()).map_err(|error| error.to_string())
}

impl Pair {
    fn new(ends: [(&str, &str); 2]) -> Self {
        let now = Instant::now();
        let interfaces = ends.map(|(address, _)| Interface {
            id: LINK,
            name: "eth1".into(),
            up: true,
            mtu: 1500,
            addresses: vec![address.parse().unwrap()],
        });
        let new = |end: usize| {
            Detector::new(now, &config(ends[end].1).unwrap(), &Topology::default(), end as u64)
        };
        let mut pair = Self { now, ends: [0, 1].map(new), interfaces, cut: false };
        pair.carrier(true);
        assert_eq!(pair.run(100), [(true, Cause::Carrier)]);
        pair
    }

    fn carrier(&mut self, up: bool) {
        for (end, interface) in self.ends.iter_mut().zip(&self.interfaces) {
            end.handle_interface(self.now, &Interface { up, ..interface.clone() });
        }
    }

    /// Runs for so many milliseconds, and returns the first end's verdicts.
    fn run(&mut self, milliseconds: u64) -> Vec<(bool, Cause)> {
        let until = self.now + Duration::from_millis(milliseconds);
        while self.now < until {
            for from in 0..2 {
                self.ends[from].handle_timeout(self.now);
                while let Some(sent) = self.ends[from].poll_transmit(self.now) {
                    assert_eq!(sent.destination, self.interfaces[1 - from].addresses[0].ip());
                    if !self.cut {
                        let to = &mut self.ends[1 - from];
                        to.handle_datagram(self.now, LINK, sent.source, 255, &sent.payload);
                    }
                }
            }
            let next =
                self.ends.iter().filter_map(Detector::poll_timeout).fold(until, Instant::min);
            self.now = self.now.max(next);
        }
        std::iter::from_fn(|| self.ends[0].poll_liveness()).map(|v| (v.up, v.cause)).collect()
    }

    fn row(&self) -> BfdRow {
        self.ends[0].rows(self.now).remove(0)
    }
}

#[test]
fn the_peer_is_found_from_the_subnet_the_configuration_or_its_first_packet() {
    for ends in [
        [("10.0.0.1/30", FAST), ("10.0.0.2/30", FAST)],
        [("10.0.0.0/31", FAST), ("10.0.0.1/31", FAST)],
        [("fd00::/127", FAST), ("fd00::1/127", FAST)],
        [("fd00::1/64", FAST), ("fd00::9/64", "bfd = { peer = 'fd00::1' }")],
    ] {
        assert_eq!(Pair::new(ends).row().state, State::Up, "{ends:?}");
    }
}

#[test]
fn a_failed_link_is_up_again_only_when_bfd_is() {
    let mut pair = Pair::new([("10.0.0.1/30", FAST), ("10.0.0.2/30", FAST)]);
    pair.cut = true;
    assert_eq!(pair.run(11), [(false, Cause::Bfd)]);
    pair.cut = false;
    assert_eq!(pair.run(1000), [(true, Cause::Bfd)]);
    pair.carrier(false);
    assert_eq!(pair.run(5000), [(false, Cause::Carrier)]);
    assert_eq!((pair.row().downs, pair.row().reason.as_deref()), (2, Some("no carrier")));
    pair.carrier(true);
    assert_eq!(pair.run(1), [(true, Cause::Bfd)]);
}

#[test]
fn a_link_whose_peer_runs_no_bfd_follows_its_carrier() {
    let mut pair = Pair::new([("10.0.0.1/30", FAST), ("10.0.0.2/30", "")]);
    assert_eq!(pair.run(10_000), []);
    pair.carrier(false);
    pair.carrier(true);
    assert_eq!(pair.run(1), [(false, Cause::Carrier), (true, Cause::Carrier)]);
    assert_eq!(pair.ends[1].discards().iter().next().unwrap().0, "no-session");
}

#[test]
fn removing_bfd_at_the_peer_fails_nothing() {
    let mut pair = Pair::new([("10.0.0.1/30", FAST), ("10.0.0.2/30", FAST)]);
    pair.ends[1].reconfigure(pair.now, &config("").unwrap(), &Topology::default());
    assert_eq!(pair.run(1000), []);
    assert_eq!(pair.row().reason.as_deref(), Some("shut down by the peer"));
    assert_eq!((pair.run(60_000), pair.row().downs), (vec![], 0));
    assert_eq!(pair.ends[1].poll_timeout(), None);
}

#[test]
fn a_wrong_key_is_named_as_the_reason() {
    let keyed =
        |key| format!("bfd.authentication = {{ type = 'sha1', keys = [{{ id = 1, {key} }}] }}");
    let row = |key| {
        Pair::new([("10.0.0.1/30", &keyed("secret = 'ab'")), ("10.0.0.2/30", &keyed(key))]).row()
    };
    assert_eq!(row("secret-hex = '6162'").state, State::Up);
    assert_eq!(row("secret = 'ac'").reason.unwrap(), "dropping packets: wrong password or digest");
    let error = config(&keyed("secret = 'longer than twenty octets'")).unwrap_err();
    assert!(error.contains("bfd.authentication.keys") && error.contains("1 to 20"), "{error}");
}

#[test]
fn a_refusal_tells_a_stopped_daemon_from_a_cut_unless_the_neighbour_has_spoken_since() {
    for (is_stale, absence) in [(false, Some(LINK)), (true, None)] {
        let mut pair = Pair::new([("10.0.0.1/30", FAST), ("10.0.0.2/30", FAST)]);
        pair.ends[0].handle_refusal(LINK);
        assert_eq!(pair.ends[0].poll_absence(), None);
        pair.run(if is_stale { 10 } else { 0 });
        pair.cut = true;
        assert_eq!(pair.run(100), [(false, Cause::Bfd)]);
        assert_eq!([(); 2].map(|()| pair.ends[0].poll_absence()), [absence, None]);
    }
}

#[test]
fn a_daemon_that_restarts_within_the_detection_time_was_absent_too() {
    let mut pair = Pair::new([("10.0.0.1/30", FAST), ("10.0.0.2/30", FAST)]);
    let mut new = Detector::new(pair.now, &config(FAST).unwrap(), &Topology::default(), 7);
    new.handle_interface(pair.now, &pair.interfaces[1]);
    let first = new.poll_transmit(pair.now).unwrap();
    pair.ends[0].handle_datagram(pair.now, LINK, first.source, 255, &first.payload);
    assert_eq!(pair.run(0), [(false, Cause::Bfd)]);
    assert_eq!(pair.ends[0].poll_absence(), Some(LINK));
}
