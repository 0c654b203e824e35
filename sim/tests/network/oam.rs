//! Y.1711, Y.1713 and LSP ping on tunnels.

use switchback_mpls::fib::{Action, Change, Entry, Key, Leg};
use switchback_mpls::{InterfaceId, Label, NextHop};
use switchback_router::EventKind::{self, Defect, DefectCleared};
use switchback_router::oam::{OamRow, Ping, PingError};
use switchback_sim::harness::{Cut, Harness};

use crate::net::{BFD, Net, PAPER, id, keys, ms, secs, tunnel};

const FFD: &str = "oam = { probe = 'ffd', interval = '10ms' }";
const FEC_CV: &str = "oam = { probe = 'fec-cv', interval = '100ms' }";

/// Tunnel 1 runs `A B C D` and tunnel 2 `A B C E`.
fn fork(oam: &str) -> Net {
    Net::new("AB BC CD CE", 1).up(&[('A', tunnel(1, 'D', oam) + &tunnel(2, 'E', oam))])
}

impl Net {
    /// The label that a tunnel has at a router, and its entry there.
    fn entry(&self, router: char, number: u8) -> (Key, Entry) {
        let mut lsps = self.at(router).speaker().lsps(None);
        let lsp = lsps.find(|lsp| lsp.name() == format!("t{number}")).unwrap();
        let key = Key::Label(lsp.in_label().unwrap());
        let mut entries = self.forwarder(id(router)).unwrap().entries();
        (key, entries.find(|&(other, ..)| other == key).unwrap().1.clone())
    }

    fn overwrite(&mut self, router: char, key: Key, entry: &Entry) {
        self.tamper(id(router), &Change::Install(key, entry.clone()));
    }

    fn oam(&self, router: char) -> OamRow {
        self.oam_rows(id(router)).remove(0)
    }

    fn defect(&self, router: char) -> String {
        self.oam(router).defect.map(|defect| defect.to_string()).unwrap_or_default()
    }

    #[track_caller]
    fn assert_no_alarm(&mut self) {
        for router in self.names() {
            let alarms = [Defect, EventKind::StrayProbe].map(|kind| self.events(router, kind));
            assert!(alarms.concat().is_empty(), "{}", self.diary());
        }
    }

    fn echo(&mut self, trace: bool) -> Vec<String> {
        let rows = self.ping(id('A'), &Ping::new("t1", trace)).unwrap();
        rows.into_iter()
            .map(|row| format!("{}{}", row.node.unwrap_or_default(), row.code.unwrap_or(0)))
            .collect()
    }
}

#[test]
fn a_black_hole_is_loss_at_the_tail_and_the_head_hears_of_it() {
    let mut net = fork(FFD);
    let (key, good) = net.entry('B', 1);
    let mut bad = good.clone();
    let Action::Forward(legs) = &mut bad.action else { panic!("{bad:?}") };
    legs[0].labels[0] = Label::MAX;
    net.overwrite('B', key, &bad);
    net.run(ms(31));
    assert_eq!([net.defect('D'), net.defect('E')], ["dLOCV", ""]);
    assert_eq!(net.events('A', Defect), ["dLOCV at the far end"]);
    assert!(
        net.events('C', EventKind::StrayProbe)[0]
            .ends_with("(A) arrive, and the label has no entry")
    );
    assert_eq!(net.echo(true), ["B8", "C11"]);
    net.run(secs(11));
    assert!(!net.oam('D').available);
    net.overwrite('B', key, &good);
    net.run(ms(31));
    assert_eq!(net.events('D', DefectCleared), ["dLOCV has cleared"]);
    net.run(secs(11));
    assert!(
        ['A', 'D']
            .iter()
            .flat_map(|&router| net.oam_rows(id(router)))
            .all(|row| row.available && row.state == "ok")
    );
}

