//! Traffic through FRR and Linux's own MPLS, on Debian's kernel under QEMU.
//!
//! ```text
//! h1   h2   h3   h4       s1 and s3 run Switchback, f2 and f4 run FRR, and LDP gives the labels.
//! |    |    |    |        h1 to h3 crosses Switchback - FRR - Switchback,
//! s1 - f2 - s3 - f4       and h2 to h4 FRR - Switchback - FRR.
//! ```

use std::process::Command;
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use switchback_lab::{Lab, Network, wait_until};

use crate::common::{BINARY, rows};

const ROUTERS: [&str; 4] = ["s1", "f2", "s3", "f4"];
const HOSTS: [&str; 4] = ["h1", "h2", "h3", "h4"];

#[test]
fn hosts_talk_across_switchback_and_frr_in_either_order() -> Result<()> {
    if env::var_os("SWITCHBACK_GUEST").is_some() {
        return in_the_guest();
    }
    let mut guest = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/guest"));
    let this_test = thread::current().name().context("the test has no name")?.to_owned();
    let output = guest.arg(env::current_exe()?).args(["--exact", &this_test]).output()?;
    let said = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success() && said.contains(" 1 passed"), "{said}");
    Ok(())
}

fn in_the_guest() -> Result<()> {
    let mut network = Network::new();
    network.path(&ROUTERS).configure_interfaces("rsvp = false\nldp = true")?;
    for (host, router) in HOSTS.into_iter().zip(ROUTERS) {
        network.host(host, router);
    }
    // So the LSPs to h3 and h4 end in a swap, and those to h1 and h2 in a penultimate-hop pop.
    network.configure("s3", "ldp.explicit-null = true")?;
    let mut lab = Lab::build(network)?;
    for router in ["s1", "s3"] {
        let commands = routes(&lab, router)?.replace("ip route", "ip route replace");
        lab.node(router)?.shell(&commands.replace(" 10.2.", " via 10.2."))?;
    }
    let start_frr = |router: &str, options: &str| {
        lab.node(router)?.shell(
            "cd /proc/sys/net/mpls; echo 1000 >platform_labels
             for input in conf/eth*/input; do echo 1 >$input; done",
        )?;
        let (id, routes) = (lab.network().address(router)?, routes(&lab, router)?);
        let config = format!(
            "{routes}mpls ldp\n router-id {id}\n address-family ipv4\n  {options}\n  \
             discovery transport-address {id}\n  discovery hello interval 1\n  \
             discovery hello holdtime 120\n  interface eth1\n  exit\n  interface eth2\n"
        );
        lab.start_frr(router, &["staticd", "ldpd"], &config)
    };
    let _frr = [start_frr("f2", "")?, start_frr("f4", "label local advertise explicit-null")?];
    lab.start(BINARY, &["s1", "s3"])?;

    let ours = [("s1", "10.1.3.0/24"), ("s3", "10.1.1.0/24")];
    for (router, prefix) in ours {
        let pushes = |row: &Value| {
            row["key"] == prefix && row["out"][0].as_str().is_some_and(|it| !it.starts_with("via"))
        };
        lab.wait_for(router, "forwarding", |answer| rows(answer).iter().any(pushes))?;
    }
    for (router, prefix) in [("f2", "10.1.4.0/24"), ("f4", "10.1.2.0/24")] {
        let route = || lab.node(router)?.shell(&format!("ip route show {prefix}"));
        wait_until("FRR's kernel pushes a label", || Ok(route()?.contains("encap mpls")))?;
    }
    lab.set_mtu(1500)?;
    for (from, to) in [("h1", "h3"), ("h2", "h4"), ("h1", "h4")] {
        lab.ping(from, to)?;
        lab.transfer(from, to, lab.network().address(to)?.into())?;
    }

    // Plain IP could have carried all that too, so see that it was labelled.
    let carried = |router: &str, action: &str| {
        let answer = lab.show(router, "forwarding")?;
        let entries = rows(&answer).iter().filter(|row| row["action"] == action);
        anyhow::Ok(entries.filter_map(|row| row["bytes"].as_u64()).sum::<u64>())
    };
    for (router, action) in [("s1", "push"), ("s3", "push"), ("s3", "swap"), ("s3", "pop")] {
        ensure!(carried(router, action)? > 1_000_000, "{}", lab.cli(router, "show forwarding")?);
    }
    the_documented_queue_sorts_by_class(&lab)
}

/// Here because Debian's kernel has the `prio` qdisc, which the host's may not.
fn the_documented_queue_sorts_by_class(lab: &Lab) -> Result<()> {
    let mut manual = include_str!("../../docs/forwarding.md").lines();
    let qdisc = manual.find_map(|line| line.strip_prefix("# tc qdisc add dev eth1 root"));
    let s1 = lab.node("s1")?;
    s1.shell(&format!("tc qdisc add dev eth1 handle 1: root {}", qdisc.context("no example")?))?;
    let sent = |band: u8| {
        let class = s1.shell(&format!("tc -s class show dev eth1 classid 1:{}", band + 1))?;
        let mut words = class.split_whitespace().skip_while(|&word| word != "Sent");
        anyhow::Ok(words.nth(3).context("no counters")?.parse::<u64>()?)
    };
    let h3 = lab.network().address("h3")?;
    for (dscp, band, count) in [(46, 1, 3), (10, 2, 2)] {
        lab.node("h1")?.shell(&format!("ping -c{count} -i0.1 -W10 -Q{} {h3}", dscp << 2))?;
        ensure!(sent(band)? == count, "DSCP {dscp} did not go to band {band}");
    }
    wait_until("LDP's hellos in the first band", || Ok(sent(0)? > 0))
}

/// Routes to the other routers and their hosts, as FRR's configuration has them.
fn routes(lab: &Lab, router: &str) -> Result<String> {
    let network = lab.network();
    let here = ROUTERS.iter().position(|&name| name == router).context("no such router")?;
    let mut routes = String::new();
    for (there, other) in ROUTERS.into_iter().enumerate().filter(|&(there, _)| there != here) {
        let neighbor = ROUTERS[if there < here { here - 1 } else { here + 1 }];
        let (via, id) = (network.port(neighbor, router)?.address, network.address(other)?);
        routes +=
            &format!("ip route {id}/32 {via}\nip route {} {via}\n", network.host_subnets(other)[0]);
    }
    Ok(routes)
}
