//! Bad neighbours, bursts and crashes.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::time::Duration;

use anyhow::Result;
use switchback_lab::{Lab, Network, wait_until};
use switchback_ldp::packet::{
    self, HelloParameters, LdpId, Message, MessageType, Pdu, SessionParameters, StatusCode,
};

use super::*;
use crate::common::start;

/// r1 and r2 run Switchback. r1's other neighbour, r3, is played by the test.
fn lab(settings: &str) -> Result<Lab> {
    let mut network = Network::new();
    network.path(&["r1", "r2"]).path(&["r1", "r3"]).host("h1", "r1");
    ldp_only(&mut network)?;
    network.configure("r1", settings)?;
    let mut lab = Lab::build(network)?;
    route_along(&lab, &["r2", "r1", "r3"])?;
    route(&lab, "r3", "10.2.1.1", &["r1"])?;
    lab.start(BINARY, &["r1", "r2"])?;
    wait_for_sessions(&lab, "r1", 1)?;
    Ok(lab)
}

/// Waits until r2 holds r1's six labels and this many more.
fn wait_for_bindings(lab: &Lab, more: u64) -> Result<()> {
    lab.wait_for("r2", "ldp neighbors", |neighbors| neighbors[0]["bindings"] == 6 + more).map(drop)
}

fn pdu(messages: impl IntoIterator<Item = Message>) -> Result<Vec<u8>> {
    let sender = LdpId::platform("10.255.0.3".parse()?);
    Ok(Pdu { sender, messages: messages.into_iter().collect() }.to_bytes().into())
}

/// Says Hello from r3, offering GTSM, then connects and sends an Initialization with this TTL.
fn open_session(lab: &Lab, ttl: u32) -> Result<TcpStream> {
    let common = HelloParameters { hold_time: 600, flags: HelloParameters::GTSM };
    let hello =
        pdu([Message::new(MessageType::HELLO, 1, [packet::Value::HelloParameters(common)])])?;
    lab.node("r3")?.enter(|| UdpSocket::bind("10.2.2.2:0")?.send_to(&hello, "224.0.0.2:646"))??;
    let mut stream = lab.node("r3")?.enter(|| TcpStream::connect("10.2.1.1:646"))??;
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    stream.set_write_timeout(Some(Duration::from_secs(60)))?;
    lab.wait_for("r1", "ldp neighbors", |neighbors| neighbors[1]["state"] == "initialized")?;
    stream.set_ttl(ttl)?;
    let parameters = SessionParameters {
        version: 1,
        keepalive_time: 180,
        flags: 0,
        path_vector_limit: 0,
        max_pdu_length: 0,
        receiver: LdpId::platform("10.255.0.1".parse()?),
    };
    let initialization = Message::new(
        MessageType::INITIALIZATION,
        1,
        [packet::Value::SessionParameters(parameters)],
    );
    stream.write_all(&pdu([initialization, Message::new(MessageType::KEEPALIVE, 2, [])])?)?;
    Ok(stream)
}

/// So that r3, whose address is its link's, is the one to connect.
const LOW_ADDRESS: &str = "[ldp]\ntransport-address = '10.2.1.1'\nhello-hold = '10m'";

#[test]
fn a_malformed_pdu_ends_only_its_own_session_and_gtsm_refuses_a_low_ttl() -> Result<()> {
    let lab = lab(LOW_ADDRESS)?;
    let mut stream = open_session(&lab, 254)?;
    wait_for_kernel_count(&lab, "r1", "TcpExtTCPMinTTLDrop")?;
    assert_eq!(lab.show("r1", "ldp neighbors")?[1]["state"], "initialized");
    stream.set_ttl(255)?;
    wait_for_sessions(&lab, "r1", 2)?;

    stream.write_all(b"GET / HTTP/1.0\r\n\r\n")?;
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer)?;
    let farewell = Pdu::decode(&answer[answer.len() - 32..])?.messages[0].status();
    assert_eq!(farewell.map(|status| status.code), Some(StatusCode::BAD_PROTOCOL_VERSION));
    wait_for_count(&lab, "r1", r#"discards_total{reason="bad-protocol-version"}"#, 1)?;
    expect_no_session_lost(&lab, "r2")
}