#[test]
fn swapped_tunnels_are_a_mismatch_at_both_tails_and_deliver_nothing() {
    for (oam, interval, defect) in
        [(FFD, 10, "dTTSI_Mismatch"), (FEC_CV, 100, "dFECfilter_Mismatch")]
    {
        let mut net = fork(oam);
        let [(one, to_d), (two, to_e)] = [1, 2].map(|number| net.entry('B', number));
        net.overwrite('B', one, &to_e);
        net.overwrite('B', two, &to_d);
        assert_eq!(net.path('A', 1), "ABCE");
        net.run(ms(3 * interval + 1));
        assert_eq!([net.defect('D'), net.defect('E')], [defect; 2]);
        assert_eq!([net.path('A', 1), net.path('A', 2)], ["ABCE!", "ABCD!"]);
        let stray = net.oam('E').ttsi.unwrap();
        assert_eq!(
            net.events('D', Defect).last().unwrap(),
            &format!("{defect}: stray probes from {stray} (A); traffic is suppressed")
        );
        assert_eq!(net.echo(false), ["E4"; 5]);
        net.overwrite('B', one, &to_d);
        net.overwrite('B', two, &to_e);
        net.run(ms(3 * interval + 1));
        assert_eq!([net.defect('D'), net.defect('E')], [""; 2]);
        assert_eq!([net.path('A', 1), net.path('A', 2)], ["ABCD", "ABCE"]);
    }
}

#[test]
fn a_tail_that_asks_for_popping_keeps_a_label_for_a_watched_tunnel_and_so_sees_a_swap() {
    let popping = "[rsvp]\ntail-label = 'implicit-null'\n".to_owned();
    let tunnels = tunnel(1, 'C', FFD) + &tunnel(2, 'C', FFD);
    let mut net = Net::new("AB BC", 1).up(&[('A', tunnels), ('C', popping)]);
    let [(one, first), (two, second)] = [1, 2].map(|number| net.entry('B', number));
    net.overwrite('B', one, &second);
    net.overwrite('B', two, &first);
    net.run(ms(31));
    assert_eq!((net.defect('C'), net.path('A', 1)), ("dTTSI_Mismatch".into(), "ABC!".into()));
}

#[test]
fn a_leak_is_a_mismerge_where_it_arrives_and_loss_where_it_should() {
    let mut net = fork(FFD);
    let [(one, to_d), (_, to_e)] = [1, 2].map(|number| net.entry('B', number));
    net.overwrite('B', one, &to_e);
    net.run(ms(31));
    assert_eq!([net.defect('D'), net.defect('E')], ["dLOCV", "dTTSI_Mismerge"]);
    assert_eq!(net.path('A', 1), "ABCE!");
    net.common = "[oam]\nsuppress-mismerge = false".into();
    net.reload('E', "");
    net.run(ms(31));
    assert_eq!((net.defect('E'), net.path('A', 2)), ("dTTSI_Mismerge".into(), "ABCE".into()));
    net.overwrite('B', one, &to_d);
    net.run(ms(31));
    assert_eq!([net.defect('D'), net.defect('E')], [""; 2]);
}

#[test]
fn set_up_rerouting_new_probes_and_teardown_raise_no_alarm_though_signalling_is_lossy() {
    for seed in 0..4 {
        let mut net = Net::new("AB BC CD Ax xy yz zD", seed).up(&[]);
        (net.conditions.loss, net.conditions.jitter) = (0.02, ms(1));
        for (keys, probe) in [
            (FFD.to_owned(), Some("ffd")),
            (format!("{FFD}; via = ['y']"), Some("ffd")),
            (FEC_CV.to_owned(), Some("fec-cv")),
            (format!("{FEC_CV}; via = ['y']"), Some("fec-cv")),
            (String::new(), None),
            (FFD.to_owned(), Some("ffd")),
        ] {
            net.reload('A', &tunnel(1, 'D', &keys));
            net.run(secs(4));
            let rows = net.oam_rows(id('D'));
            assert_eq!(
                rows.first().map(|row| (row.probe, row.state)),
                probe.zip(Some("ok")),
                "{keys}"
            );
        }
        net.assert_clean_teardown(secs(5));
        assert_eq!([net.oam_rows(id('A')), net.oam_rows(id('D'))].concat(), []);
        net.assert_no_alarm();
    }
}

