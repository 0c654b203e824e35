//! The topology from FRR's ospfd, with no file.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use switchback_lab::{Cut, Frr, Lab, Network, wait_until};

use crate::common::{
    BINARY, PACE, assert_mentions, metric, relax, reload, rows, start, wait_for_all,
};

pub(crate) const ROUTERS: [&str; 4] = ["r1", "r2", "r3", "r4"];
/// The links and their TE metrics. From r1 to r3, the way through r2 is the shorter.
pub(crate) const LINKS: [(&str, &str, u32); 4] =
    [("r1", "r2", 10), ("r2", "r3", 10), ("r1", "r4", 20), ("r4", "r3", 20)];

/// A square of 100 Mbit/s links, whose last link may be left out for now.
pub(crate) fn square(is_whole: bool) -> Result<Network> {
    let mut network = Network::new();
    for (a, b, _) in LINKS {
        let link = network.link(a, b);
        if !is_whole && a == "r4" {
            link.unplugged();
        }
    }
    network.host("h1", "r1").host("h3", "r3");
    relax(&mut network)?;
    for router in ROUTERS {
        network
            .configure(router, &format!("topology = {{ frr-ospf = true, name = '{router}' }}"))?;
    }
    Ok(network)
}

fn frr_config(lab: &Lab, router: &str) -> Result<String> {
    let mut config = String::new();
    for (a, b, metric) in LINKS.into_iter().filter(|&(a, b, _)| router == a || router == b) {
        let interface = &lab.network().port(router, if router == a { b } else { a })?.interface;
        // One link is left as FRR has Ethernet by default, with a designated router.
        let kind = if b == "r4" { "broadcast" } else { "point-to-point" };
        config += &format!(
            "interface {interface}
              ip ospf network {kind}
              ip ospf hello-interval 1
              ip ospf dead-interval 5
              link-params
               enable
               metric {metric}
               max-rsv-bw 1.25e7
              exit-link-params
             exit\n"
        );
    }
    let id = lab.network().address(router)?;
    Ok(config
        + &format!(
            "router ospf
              ospf router-id {id}
              network 10.0.0.0/8 area 0
              capability opaque
              mpls-te on
              mpls-te router-address {id}"
        ))
}

pub(crate) fn start_ospf(lab: &Lab, router: &str) -> Result<Frr> {
    lab.start_frr(router, &["ospfd -a"], &frr_config(lab, router)?)
}

fn start_ospf_everywhere(lab: &Lab) -> Result<Vec<Frr>> {
    ROUTERS.iter().map(|router| start_ospf(lab, router)).collect()
}

fn wait_for_links(lab: &Lab, count: usize) -> Result<()> {
    ROUTERS.iter().try_for_each(|router| {
        wait_for_all(lab, router, "ospf", |it| it["links"] == count).map(drop)
    })
}

/// Waits until r1's routes to the three other routers are FRR's, and none is Switchback's.
fn wait_for_ospf_routes(lab: &Lab) -> Result<()> {
    wait_until("FRR owns IP routing", || {
        let routes = lab.node("r1")?.shell("ip -oneline route show root 10.255.0.0/24")?;
        let by_ospf = routes.lines().filter(|route| route.contains("proto ospf")).count();
        ensure!((routes.lines().count(), by_ospf) == (3, 3), "r1 has {routes}");
        Ok(true)
    })
}

/// Waits until `router` has heard that so many Mbit/s are left from one end toward the other.
fn wait_for_unreserved(lab: &Lab, router: &str, ends: [&str; 2], left: u64) -> Result<()> {
    wait_for_link(lab, router, ends, |link| link["a_unreserved"] == left * 1_000_000)
}

fn wait_for_link(
    lab: &Lab,
    router: &str,
    [a, b]: [&str; 2],
    test: impl Fn(&Value) -> bool,
) -> Result<()> {
    let is_it = |link: &Value| link["a"] == a && link["b"] == b && test(link);
    lab.wait_for(router, "topology", |links| rows(links).iter().any(is_it)).map(drop)
}

/// The kinds of r1's events about its tunnel.
fn story(lab: &Lab) -> Result<Vec<Value>> {
    Ok(rows(&lab.show("r1", "events r1-r3")?).iter().map(|event| event["kind"].clone()).collect())
}

