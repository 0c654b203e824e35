//! Opening, keeping and ending sessions.

use std::time::Duration;

use switchback_ldp::packet::*;
use switchback_ldp::*;
use switchback_mpls::{Interface, InterfaceId};

use crate::network::*;
use crate::puppet::*;

#[test]
fn addresses_come_before_labels_and_end_of_lib_after() {
    let said = Puppet::connected(|_| {}).initialize(parameters());
    let kinds: Vec<_> = said.iter().map(|message| message.kind.to_string()).collect();
    assert_eq!(
        kinds,
        [
            "initialization",
            "keepalive",
            "address",
            "label-mapping",
            "label-mapping",
            "notification"
        ]
    );
    assert_eq!(statuses(&said), [StatusCode::END_OF_LIB]);
    assert_eq!(said[5].fec(), [FecElement::all_prefixes(AddressFamily::IPV4)]);
}

#[test]
fn end_of_lib_needs_the_peers_capability() {
    let mut puppet = Puppet::connected(|_| {});
    puppet.say(MessageType::INITIALIZATION, [Value::SessionParameters(parameters())]);
    assert_eq!(statuses(&puppet.say(MessageType::KEEPALIVE, [])), []);
    assert!(puppet.is_up());
}

#[test]
fn unacceptable_initializations_get_their_status_codes() {
    let with = |more: Value| vec![Value::SessionParameters(parameters()), more.clone(), more];
    let only = |parameters| vec![Value::SessionParameters(parameters)];
    let cases = [
        (only(SessionParameters { version: 2, ..parameters() }), StatusCode::BAD_PROTOCOL_VERSION),
        (
            only(SessionParameters { keepalive_time: 0, ..parameters() }),
            StatusCode::BAD_KEEPALIVE_TIME,
        ),
        (
            only(SessionParameters { receiver: LdpId::platform(id(9)), ..parameters() }),
            StatusCode::NO_HELLO,
        ),
        (vec![], StatusCode::MISSING_MESSAGE_PARAMETERS),
        (
            with(Value::Opaque(TlvType::ATM_SESSION_PARAMETERS, [0; 4].into())),
            StatusCode::BAD_LABEL_RANGE,
        ),
        (with(Value::Opaque(TlvType(0x0599), [0x80].into())), StatusCode::UNSUPPORTED_CAPABILITY),
        (with(Value::Capability(TlvType::TYPED_WILDCARD, 0x80)), StatusCode::MALFORMED_TLV_VALUE),
    ];
    for (values, code) in cases {
        let mut puppet = Puppet::connected(|_| {});
        assert_eq!(statuses(&puppet.say(MessageType::INITIALIZATION, values)), [code]);
        assert_eq!(puppet.view().last_down, Some(DownReason::Sent(code)));
    }
    let early = Puppet::connected(|_| {}).say(MessageType::KEEPALIVE, []);
    assert_eq!(statuses(&early), [StatusCode::SHUTDOWN]);
}

#[test]
fn refusals_back_off_from_15_seconds_to_two_minutes_until_the_peer_is_reconfigured() {
    let mut puppet = Puppet::new(|config| config.transport_ipv4 = Some(id(9).0));
    puppet.datagram(arrival(), &hello(0xffff, 0, []));
    let refuse = |puppet: &mut Puppet| {
        puppet.node.speaker.handle_connected(puppet.now, puppet.connection.unwrap());
        puppet.say(
            MessageType::NOTIFICATION,
            [Value::Status(Status::new(StatusCode::BAD_ADVERTISEMENT_MODE))],
        );
        puppet.connection
    };
    for delay in [15.0, 30.0, 60.0, 120.0, 120.0] {
        let refused = refuse(&mut puppet);
        puppet.wait(delay - 0.1);
        assert_eq!(puppet.connection, refused);
        puppet.wait(0.1);
        assert_ne!(puppet.connection, refused);
    }
    let refused = refuse(&mut puppet);
    puppet.datagram(arrival(), &hello(0xffff, 0, [Value::ConfigurationSequence(2)]));
    assert_ne!(puppet.connection, refused);
}

