//! Labs in which FRR runs too, in namespaces and in containers.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use switchback_lab::wait_until;

use super::Scratch;
use crate::common::{all_pass, assert_mentions, complaint, rows, succeed};
use crate::image;

/// Three routers with a host behind two of them, and a switch between two.
const THEIRS: &str = "
topology:
  defaults: { kind: linux }
  groups:
    routers: { image: 'quay.io/frrouting/frr:10.2.1', binds: ['daemons:/etc/frr/daemons'] }
  nodes:
    west: { group: routers, binds: ['west.conf:/etc/frr/frr.conf'] }
    east: { group: routers, binds: ['east.conf:/etc/frr/frr.conf'] }
    north:
      group: routers
      binds: ['north.conf:/etc/frr/frr.conf']
      exec: [ip a a 192.168.0.6/30 dev eth1]
    lan: { kind: bridge }
    pc1:
      image: HOSTS
      exec:
        - ip route del default
        - ip addr add 192.168.10.2/24 dev eth1
        - ip route add default via 192.168.10.1
    pc2:
      image: HOSTS
      exec: [ip addr add 192.168.20.2/24 dev eth1, ip route replace 0/0 via 192.168.20.1]
  links:
    - endpoints: ['west:eth1', 'east:eth1']
    - endpoints: ['west:eth2', 'north:eth1']
    - endpoints: ['north:eth2', 'east:eth2']
    - endpoints: ['pc1:eth1', 'west:eth3']
    - endpoints: ['east:eth3', 'lan:p1']
    - endpoints: ['pc2:eth1', 'lan:p2']
";

/// Somebody's lab of FRR routers. `north` has no loopback, and its link to `east` no addresses.
pub(super) fn their_lab(image_of_hosts: &str) -> Result<Scratch> {
    let it = Scratch::new()?;
    fs::write(&it.source, format!("name: {}{}", it.name, THEIRS.replace("HOSTS", image_of_hosts)))?;
    fs::write(
        it.source.with_file_name("daemons"),
        "ospfd=yes\nospfd_options='--daemon -A 127.0.0.1'\n",
    )?;
    for (router, addresses) in [
        ("west", &["192.168.255.1/32", "192.168.0.1/30", "192.168.0.5/30", "192.168.10.1/24"][..]),
        ("east", &["192.168.255.2/32", "192.168.0.2/30", "", "192.168.20.1/24"]),
        ("north", &[]),
    ] {
        let mut config = String::new();
        for (number, interface) in ["lo", "eth1", "eth2", "eth3"].iter().enumerate() {
            config += &format!("interface {interface}\n ip ospf network point-to-point\n");
            config += " ip ospf hello-interval 1\n ip ospf dead-interval 600\n";
            let address = addresses.get(number).filter(|it| !it.is_empty());
            config.extend(address.map(|address| format!(" ip address {address}\n")));
        }
        config += "router ospf\n network 192.168.0.0/16 area 0\n";
        fs::write(it.source.with_file_name(format!("{router}.conf")), config)?;
    }
    Ok(it)
}

/// Checks that traffic goes on across a silent cut which OSPF has not noticed, and so by the tunnels.
fn fail_over(it: &Scratch, heads: [&str; 2], cut: [&str; 3], hosts: [&str; 3]) -> Result<()> {
    let [near, interface, far] = cut;
    let [client, server, address] = hosts;
    let state = |router: &str| {
        let show =
            |subject| succeed(&mut it.lab(&format!("exec {router} switchback show {subject}")));
        let tables = ["events", "topology", "rsvp", "lsps"].map(show).into_iter().flatten();
        format!("{router}:\n{}", String::from_iter(tables.map(|(table, _)| table)))
    };
    let wait_for = |router: &str, subject: &str, test: &dyn Fn(&Value) -> bool| {
        wait_until(&format!("{router}'s {subject} are as expected"), || {
            let answer = it.json(&format!("exec {router} switchback show {subject}"))?;
            ensure!(all_pass(&answer, test), "{answer}");
            Ok(true)
        })
        .with_context(|| heads.map(state).concat())
    };
    let carries_traffic = || {
        let ping = format!("exec {client} ping -c 1 -W 1 {address}");
        wait_until("the hosts reach one another", || succeed(&mut it.lab(&ping)).map(|_| true))?;
        let send = format!("exec {client} timeout 30 iperf3 --client {address} --bytes 20M");
        wait_until("TCP gets through in bulk", || succeed(&mut it.lab(&send)).map(|_| true))
    };
    let route = || {
        let show = format!("exec {near} ip route show match {address} proto ospf");
        anyhow::Ok(succeed(&mut it.lab(&show))?.0)
    };
    succeed(&mut it.lab(&format!("exec {server} iperf3 --server --daemon")))?;
    let is_at_rest = |it: &Value| {
        let crosses =
            rows(&it["route"]).windows(2).any(|hop| hop == [near, far] || hop == [far, near]);
        crosses && it["protected"] == true && it["active"] == "working"
    };
    heads.iter().try_for_each(|head| wait_for(head, "tunnels", &is_at_rest))?;
    let is_watched = |it: &Value| it["state"] == "up" && it["detection_ms"] == 600.0;
    [near, far].iter().try_for_each(|router| wait_for(router, "bfd", &is_watched))?;
    let ospf_uses_the_link = || anyhow::Ok(route()?.contains(&format!("dev {interface} ")));
    wait_until("OSPF routes over the link too", ospf_uses_the_link)?;
    carries_traffic()?;

    succeed(&mut it.lab(&format!("fail {near} {far} --how silent")))?;
    heads.iter().try_for_each(|head| wait_for(head, "tunnels", &|it| it["active"] == "backup"))?;
    carries_traffic()?;
    assert!(ospf_uses_the_link()?);

    succeed(&mut it.lab(&format!("repair {near} {far}")))?;
    heads.iter().try_for_each(|head| wait_for(head, "tunnels", &is_at_rest))?;
    carries_traffic()
}