#[test]
fn a_tunnel_is_protected_over_an_added_link_and_survives_a_cut() -> Result<()> {
    let mut network = square(false)?;
    network.tunnel("r1", "r3", "protection = 'segment'")?;
    let lab = start(network)?;
    let _frr = start_ospf_everywhere(&lab)?;
    wait_for_links(&lab, 3)?;
    wait_for_all(&lab, "r1", "tunnels", |it| it["state"] == "up" && it["protected"] == false)?;
    wait_for_ospf_routes(&lab)?;

    lab.plug("r4", "r3")?;
    wait_for_links(&lab, 4)?;
    wait_for_all(&lab, "r1", "tunnels", |it| it["protected"] == true)?;
    let before = story(&lab)?;

    for cut in [Cut::Carrier, Cut::Silent] {
        wait_for_all(&lab, "r2", "bfd", |it| it["state"] == "up")?;
        let traffic = lab.traffic("h1", "h3", PACE)?;
        lab.cut("r2", "r3", cut)?;
        wait_for_all(&lab, "r1", "tunnels", |it| it["active"] == "backup")?;
        traffic.finish()?;

        // OSPF gives the link up and takes it back while the LSP relies on it.
        let traffic = lab.traffic("h1", "h3", PACE)?;
        wait_for_links(&lab, 3)?;
        wait_for_link(&lab, "r1", ["r2", "r3"], |link| link["state"] == "down")?;
        wait_for_all(&lab, "r1", "tunnels", |it| it["active"] == "backup")?;
        lab.repair("r2", "r3")?;
        wait_for_links(&lab, 4)?;
        wait_for_all(&lab, "r1", "tunnels", |it| {
            it["active"] == "working" && it["protected"] == true
        })?;
        assert_eq!(traffic.finish()?.lost, 0, "{cut}");
    }
    assert_eq!(story(&lab)?, before, "the tunnel kept its LSP");
    Ok(())
}

#[test]
fn tunnels_and_reservations_outlast_ospfd_however_it_ends() -> Result<()> {
    let mut network = square(true)?;
    network.tunnel("r1", "r3", "protection = 'segment'")?;
    let mut lab = start(network)?;
    let mut frr = start_ospf_everywhere(&lab)?;
    wait_for_links(&lab, 4)?;
    wait_for_unreserved(&lab, "r4", ["r2", "r3"], 90)?;
    wait_for_unreserved(&lab, "r4", ["r1", "r2"], 90)?;
    wait_for_all(&lab, "r1", "tunnels", |it| it["protected"] == true)?;
    let before = story(&lab)?;

    // r2's ospfd flushes its LSAs as it stops. r1's is killed, and leaves them behind.
    let traffic = lab.traffic("h1", "h3", PACE)?;
    frr[1].daemon("ospfd")?.signal("SIGTERM")?;
    wait_for_all(&lab, "r4", "ospf", |it| it["links"] == 2)?;
    frr.drain(..2);
    wait_for_all(&lab, "r1", "ospf", |it| it["connected"] == false && it["trouble"].is_string())?;
    assert_eq!(metric(&lab, "r1", "switchback_ospf_connected")?, 0.0);
    wait_for_all(&lab, "r1", "tunnels", |it| it["protected"] == true)?;

    frr.extend([start_ospf(&lab, "r1")?, start_ospf(&lab, "r2")?]);
    wait_for_links(&lab, 4)?;
    wait_for_unreserved(&lab, "r4", ["r2", "r3"], 90)?;
    assert_eq!((story(&lab)?, traffic.finish()?.lost), (before, 0));
    assert_eq!(metric(&lab, "r1", "switchback_ospf_connections_total")?, 2.0);

    reload(&mut lab, "r1", |network| network.tunnel("r1", "r3", "bandwidth = '95M'"))?;
    wait_for_unreserved(&lab, "r4", ["r1", "r2"], 5)?;
    wait_for_unreserved(&lab, "r4", ["r2", "r3"], 5)
}