#[test]
fn adjacencies_whose_sequence_numbers_differ_do_not_end_the_back_off() {
    let mut puppet = Puppet::new(|config| config.transport_ipv4 = Some(id(9).0));
    puppet.node.speaker.handle_interface(puppet.now, interface(1, 3));
    let greet = |puppet: &mut Puppet| {
        for n in [2, 3] {
            let hello = hello(0xffff, 0, [Value::ConfigurationSequence(n)]);
            puppet.datagram(Arrival { interface: InterfaceId(n), ..arrival() }, &hello);
        }
    };
    greet(&mut puppet);
    let refused = puppet.connection;
    puppet.node.speaker.handle_connected(puppet.now, refused.unwrap());
    let refusal = Status::new(StatusCode::BAD_ADVERTISEMENT_MODE);
    puppet.say(MessageType::NOTIFICATION, [Value::Status(refusal)]);
    puppet.wait(14.9);
    greet(&mut puppet);
    assert_eq!(puppet.connection, refused);
}

#[test]
fn the_shorter_keepalive_time_is_kept_both_ways() {
    let mut puppet = Puppet::connected(|_| {});
    puppet.initialize(SessionParameters { keepalive_time: 30, ..parameters() });
    assert_eq!(puppet.wait(9.9), []);
    assert_eq!(puppet.wait(0.1)[0].kind, MessageType::KEEPALIVE);
    assert_eq!(statuses(&puppet.wait(19.9)), []);
    assert_eq!(statuses(&puppet.wait(0.1)), [StatusCode::KEEPALIVE_TIMER_EXPIRED]);
}

#[test]
fn a_connection_may_come_just_before_its_hello() {
    let mut puppet = Puppet::new(|_| {});
    puppet.connect();
    puppet.wait(4.9);
    assert!(!puppet.node.speaker.wants_input(puppet.connection.unwrap()));
    puppet.datagram(arrival(), &hello(15, 0, []));
    puppet.initialize(parameters());
    assert!(puppet.is_up());
}

#[test]
fn a_connection_made_before_the_key_was_set_is_not_trusted() {
    let mut puppet = Puppet::new(|config| {
        config.neighbors.entry(id(2)).or_default().password = "secret".to_owned().try_into().ok();
    });
    puppet.connect();
    puppet.datagram(arrival(), &hello(15, 0, []));
    assert!(puppet.actions.iter().any(|action| matches!(action, Action::Authenticate(_, Some(_)))));
    assert_eq!(
        (puppet.view().state, puppet.node.discarded("unsigned-connection")),
        (SessionState::NonExistent, 1)
    );
}

#[test]
fn gtsm_is_enforced_only_if_both_ends_offer_it() {
    for (ours, theirs) in [(true, true), (true, false), (false, true)] {
        let mut puppet = Puppet::new(|config| config.gtsm = ours);
        puppet.datagram(arrival(), &hello(15, if theirs { HelloParameters::GTSM } else { 0 }, []));
        puppet.connect();
        puppet.read();
        let enforced =
            puppet.actions.contains(&Action::EnforceGtsm(puppet.connection.unwrap(), true));
        assert_eq!(enforced, ours && theirs);
    }
}

#[test]
fn capabilities_can_be_announced_and_withdrawn() {
    let mut puppet = Puppet::operational(|_| {});
    let change = [
        Value::Capability(TlvType::TYPED_WILDCARD, 0x80),
        Value::Capability(TlvType::UNRECOGNIZED_NOTIFICATION, 0),
    ];
    assert_eq!(puppet.say(MessageType::CAPABILITY, change), []);
    assert_eq!(puppet.view().capabilities, [TlvType::TYPED_WILDCARD]);
}

#[test]
fn a_capability_that_is_unknown_or_repeated_is_sent_back() {
    let wildcard = |flags| Value::Capability(TlvType::TYPED_WILDCARD, flags);
    let unknown = Value::Opaque(TlvType(0x0599), [0x80].into());
    let cases = [
        (unknown, StatusCode::UNSUPPORTED_CAPABILITY, [0x05, 0x99, 0, 1, 0x80]),
        (wildcard(0), StatusCode::MALFORMED_TLV_VALUE, [0x85, 0x0B, 0, 1, 0]),
    ];
    for (second, code, returned) in cases {
        let common = Value::SessionParameters(parameters());
        let values = [wildcard(0x80), second];
        let early = Puppet::connected(|_| {})
            .say(MessageType::INITIALIZATION, [common].into_iter().chain(values.clone()));
        let late = Puppet::operational(|_| {}).say(MessageType::CAPABILITY, values);
        for said in [early, late] {
            assert_eq!(statuses(&said), [code]);
            assert_eq!(
                said[0].tlvs[1].value,
                Value::Opaque(TlvType::RETURNED_TLVS, returned.into())
            );
        }
    }
}

