//! Input past a stated limit, where it takes a whole router to show what becomes of it.

use std::sync::mpsc;
use std::time::{Instant, SystemTime};

use switchback_mpls::forwarder::{Punt, PuntReason};
use switchback_mpls::{InterfaceId, Label, Shim};
use switchback_router::config::Config;
use switchback_router::oam::{Inspector, NoLdp, Ping, PingError, Prober};
use switchback_router::objects::NOTICE;
use switchback_rsvp_te::packet::{Class, Message, Object, Private};
use switchback_rsvp_te::{Datagram, Transmit};

use crate::net::*;

#[test]
fn a_notify_with_too_long_a_notice_or_more_than_one_is_dropped_and_counted() {
    let (mut net, (tap, sent)) = (Net::new("AB", 1), mpsc::channel());
    net.tap(move |from, it| !(from == id('A') && it.urgent && tap.send(it.clone()).is_err()));
    let mut net = net.up(&[]);
    let Transmit { source, destination, ttl, payload, .. } = sent.try_recv().unwrap();
    let mut refusals = |sizes: &[usize]| {
        let mut notify = Message::decode(&payload).unwrap();
        notify.objects.retain(|object| object.class() != Class::PRIVATE);
        let notice = |&size| Object::Private(Private::new(NOTICE, vec![0; size]));
        notify.objects.extend(sizes.iter().map(notice));
        let (interface, payload) = (InterfaceId(1), notify.encode());
        let datagram = Datagram { interface, source, destination, ttl, payload };
        net.command(id('B'), |router, now| router.handle_rsvp(now, datagram));
        net.at('B').bad_notices()
    };
    assert_eq!([refusals(&[1308]), refusals(&[1312]), refusals(&[8, 8])], [0, 1, 2]);
}

#[test]
fn no_more_than_64_pings_run_at_once() {
    let net = Net::new("AB", 1).up(&[('A', tunnel(1, 'B', ""))]);
    let (now, ping) = ((net.now(), SystemTime::UNIX_EPOCH), Ping::new("t1", false));
    let mut inspector = Inspector::new(now.0, net.at('A').config(), net.topology(), 0);
    let mut start = |_| inspector.start_ping(now, &ping, net.at('A'), &NoLdp).err();
    assert_eq!((0..64).find_map(&mut start), None);
    assert_eq!(start(64), Some(PingError::Busy));
}

#[test]
fn expiring_probes_are_checked_up_to_500_for_a_label_and_2000_in_all_in_100_ms() {
    let now = Instant::now();
    let mut prober = Prober::new(now);
    let fec_cv = [&[8][..], &[0; 41], &[8, 0]].concat();
    let mut checked = |at, label| {
        let labels = [Label::from_low_bits(label), Label::OAM_ALERT];
        let stack = labels.into_iter().map(|label| Shim { label, exp: 0, ttl: 1 }).collect();
        let (reason, payload) = (PuntReason::TtlExpired, fec_cv.clone());
        let punt = Punt { reason, interface: None, stack, payload };
        (0..600).for_each(|_| prober.handle_punt(at, &punt));
        std::iter::from_fn(|| prober.poll_unclaimed()).count()
    };
    assert_eq!([16, 17, 18, 19, 20].map(|label| checked(now, label)), [500, 500, 500, 500, 0]);
    assert_eq!(checked(now + ms(100), 20), 500);
}

#[test]
fn a_tunnel_past_a_limit_of_size_is_refused_at_its_key() {
    let net = Net::new("AB", 1);
    let named = |length| format!("name = '{}'", "n".repeat(length));
    let returning = |count| {
        let prefixes = Vec::from_iter((0..count).map(|n| format!("10.9.{n}.0/24")));
        format!(
            "name = 't'\nsignalling = {{ bidirectional = true, return-prefixes = {prefixes:?} }}"
        )
    };
    let parse = |keys: String| {
        let text = format!("router-id = '{}'\n[[tunnel]]\nto = '{}'\n{keys}", id('A'), id('B'));
        Config::parse(&text, net.topology()).map(drop).map_err(|error| error.key.unwrap())
    };
    assert_eq!([named(255), returning(32)].map(parse), [Ok(()), Ok(())]);
    assert_eq!(parse(named(256)).unwrap_err(), "tunnel[0].name");
    assert_eq!(parse(returning(33)).unwrap_err(), "tunnel[0].signalling.return-prefixes");
}