fn the_mixed_lab_fails_over(runtime: &str, image: &str) -> Result<Scratch> {
    let it = Scratch::new()?;
    succeed(it.init("example:frr".as_ref()).args(["--image", image]))?;
    let text = fs::read_to_string(it.file.with_file_name("frr.clab.yml"))?;
    fs::write(&it.file, text.replacen("name: frr", &format!("name: {}", it.name), 1))?;
    it.edit(".conf", |text| text.replace("dead-interval 40", "dead-interval 600"))?;
    succeed(&mut it.lab(&format!("up --runtime {runtime}")))?;
    fail_over(&it, ["r1", "r3"], ["r2", "eth2", "r3"], ["h1", "h2", "10.1.2.2"])?;

    let neighbors = succeed(it.lab("exec ce1 vtysh -c").arg("show ip ospf neighbor"))?.0;
    assert_mentions(&neighbors, &["10.255.0.1", "Full"]);
    assert_eq!(it.json("exec r1 switchback show ospf")?[0]["links"], 4);
    Ok(it)
}

#[test]
fn the_mixed_lab_fails_over_in_namespaces() -> Result<()> {
    the_mixed_lab_fails_over("namespaces", "unused").map(drop)
}

#[test]
fn the_mixed_lab_fails_over_in_containers_from_the_image() -> Result<()> {
    let it = the_mixed_lab_fails_over("docker", image::tag()?)?;
    let program = succeed(it.lab("exec r1 sh -c").arg("command -v switchback"))?.0;
    assert_eq!(program, "/usr/local/bin/switchback\n");
    // By the name that Prometheus is given for it.
    let scrape = format!(
        "exec 3<>/dev/tcp/clab-{}-r1/9755; printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3; cat <&3",
        it.name
    );
    assert_mentions(&succeed(it.lab("exec h1 bash -ec").arg(scrape))?.0, &["switchback_"]);
    Ok(())
}

fn a_lab_of_frr_routers_gains_tunnels(runtime: &str, image: &str) -> Result<()> {
    let it = their_lab(image)?;
    let west = fs::read(it.source.with_file_name("west.conf"))?;
    let (written, notes) = succeed(it.init(&it.source).args(["--keep-frr", "--image", image]))?;
    assert_mentions(&written, &["pc1=192.168.10.2", "pc2=192.168.20.2"]);
    assert_mentions(&notes, &["north:lo", "north:eth2", "east:eth2", "lan, of kind bridge"]);
    assert_eq!(notes.lines().count(), 4, "{notes}");
    succeed(&mut it.lab(&format!("up --runtime {runtime}")))?;
    fail_over(&it, ["west", "east"], ["west", "eth1", "east"], ["pc1", "pc2", "192.168.20.2"])?;

    let tunnel = &it.json("exec west switchback show tunnels")?[0];
    assert_eq!([&tunnel["to"], &tunnel["prefixes"][0]], ["192.168.255.2", "192.168.20.0/24"]);
    assert_eq!(fs::read(it.source.with_file_name("west.conf"))?, west);
    Ok(())
}

#[test]
fn a_lab_of_frr_routers_gains_tunnels_in_namespaces() -> Result<()> {
    a_lab_of_frr_routers_gains_tunnels("namespaces", "unused")
}

#[test]
fn a_lab_of_frr_routers_gains_tunnels_in_containers() -> Result<()> {
    a_lab_of_frr_routers_gains_tunnels("docker", image::tag()?)
}

#[test]
fn keeping_frr_is_offered_and_takes_its_files() -> Result<()> {
    let it = their_lab("alpine")?;
    fs::remove_file(it.source.with_file_name("east.conf"))?;
    assert_mentions(&complaint(it.init(&it.source).arg("--keep-frr"))?, &["east.conf"]);
    assert_mentions(
        &complaint(it.init("example:ring".as_ref()).arg("--keep-frr"))?,
        &[".clab.yml"],
    );
    assert_mentions(&succeed(&mut it.init(&it.source))?.1, &["west, east, north", "--keep-frr"]);

    let it = their_lab("alpine")?;
    let refusal = complaint(it.init(&it.source).args(["--keep-frr", "--keep", "east,north"]))?;
    assert_mentions(&refusal, &["a link of their own", "west"]);
    Ok(())
}

#[test]
fn what_is_in_a_vrf_is_left_to_frr() -> Result<()> {
    let it = their_lab("alpine")?;
    let west = "west: { exec: [ip link set dev eth1 master blue, ip link set eth3 vrf blue],";
    fs::write(&it.source, fs::read_to_string(&it.source)?.replace("west: {", west))?;
    assert_mentions(&succeed(it.init(&it.source).arg("--keep-frr"))?.1, &["need `prefixes`"]);
    let read = |name| fs::read_to_string(it.file.with_file_name(name));
    assert!(!read("west.toml")?.contains("eth1") && read("west.toml")?.contains("eth2"));
    assert!(read("north.toml")?.contains("prefixes = []"));
    Ok(())
}