#[test]
fn a_notification_of_no_error_during_initialization_is_answered_with_shutdown() {
    let advice = Value::Status(Status::new(StatusCode::NO_ROUTE));
    let cases = [
        (Some(advice), DownReason::Received(StatusCode::NO_ROUTE)),
        (None, DownReason::Sent(StatusCode::SHUTDOWN)),
    ];
    for (status, reason) in cases {
        let mut puppet = Puppet::connected(|_| {});
        assert_eq!(
            statuses(&puppet.say(MessageType::NOTIFICATION, status)),
            [StatusCode::SHUTDOWN]
        );
        assert_eq!(puppet.view().last_down, Some(reason));
    }
}

#[test]
fn no_pdu_is_longer_than_agreed() {
    let mut puppet = Puppet::connected(|_| {});
    puppet.initialize(SessionParameters { max_pdu_length: 256, ..parameters() });
    let many = Interface { addresses: (0..300).map(host).collect(), ..interface(1, 5) };
    puppet.node.speaker.handle_interface(puppet.now, many);
    let pdus = puppet.read_pdus();
    assert!(pdus.len() > 30 && pdus.iter().all(|pdu| pdu.len() <= 256));
    puppet.write(&pdu((0..40).map(|id| Message::new(MessageType::KEEPALIVE, id, []))));
    assert_eq!(statuses(&puppet.read()), [StatusCode::BAD_PDU_LENGTH]);
}

#[test]
fn bfd_ends_a_session_at_once_even_with_graceful_restart() {
    let mut network =
        Network::line(3, |_, config| config.graceful_restart = Some(GracefulRestart::default()));
    let now = network.now;
    network.silent.insert(2);
    network[1].speaker.handle_bfd(now, InterfaceId(2), false);
    network.settle();
    assert_eq!(
        network[1].events.last(),
        Some(&Event::SessionDown(LdpId::platform(id(2)), DownReason::BfdDown))
    );
    assert_eq!(network[1].ingress(loopback(3)), []);
}

#[test]
fn only_a_change_in_what_was_negotiated_restarts_a_session() {
    let mut network = Network::line(3, |_, _| {});
    network.reconfigure(2, |config| {
        (config.explicit_null, config.control) = (true, Control::Ordered);
        config.hello_interval = Duration::from_secs(1);
    });
    assert_eq!(network[2].speaker.counters().sessions_lost, 0);
    network.reconfigure(2, |config| config.interfaces.retain(|name| name != "to3"));
    assert!(network.is_up(2, 1) && !network.is_up(3, 2));
    network.reconfigure(2, |config| config.keepalive = Duration::from_secs(30));
    network.wait(2.0);
    assert_eq!(network.neighbor(1, 2).unwrap().keepalive_seconds, Some(30));
}

#[test]
fn a_key_outlives_another_label_space_at_the_same_address() {
    let mut puppet = Puppet::connected(|config| {
        config.neighbors.entry(id(2)).or_default().password = "secret".to_owned().try_into().ok();
    });
    let mut other = Pdu::decode(&hello(3, 0, [])).unwrap();
    other.sender.label_space = 1;
    puppet.datagram(arrival(), &other.to_bytes());
    puppet.wait(4.0);
    assert_eq!(puppet.node.speaker.neighbors(puppet.now).len(), 1);
    assert!(!puppet.actions.iter().any(|action| matches!(action, Action::Authenticate(_, None))));
}

#[test]
fn a_password_can_be_required_of_every_neighbour() {
    let mut network = Network::line(2, |_, _| {});
    network.reconfigure(1, |config| config.require_password = true);
    network.wait(6.0);
    assert!(network.neighbor(1, 2).is_none() && network[1].discarded("no-password") > 0);
}

#[test]
fn only_the_end_of_lib_of_the_sessions_prefixes_counts() {
    let mut puppet = Puppet::operational(|_| {});
    for (family, complete) in [(AddressFamily::IPV6, false), (AddressFamily::IPV4, true)] {
        let status = Value::Status(Status::new(StatusCode::END_OF_LIB));
        puppet
            .say(MessageType::NOTIFICATION, [status, Value::fec(FecElement::all_prefixes(family))]);
        assert_eq!(puppet.view().end_of_lib, complete);
    }
}