#[test]
fn a_tunnel_outlives_its_configuration_only_until_its_sink_is_disarmed() {
    let mut net = fork(FFD);
    net.conditions.processing = ms(5);
    net.run(secs(1));
    net.reload('A', "");
    net.run(ms(25));
    assert_eq!((net.oam('D').state, net.path('A', 1)), ("unarmed", "ABCD".into()));
    net.run(ms(25));
    assert!(net.at('A').tunnel_id("t1").is_none());
    net.assert_no_alarm();
}

#[test]
fn a_link_failure_reaches_the_sink_as_dserver_by_fdi_or_at_first_hand() {
    for (link, cause) in
        [("BC", "an FDI tells of a failure upstream"), ("CD", "the incoming link is down")]
    {
        let mut net = fork(FFD);
        net.fail(link, Cut::Carrier);
        net.run(ms(100));
        let defects = net.events('D', Defect);
        assert!(
            matches!(&defects[..], [only] if only.starts_with("dServer") && only.ends_with(cause)),
            "{}",
            net.diary()
        );
    }
}

#[test]
fn probes_and_traces_follow_a_protected_tunnel_onto_its_backup() {
    let mut net = Net::new(PAPER, 1);
    net.interface = BFD.into();
    let keys =
        format!("{FFD}; protection = 'segment'; segments = [{{ branch = 'B', merge = 'E' }}]");
    let mut net = net.up(&[('A', tunnel(1, 'F', &keys))]);
    assert_eq!(net.echo(true), ["B8", "C8", "D8", "E8", "F3"]);
    net.fail("CD", Cut::Carrier);
    net.run(secs(5));
    assert_eq!(net.echo(true), ["B8", "p8", "q8", "E8", "F3"]);
    assert_eq!(net.echo(false), ["F3"; 5]);
    net.mend("CD");
    net.run(secs(10));
    assert_eq!(net.oam('F').state, "ok");
    net.assert_no_alarm();
}

#[test]
fn bdi_takes_the_return_lsp_when_asked_to() {
    let watched = tunnel(1, 'C', "oam = { probe = 'ffd', interval = '10ms', return-path = 'lsp' }");
    let mut net =
        Net::new("AB BC Cx xy yA", 1).up(&[('A', watched), ('C', tunnel(2, 'A', "via = ['x']"))]);
    // With no BFD, IP routing goes on using the dead link.
    net.fail("BC", Cut::Silent);
    net.run(ms(31));
    assert_eq!(net.defect('A'), "dLOCV");
}

#[test]
fn a_ping_that_comes_by_an_interface_without_its_protocol_gets_return_code_12() {
    let mut net = Net::new("AB BC AC:90", 1).up(&[('A', tunnel(1, 'C', ""))]);
    // A skips B, and uses C's own label.
    let Key::Label(label) = net.entry('C', 1).0 else { unreachable!() };
    let address = net.topology().to(net.hop("AC")).address.into();
    let next_hop = NextHop { interface: InterfaceId(2), address };
    for key in keys(&net, 'A').into_iter().filter(|key| matches!(key, Key::Tunnel(_))) {
        net.overwrite('A', key, &Leg::to_neighbor(label, next_hop).into());
    }
    assert_eq!(net.echo(false), ["C3"; 5]);

    let (mut config, name) =
        (net.config('C'), Harness::interface_name(net.topology(), net.hop("CA")));
    let interface = config.interfaces.iter_mut().find(|it| it.name == name).unwrap();
    (interface.rsvp, interface.mpls) = (false, true);
    net.reconfigure(config);
    assert_eq!(net.echo(false), ["C12"; 5]);
}

#[test]
fn a_ping_that_cannot_start_says_why() {
    let mut net = Net::new("AB", 1).up(&[('A', tunnel(1, 'B', "bandwidth = '900T'"))]);
    let mut error = |target| net.ping(id('A'), &Ping::new(target, false)).unwrap_err();
    assert_eq!(error("t1"), PingError::Down("t1".into()));
    assert_eq!(error("t9"), PingError::Unknown("t9".into()));
    assert_eq!(error("B"), PingError::NoLsp("10.255.0.66/32".parse().unwrap()));
}