#[test]
fn a_neighbour_that_floods_and_never_reads_holds_nobody_up_and_is_dropped() -> Result<()> {
    let lab = lab(LOW_ADDRESS)?;
    let mut stream = open_session(&lab, 255)?;
    wait_for_sessions(&lab, "r1", 2)?;
    bulk_routes(&lab, "r1", "add", 0..20_000, "10.1.1.2")?;
    wait_for_bindings(&lab, 20_000)?;

    // Each of these calls for a Notification. 40 MB of them outlast every buffer on the way.
    let nonsense = pdu((0..500).map(|id| Message::new(MessageType(0x555), id, [])))?;
    std::thread::scope(|scope| {
        let flood = scope.spawn(|| (0..10_000).try_for_each(|_| stream.write_all(&nonsense)));
        bulk_routes(&lab, "r1", "del", 0..1000, "10.1.1.2")?;
        wait_for_bindings(&lab, 19_000)?;
        lab.wait_for("r1", "ldp neighbors", |all| {
            all[1]["last_down"] == "the neighbor stopped reading"
        })?;
        _ = flood.join();
        anyhow::Ok(())
    })?;
    expect_no_session_lost(&lab, "r2")
}

#[test]
fn routes_that_change_during_a_netlink_overrun_are_not_lost_and_no_label_leaks() -> Result<()> {
    let lab = lab("")?;
    bulk_routes(&lab, "r1", "add", 0..100, "10.1.1.2")?;
    wait_for_bindings(&lab, 100)?;
    let dropped =
        || lab.node("r1")?.shell("awk 'NR > 1 { n += $9 } END { print n }' /proc/net/netlink");
    let mut last = 100;
    lab.daemon("r1")?.signal("SIGSTOP")?;
    wait_until("the kernel drops route messages", || {
        bulk_routes(&lab, "r1", "add", last..last + 5000, "10.1.1.2")?;
        last += 5000;
        Ok(dropped()?.trim() != "0")
    })?;
    bulk_routes(&lab, "r1", "del", 0..100, "10.1.1.2")?;
    lab.daemon("r1")?.signal("SIGCONT")?;
    wait_for_bindings(&lab, u64::from(last) - 100)?;
    assert!(lab.show("r2", "ldp bindings 20.0.0.1/32").is_err());

    // The kernel removes these routes without a word.
    lab.node("r1")?.shell("ip link set eth3 down; ip link set eth3 up")?;
    wait_for_bindings(&lab, 0)?;
    wait_for_count(&lab, "r1", "local_labels", 2)?;
    assert_eq!(rows(&lab.show("r1", "forwarding")?).len(), 2);
    Ok(())
}

#[test]
fn a_crash_leaves_no_entry_behind_and_a_clean_stop_tells_the_neighbour() -> Result<()> {
    let mut lab = lab("rsvp.recovery-time = '3s'")?;
    bulk_routes(&lab, "r1", "add", 0..100, "10.1.1.2")?;
    wait_for_bindings(&lab, 100)?;
    lab.kill("r1")?;
    bulk_routes(&lab, "r1", "del", 0..100, "10.1.1.2")?;
    lab.start(BINARY, &["r1"])?;
    wait_for_bindings(&lab, 0)?;
    lab.wait_for("r1", "forwarding", |entries| rows(entries).len() == 2)?;

    assert!(lab.stop("r1")?.success());
    lab.wait_for("r2", "events", |events| events.to_string().contains("received shutdown"))
        .map(drop)
}

#[test]
fn a_port_that_is_taken_fails_the_reload_with_its_cause_and_changes_nothing() -> Result<()> {
    let mut lab = lab("")?;
    let _squatter = lab
        .node("r1")?
        .shell("ip address add 2001:db8::1 dev lo")
        .and_then(|_| Ok(lab.node("r1")?.enter(|| UdpSocket::bind("[2001:db8::1]:646"))??))?;
    let before = lab.show("r1", "config")?;
    let error = reload(&mut lab, "r1", "ldp.transport-address-ipv6 = '2001:db8::1'").unwrap_err();
    assert!(error.to_string().contains("stop the other LDP daemon"), "{error}");
    assert_eq!(lab.show("r1", "config")?, before);
    expect_no_session_lost(&lab, "r1")
}

#[test]
fn hellos_arrive_on_more_links_than_one_socket_may_join() -> Result<()> {
    let mut network = Network::new();
    (0..24).for_each(|_| _ = network.link("r1", "r2"));
    ldp_only(&mut network)?;
    let lab = start(network)?;
    lab.wait_for("r1", "ldp discovery", |adjacencies| rows(adjacencies).len() == 24).map(drop)
}
