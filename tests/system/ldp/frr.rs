//! One Switchback and one FRR on a link.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde_json::Value;
use switchback_lab::{Cut, Frr, Lab, Network, wait_until};

use super::*;
use crate::common::has_packet;

type Labels = BTreeMap<String, u64>;

/// The end with the higher address, r2, opens the connection.
const PASSIVE: [&str; 2] = ["r1", "r2"];
const ACTIVE: [&str; 2] = ["r2", "r1"];

const ON_THE_LINK: &str = "  interface eth1";

struct Pair {
    lab: Lab,
    ours: &'static str,
    theirs: &'static str,
}

impl Pair {
    /// Each router has a host, and Switchback's has a route to the other's loopback and host.
    fn new([ours, theirs]: [&'static str; 2], settings: &str) -> Result<Self> {
        let mut network = Network::new();
        network.path(&["r1", "r2"]).host("h1", "r1").host("h2", "r2");
        ldp_only(&mut network)?;
        network.configure(ours, settings)?;
        let lab = Lab::build(network)?;
        route(&lab, ours, &lab.network().address(theirs)?.to_string(), &[theirs])?;
        route(&lab, ours, &lab.network().host_subnets(theirs)[0].to_string(), &[theirs])?;
        Ok(Self { lab, ours, theirs })
    }

    /// `global` goes under `mpls ldp`, and `ipv4` under its address family.
    fn start_frr(&self, daemons: &[&str], global: &str, ipv4: &str) -> Result<Frr> {
        let network = self.lab.network();
        let (id, peer) = (network.address(self.theirs)?, network.address(self.ours)?);
        let (via, subnet) =
            (network.port(self.ours, self.theirs)?.address, network.host_subnets(self.ours)[0]);
        let config = format!(
            "ip route {peer}/32 {via}\nip route {subnet} {via}\n\
             mpls ldp\n router-id {id}\n discovery hello interval 1\n{global}\n \
             address-family ipv4\n  discovery transport-address {id}\n{ipv4}"
        );
        self.lab.start_frr(self.theirs, &[&["staticd", "ldpd"], daemons].concat(), &config)
    }

    fn start(&mut self, global: &str, ipv4: &str) -> Result<Frr> {
        self.lab.start(BINARY, &[self.ours])?;
        self.start_frr(&[], global, ipv4)
    }

    /// Waits until each end holds exactly the labels that the other has given, and `ready` accepts
    /// ours and theirs.
    fn agree(
        &self,
        frr: &Frr,
        ready: impl Fn(&Labels, &Labels) -> bool,
    ) -> Result<(Labels, Labels)> {
        let mut agreed = Default::default();
        wait_until("both ends have the same bindings", || {
            let ours = self.lab.show(self.ours, "ldp bindings")?;
            let theirs = &frr.show("mpls ldp binding")?["bindings"];
            let given = (labels(&ours, "local_label"), labels(theirs, "localLabel"));
            let held = (labels(theirs, "remoteLabel"), labels(&ours, "remote_label"));
            ensure!(given == held, "given {given:?}, but held {held:?}");
            ensure!(ready(&given.0, &given.1), "both have {given:?}");
            agreed = given;
            Ok(true)
        })?;
        Ok(agreed)
    }

    /// The same, for the five prefixes that both routers know.
    fn converge(&self, frr: &Frr) -> Result<(Labels, Labels)> {
        self.agree(frr, |ours, theirs| ours.len() == 5 && ours.keys().eq(theirs.keys()))
    }

    fn neighbor(&self) -> Result<Value> {
        Ok(wait_for_sessions(&self.lab, self.ours, 1)?[0].take())
    }

    fn wait_until_alone(&self) -> Result<()> {
        wait_for_sessions(&self.lab, self.ours, 0)?;
        ensure!(labels(&self.lab.show(self.ours, "ldp bindings")?, "remote_label").is_empty());
        Ok(())
    }
}

/// One column of either router's bindings, by prefix.
fn labels(bindings: &Value, column: &str) -> Labels {
    let label = |row: &Value| match row[column].as_str() {
        Some("imp-null") => Some(3),
        Some("exp-null") => Some(if row["addressFamily"] == "ipv6" { 2 } else { 0 }),
        Some(number) => number.parse().ok(),
        None => row[column].as_u64(),
    };
    rows(bindings)
        .iter()
        .filter_map(|row| Some((row["prefix"].as_str()?.to_owned(), label(row)?)))
        .collect()
}

fn frr_session(frr: &Frr) -> Result<Value> {
    let neighbors = frr.show("mpls ldp neighbor detail")?;
    Ok(neighbors.as_object().and_then(|all| all.values().next()).cloned().unwrap_or_default())
}

#[test]
fn bindings_are_equal_in_both_roles_and_follow_routes() -> Result<()> {
    for (places, role) in [(PASSIVE, "passive"), (ACTIVE, "active")] {
        let mut pair = Pair::new(places, "")?;
        let capture = pair.lab.capture("r1", "r2")?;
        let frr = pair.start("", ON_THE_LINK)?;
        pair.converge(&frr)?;
        let neighbor = pair.neighbor()?;
        assert_eq!((&neighbor["role"], &neighbor["gtsm"]), (&role.into(), &true.into()));
        assert_eq!(rows(&frr_session(&frr)?["receivedCapabilities"]).len(), 3);
        assert_eq!(pair.lab.show(pair.ours, "ldp discovery")?[0]["interface"], "eth1");

        // FRR uses our labels, so it has matched our addresses to its next hop.
        let used = frr.show("mpls ldp binding")?;
        assert_eq!(rows(&used["bindings"]).iter().filter(|row| row["inUse"] == 1).count(), 2);

        let host = |router: &str| format!("10.1.{}.2", &router[1..]);
        let their_route = format!("ip route 30.0.0.0/8 {}", host(pair.theirs));
        bulk_routes(&pair.lab, pair.ours, "add", 0..500, &host(pair.ours))?;
        frr.vtysh(&format!("configure\n{their_route}"))?;
        pair.agree(&frr, |ours, theirs| ours.len() == 505 && theirs.contains_key("30.0.0.0/8"))?;
        bulk_routes(&pair.lab, pair.ours, "del", 0..500, &host(pair.ours))?;
        pair.agree(&frr, |ours, _| ours.len() == 5)?;
        // FRR goes on showing a label that it has withdrawn.
        frr.vtysh(&format!("configure\nno {their_route}"))?;
        pair.lab
            .wait_for(pair.ours, "ldp bindings", |all| labels(all, "remote_label").len() == 5)?;
        wait_for_count(&pair.lab, pair.ours, "local_labels", 2)?;

        expect_no_session_lost(&pair.lab, pair.ours)?;
        let address = pair.lab.network().address(pair.ours)?;
        // tshark 4.0 cannot read the typed wildcard in an End-of-LIB.
        let ours = format!(
            "ldp.hdr.ldpid.lsr == {address} && !tcp.analysis.flags && !ldp.msg.tlv.status.data"
        );
        let pcap = capture.finish()?;
        assert_eq!(pcap.warnings(&ours)?, [""; 0]);
        let statuses = pcap.fields("ldp.msg.tlv.status.data", &["ldp.msg.tlv.status.data"])?;
        assert!(statuses.iter().all(|status| status[0] == "0x0000002f"), "{statuses:?}");
    }
    Ok(())
}

#[test]
fn the_session_returns_after_a_flap_and_after_either_end_is_killed() -> Result<()> {
    for places in [PASSIVE, ACTIVE] {
        let mut pair = Pair::new(places, "")?;
        let frr = pair.start("", ON_THE_LINK)?;
        pair.converge(&frr)?;

        pair.lab.cut("r1", "r2", Cut::Carrier)?;
        pair.wait_until_alone()?;
        pair.lab.repair("r1", "r2")?;
        pair.converge(&frr)?;

        drop(frr);
        pair.wait_until_alone()?;
        let frr = pair.start_frr(&[], "", ON_THE_LINK)?;
        pair.converge(&frr)?;

        pair.lab.kill(pair.ours)?;
        wait_until("FRR misses us", || Ok(frr_session(&frr)?["state"] != "OPERATIONAL"))?;
        pair.lab.start(BINARY, &[pair.ours])?;
        pair.converge(&frr)?;
    }
    Ok(())
}

#[test]
fn only_the_right_md5_password_gives_a_session() -> Result<()> {
    for (places, us, them) in [(PASSIVE, 1, 2), (ACTIVE, 2, 1)] {
        let mut pair = Pair::new(places, "")?;
        // The lab's settings add up, and a password has to be replaced.
        let (path, base) =
            (pair.lab.config_path(pair.ours), pair.lab.network().config_file(pair.ours)?);
        let set_password = |password: &str| {
            let neighbor =
                format!("[[ldp.neighbor]]\nrouter-id = '10.255.0.{them}'\npassword = '{password}'");
            std::fs::write(&path, format!("{base}\n{neighbor}"))
        };
        set_password("wrong")?;
        let frr = pair.start(&format!(" neighbor 10.255.0.{us} password right"), ON_THE_LINK)?;
        wait_for_kernel_count(&pair.lab, "r1", "TcpExtTCPMD5Failure")?;
        pair.wait_until_alone()?;

        set_password("right")?;
        pair.lab.cli(pair.ours, "reload")?;
        pair.converge(&frr)?;
        assert_eq!(pair.neighbor()?["md5"], true);
        assert_eq!(frr_session(&frr)?["authentication"], "TCP MD5 Signature");
    }
    Ok(())
}

#[test]
fn either_end_can_ask_for_a_targeted_session() -> Result<()> {
    let no_link = "interface = [{ name = 'eth1', ldp = false }]";
    for (ours, theirs) in [
        ("ldp.targeted = ['10.255.0.2']", "  discovery targeted-hello accept"),
        ("ldp.accept-targeted = true", "  neighbor 10.255.0.1 targeted"),
    ] {
        let mut pair = Pair::new(PASSIVE, &format!("{no_link}\n{ours}"))?;
        let frr = pair.start("", theirs)?;
        pair.converge(&frr)?;
        let adjacencies = pair.lab.show("r1", "ldp discovery")?;
        assert_eq!((rows(&adjacencies).len(), &adjacencies[0]["kind"]), (1, &"targeted".into()));
    }
    Ok(())
}

#[test]
fn dual_stack_has_one_session_in_the_preferred_family() -> Result<()> {
    for (places, prefer_ipv4, transport) in [
        (PASSIVE, false, "2001:db8::2"),
        (ACTIVE, false, "2001:db8::1"),
        (PASSIVE, true, "10.255.0.2"),
    ] {
        let [us, them] = places.map(|router| &router[1..]);
        let settings = format!(
            "[ldp]\ntransport-address-ipv6 = '2001:db8::{us}'\nprefer-ipv4 = {prefer_ipv4}"
        );
        let mut pair = Pair::new(places, &settings)?;
        for (router, n, m) in [(pair.ours, us, them), (pair.theirs, them, us)] {
            pair.lab.node(router)?.shell(&format!(
                "ip address add 2001:db8::{n} dev lo; ip address add fe80::{n}/64 dev eth1
                 ip route add 2001:db8::{m} via fe80::{m} dev eth1"
            ))?;
        }
        let preference =
            if prefer_ipv4 { " dual-stack transport-connection prefer ipv4" } else { "" };
        // FRR must know of both families before either has an interface.
        let families = format!(
            " address-family ipv6\n  discovery transport-address 2001:db8::{them}\n{ON_THE_LINK}\n \
             address-family ipv4\n{ON_THE_LINK}"
        );
        let frr = pair.start(preference, &families)?;
        pair.agree(&frr, |ours, theirs| ours.len() == 7 && ours.keys().eq(theirs.keys()))?;
        assert_eq!(pair.neighbor()?["transport_address"], transport);
        assert_eq!(
            wait_for_labels(&pair.lab, pair.ours, &format!("2001:db8::{them}/128"), 1)?,
            [3]
        );
        assert_eq!(rows(&pair.lab.show(pair.ours, "ldp discovery")?).len(), 2);
    }
    Ok(())
}

#[test]
fn explicit_null_and_filters_change_on_a_running_session() -> Result<()> {
    let mut pair = Pair::new(PASSIVE, "")?;
    let frr = pair.start("", ON_THE_LINK)?;
    pair.converge(&frr)?;
    reload(&mut pair.lab, "r1", "ldp.explicit-null = true")?;
    pair.agree(&frr, |ours, _| ours.get("10.255.0.1/32") == Some(&0))?;
    reload(&mut pair.lab, "r1", "ldp.advertise = ['permit 0.0.0.0/0 ge 32']")?;
    pair.agree(&frr, |ours, _| ours.keys().eq(["10.255.0.1/32", "10.255.0.2/32"]))?;

    // This FRR could not pop the label of our segments, so its loopback is left out.
    frr.vtysh(
        "configure\naccess-list hosts permit 10.1.0.0/16\n\
         mpls ldp\naddress-family ipv4\nlabel local advertise explicit-null for hosts",
    )?;
    pair.agree(&frr, |_, theirs| theirs.get("10.1.2.0/24") == Some(&0) && theirs.len() == 5)?;
    let capture = pair.lab.capture("r1", "r2")?;
    wait_until("traffic goes to FRR under label 0", || {
        pair.lab.node("h1")?.shell("ping -c 1 -W 0.1 10.1.2.2 || true")?;
        has_packet(capture.so_far(), "mpls.label == 0 && icmp")
    })?;
    expect_no_session_lost(&pair.lab, "r1")
}

#[test]
fn frr_answers_the_requests_of_conservative_ordered_control_with_loop_detection() -> Result<()> {
    let settings = "[ldp]\nretention = 'conservative'\ncontrol = 'ordered'\nloop-detection = true\n\
                    distribution = 'on-demand'\ngraceful-restart = true";
    let mut pair = Pair::new(ACTIVE, settings)?;
    let frr = pair.start("", ON_THE_LINK)?;
    let held = |expected: &[&str]| {
        pair.lab
            .wait_for("r2", "ldp bindings", |all| labels(all, "remote_label").keys().eq(expected))
    };
    held(&["10.1.1.0/24", "10.255.0.1/32"])?;
    frr.vtysh("configure\nip route 30.0.0.0/8 10.1.1.2")?;
    wait_until("the new label is released", || {
        let released = r#"switchback_ldp_messages_total{direction="sent",type="label-release"}"#;
        Ok(metric(&pair.lab, "r2", released)? >= 4.0)
    })?;
    route(&pair.lab, "r2", "30.0.0.0/8", &["r1"])?;
    held(&["10.1.1.0/24", "10.255.0.1/32", "30.0.0.0/8"])?;
    assert_eq!(pair.neighbor()?["distribution"], "unsolicited");
    expect_no_session_lost(&pair.lab, "r2")
}

#[test]
fn bfd_with_bfdd_ends_the_session_long_before_the_hold_time() -> Result<()> {
    let settings = "ldp.hello-hold = '10m'\n\
                    interface = [{ name = 'eth1', bfd = { interval = '300ms', multiplier = 5 } }]";
    let mut pair = Pair::new(PASSIVE, settings)?;
    pair.lab.start(BINARY, &["r1"])?;
    let bfd = format!("{ON_THE_LINK}\nbfd\n peer 10.2.1.1 interface eth1\n  detect-multiplier 5");
    let frr = pair.start_frr(&["bfdd"], " discovery hello holdtime 600", &bfd)?;
    let bfd_is = |state: &str| {
        pair.lab.wait_for("r1", "bfd", |sessions| sessions[0]["state"] == state)?;
        wait_until("bfdd agrees", || Ok(frr.show("bfd peers")?[0]["status"] == state))
    };
    bfd_is("up")?;
    pair.converge(&frr)?;

    pair.lab.cut("r1", "r2", Cut::Silent)?;
    bfd_is("down")?;
    pair.wait_until_alone()?;
    assert!(pair.lab.cli("r1", "show events")?.contains("BFD failed"));
    // FRR has heard nothing of this, and must hear even though the outage outlasts our socket.
    wait_until("the connection is closed", || {
        Ok(!pair.lab.node("r1")?.shell("ss -Htnp sport = 646")?.contains("switchback"))
    })?;
    pair.lab.repair("r1", "r2")?;
    bfd_is("up")?;
    pair.converge(&frr).map(drop)
}

#[test]
fn routes_that_ospfd_installs_become_fecs() -> Result<()> {
    let mut network = Network::new();
    network.path(&["r1", "r2"]).host("h2", "r2");
    ldp_only(&mut network)?;
    let mut pair = Pair { lab: Lab::build(network)?, ours: "r1", theirs: "r2" };
    let ospf = "interface eth1\n ip ospf network point-to-point\n ip ospf hello-interval 1\n\
                router ospf\n network 10.0.0.0/8 area 0\n timers throttle lsa all 0\n timers lsa min-arrival 0\nexit";
    let ldp = "mpls ldp\n router-id 10.255.0.2\n address-family ipv4\n  discovery transport-address 10.255.0.2";
    pair.lab.start(BINARY, &["r1"])?;
    let _igp = pair.lab.start_frr("r1", &["ospfd"], ospf)?;
    let frr =
        pair.lab.start_frr("r2", &["ospfd", "ldpd"], &format!("{ospf}\n{ldp}\n{ON_THE_LINK}"))?;
    pair.agree(&frr, |ours, theirs| ours.len() == 4 && ours.keys().eq(theirs.keys()))?;
    wait_for_labels(&pair.lab, "r1", "10.1.1.0/24", 1)?;
    pair.lab.node("r2")?.shell("ip link set eth2 down")?;
    let three =
        |all: &Value| ["local_label", "remote_label"].map(|it| labels(all, it).len()) == [3; 2];
    pair.lab.wait_for("r1", "ldp bindings", three).map(drop)
}