#[test]
fn a_head_avoids_what_others_have_reserved_and_leaves_a_withdrawn_link() -> Result<()> {
    let mut network = square(true)?;
    network
        .tunnel("r2", "r3", "bandwidth = '80M'")?
        .configure_all("topology.withdrawal-hold = '2s'")?;
    let mut lab = start(network)?;
    let capture = lab.capture("r1", "r2")?;
    let frr = start_ospf_everywhere(&lab)?;
    wait_for_links(&lab, 4)?;
    wait_for_unreserved(&lab, "r1", ["r2", "r3"], 20)?;

    reload(&mut lab, "r1", |network| network.tunnel("r1", "r3", "bandwidth = '50M'"))?;
    wait_for_all(&lab, "r1", "tunnels", |it| {
        it["state"] == "up" && it["route"] == json!(["r1", "r4", "r3"])
    })?;
    let pcap = capture.finish()?;
    let records = crate::decode::records(pcap.path())?;
    let kinds: Vec<_> = records.iter().filter_map(|record| record["type"].as_str()).collect();
    assert!(!kinds.contains(&"PathErr"), "r1 had no need to be refused");
    assert!(kinds.contains(&"link") && !kinds.contains(&"unknown"));
    let from_r2 = records.iter().rfind(|it| it["type"] == "reservations" && it["name"] == "r2");
    let address = lab.network().port("r2", "r3")?.address.to_string();
    assert_eq!(
        from_r2.context("no reservations were flooded")?["unreserved"][address][7],
        20_000_000
    );
    let mut warnings = pcap.warnings("ospf")?;
    // tshark says this of every private opaque type.
    warnings.retain(|warning| {
        !warning.split([':', ',']).skip(1).all(|it| it.trim() == "Unknown LSA Type 200")
    });
    assert_eq!(warnings, [""; 0]);

    reload(&mut lab, "r2", |network| network.tunnel("r2", "r3", "bandwidth = '1M'"))?;
    wait_for_unreserved(&lab, "r1", ["r2", "r3"], 99)?;
    let traffic = lab.traffic("h1", "h3", PACE)?;
    let withdraw = |neighbor| {
        let interface = &lab.network().port("r4", neighbor)?.interface;
        frr[3].vtysh(&format!("configure\ninterface {interface}\nip ospf passive"))
    };
    withdraw("r3")?;
    wait_for_all(&lab, "r1", "tunnels", |it| it["route"] == json!(["r1", "r2", "r3"]))?;
    assert_eq!(traffic.finish()?.lost, 0);
    wait_for_link(&lab, "r1", ["r3", "r4"], |link| link["withdrawn"] == true)?;
    assert_mentions(&lab.cli("r1", "show ospf")?, &["it has no OSPF adjacency"]);

    // A failed link outlasts the hold time of one that OSPF gave up later.
    lab.cut("r2", "r3", Cut::Carrier)?;
    wait_for_all(&lab, "r1", "ospf", |it| it["links"] == 2)?;
    withdraw("r1")?;
    wait_for_link(&lab, "r1", ["r1", "r4"], |link| link["withdrawn"] == true)?;
    wait_for_link(&lab, "r1", ["r2", "r3"], |link| {
        link["state"] == "down" && link["withdrawn"].is_null()
    })
}

#[test]
fn an_ospfd_that_is_not_ready_is_explained_and_unharmed() -> Result<()> {
    let lab = start(square(true)?)?;
    let wait_for_trouble = |words: &str| {
        wait_for_all(&lab, "r1", "ospf", |it| {
            it["trouble"].as_str().is_some_and(|text| text.contains(words))
        })
    };
    let without_api = lab.start_frr("r1", &["ospfd"], "router ospf")?;
    wait_for_trouble("start ospfd with `-a`")?;
    drop(without_api);
    let frr = lab.start_frr("r1", &["ospfd -a"], "")?;
    wait_for_trouble("configure `router ospf`")?;
    frr.vtysh("configure\nrouter ospf")?;
    wait_for_all(&lab, "r1", "ospf", |it| it["connected"] == true && it["connections"] == 1)
        .map(drop)
}

#[test]
fn shared_mesh_finds_its_protection_route_over_an_added_link_and_switches_to_it() -> Result<()> {
    let mut network = square(false)?;
    let oam = "oam = { probe = 'ffd', interval = '200ms' }";
    network.tunnel("r1", "r3", &format!("protection = 'shared-mesh'\n{oam}"))?;
    let lab = start(network)?;
    let _frr = start_ospf_everywhere(&lab)?;
    wait_for_all(&lab, "r1", "tunnels", |it| it["state"] == "up" && it["protected"] == false)?;
    lab.plug("r4", "r3")?;
    wait_for_all(&lab, "r1", "tunnels", |it| it["protected"] == true && it["active"] == "working")?;
    wait_for_all(&lab, "r4", "capacity r3", |it| {
        it["shared"] == 10_000_000 && it["reserved"] == 0
    })?;

    let traffic = lab.traffic("h1", "h3", PACE)?;
    lab.cut("r2", "r3", Cut::Silent)?;
    wait_for_all(&lab, "r1", "tunnels", |it| it["state"] == "up" && it["active"] == "backup")?;
    wait_for_all(&lab, "r4", "capacity r3", |it| it["reserved"] == 10_000_000)?;
    traffic.finish().map(drop)
}

#[test]
fn a_network_moves_from_its_file_to_ospf_and_restarts_there_without_loss() -> Result<()> {
    let mut network = Network::new();
    for (a, b, metric) in LINKS {
        network.link(a, b).metric(metric).bandwidth("100M");
    }
    network.host("h1", "r1").host("h3", "r3").tunnel("r1", "r3", "protection = 'segment'")?;
    let mut lab = start(network)?;
    let mut frr = vec![start_ospf(&lab, "r1")?, start_ospf(&lab, "r2")?];
    wait_for_all(&lab, "r1", "tunnels", |it| it["protected"] == true)?;
    let (before, traffic) = (story(&lab)?, lab.traffic("h1", "h3", PACE)?);

    lab.reconfigure(|network| network.configure_all("topology.frr-ospf = true").map(drop))?;
    ROUTERS.iter().try_for_each(|router| lab.cli(router, "reload").map(drop))?;
    // For a while OSPF has one link of the four, as it may for a moment on any busy router.
    wait_for_all(&lab, "r1", "ospf", |it| it["links"] == 1)?;
    assert_eq!(rows(&lab.show("r1", "topology")?).len(), 4);
    frr.extend([start_ospf(&lab, "r3")?, start_ospf(&lab, "r4")?]);
    wait_for_links(&lab, 4)?;
    wait_for_ospf_routes(&lab)?;
    assert_eq!(story(&lab)?, before);
    assert!(!lab.cli("r1", "show events")?.contains("backup-down"));

    for router in ["r2", "r1"] {
        // A router that was slow to start has also been called at its ID, where Hello then rests.
        wait_for_all(&lab, router, "rsvp neighbors", |it| {
            it["hello"] == "up" || it["interface"].is_null()
        })?;
        lab.kill(router)?;
        lab.start(BINARY, &[router])?;
        wait_for_all(&lab, router, "lsps r1-r3", |it| it["state"] == "up")?;
        wait_for_all(&lab, "r1", "tunnels", |it| it["protected"] == true).with_context(|| {
            let shown = ["ospf", "topology", "backups", "events"]
                .map(|it| lab.cli("r1", &format!("show {it}")).unwrap_or_default());
            format!("after {router} restarted:\n{}", shown.concat())
        })?;
    }
    wait_for_unreserved(&lab, "r4", ["10.255.0.1", "10.255.0.2"], 90)?;
    assert_eq!(traffic.finish()?.lost, 0);

    let file = "topology = { frr-ospf = false, file = 'topology.toml' }";
    reload(&mut lab, "r1", |network| network.configure("r1", file))?;
    wait_until("r1 has left ospfd", || Ok(lab.cli("r1", "show ospf").is_err()))?;
    wait_for_all(&lab, "r1", "topology", |link| link["a_unreserved"].is_null()).map(drop)
}

#[test]
fn an_ospfd_whose_api_has_ended_is_left_alone_until_it_restarts() -> Result<()> {
    let lab = start(square(true)?)?;
    let frr = start_ospf(&lab, "r1")?;
    let wait_for_connections = |count: u64| {
        wait_for_all(&lab, "r1", "ospf", |it| it["connected"] == true && it["connections"] == count)
    };
    wait_for_connections(1)?;
    frr.vtysh("configure\nno router ospf\nrouter ospf\nospf router-id 10.255.0.1")?;
    wait_for_all(&lab, "r1", "ospf", |it| it["trouble"].to_string().contains("restart ospfd"))?;
    assert_eq!(frr.show("ip ospf")?["routerId"], "10.255.0.1");
    drop(frr);
    let _frr = start_ospf(&lab, "r1")?;
    wait_for_connections(2).map(drop)
}

#[test]
fn a_router_lsa_too_large_for_the_api_costs_no_link() -> Result<()> {
    let mut network = square(true)?;
    network.tunnel("r1", "r3", "protection = 'segment'")?;
    let mut lab = Lab::build(network)?;
    lab.node("r4")?.shell("seq -f 'address add 10.77.0.%g/32 dev lo' 130 | ip -batch -")?;
    let frr = start_ospf_everywhere(&lab)?;
    wait_until("r1's ospfd has all of r4's addresses", || {
        Ok(frr[0].vtysh("show ip ospf route")?.matches("10.77.0.").count() == 130)
    })?;
    lab.start_all(BINARY)?;
    wait_for_links(&lab, 4)?;
    wait_for_all(&lab, "r1", "ospf", |it| rows(&it["unchecked"]).contains(&"10.255.0.4".into()))?;
    wait_for_all(&lab, "r1", "tunnels", |it| it["protected"] == true).map(drop)
}
