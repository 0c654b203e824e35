//! Starting, restarting and stopping.

use aya::programs::{SchedClassifier, TcAttachType};
use switchback_dataplane::{Error, preflight};

use super::*;

fn filters(node: &Namespace) -> Result<String> {
    node.shell(
        "for i in lo eth1; do tc filter show dev $i ingress; tc filter show dev $i egress; done",
    )
}

#[test]
fn this_kernel_passes_preflight() -> Result<()> {
    Ok(preflight()?)
}

#[test]
fn forwarding_outlasts_its_owner_and_the_next_one_takes_it_over() -> Result<()> {
    let mut ring = Ring::with_lsps(200)?;
    ring.install("r2", incoming(555), Action::Pop)?;
    let r2 = ring.lab.node("r2")?.clone();
    assert!(matches!(r2.enter(|| Dataplane::open(&Options::default()))?, Err(Error::InUse)));
    let entries = |plane: &Dataplane| {
        anyhow::Ok(plane.entries()?.map(|it| (it.key, it.entry, it.stale)).collect::<Vec<_>>())
    };
    let before = entries(ring.plane("r2"))?;

    let traffic = ring.lab.traffic("h1", "h3", Duration::from_millis(1))?;
    traffic.wait_flowing()?;
    drop(ring.planes.remove(1));
    ring.wait_for_pings()?;
    ring.planes.insert(1, open(&r2, &Options::default())?);
    let plane = ring.plane("r2");
    assert!(plane.is_inherited());
    let all_stale: Vec<_> =
        before.iter().cloned().map(|(key, entry, _)| (key, entry, true)).collect();
    assert_eq!(entries(plane)?, all_stale);

    for (key, entry, _) in &before[..2] {
        ring.install("r2", *key, entry.clone())?;
    }
    assert_eq!(plane.sweep()?, 1);
    assert_eq!(entries(plane)?, before[..2]);
    assert_eq!(traffic.finish()?.lost, 0);
    Ok(())
}

#[test]
fn a_clean_stop_removes_our_filters_and_leaves_other_programs() -> Result<()> {
    let mut network = Network::new();
    network.path(&["r1", "r2", "r3"]);
    let lab = Lab::build(network)?;
    let r2 = lab.node("r2")?;
    r2.shell("tc qdisc add dev eth1 clsact; tc qdisc add dev eth2 ingress")?;
    r2.shell("tc filter add dev eth1 ingress protocol arp u32 match u32 1 1 classid 1:1")?;
    let state = || anyhow::Ok(filters(r2)? + &r2.shell("tc qdisc; ls /sys/class/net; ip route")?);
    let before = state()?;

    let plane = open(r2, &Options::default())?;
    assert_eq!(filters(r2)?.matches("switchback-").count(), 5);
    plane.close()?;
    assert_eq!(state()?, before);
    Ok(())
}

#[test]
fn another_programs_shared_filters_hinder_neither_a_start_nor_a_stop() -> Result<()> {
    let mut network = Network::new();
    network.path(&["r1", "r2"]);
    let lab = Lab::build(network)?;
    let r1 = lab.node("r1")?;
    r1.shell("tc qdisc add dev eth1 ingress_block 7 egress_block 8 clsact")?;
    let plane = r1.enter(|| Dataplane::open(&Options::default()))??;
    let refusal = plane.attach(index(r1, "eth1")?, true).unwrap_err().to_string();
    assert!(refusal.contains("shared block"), "{refusal}");
    Ok(plane.close()?)
}

#[test]
fn other_programs_filters_see_all_that_is_left_to_the_kernel() -> Result<()> {
    let mut ring = Ring::with_lsps(200)?;
    let r3 = ring.lab.node("r3")?.clone();
    let mirror = "u32 match u32 0 0 action mirred egress mirror dev tap continue";
    r3.shell("ip link add tap up type veth peer name sink; ip link set sink up")?;
    r3.shell(&format!("tc filter add dev eth1 ingress prio 30000 protocol ip {mirror} index 1"))?;
    r3.shell(&format!("tc filter add dev eth1 ingress prio 1 protocol mpls_uc {mirror} index 2"))?;
    let seen = |index: u8| {
        let actions = r3.shell(&format!("tc -s actions get action mirred index {index}"))?;
        let mut words = actions.split_whitespace().skip_while(|&word| word != "Sent");
        anyhow::Ok(words.nth(3).context("no counters")?.parse::<u64>()?)
    };
    for tcx in [false, true] {
        let mut options = Options::default();
        options.tcx = tcx;
        drop(ring.planes.remove(2));
        ring.planes.insert(2, open(&r3, &options)?);
        let before = [seen(1)?, seen(2)?];
        ring.wait_for_pings()?;
        assert!(seen(1)? > before[0], "a later filter missed what left the LSP");
        assert!(tcx || seen(2)? > before[1], "an earlier filter missed the labelled packets");
    }
    Ok(())
}

#[test]
fn a_restart_may_move_to_tcx_and_back_and_a_clean_stop_leaves_nothing_there() -> Result<()> {
    let mut ring = Ring::with_lsps(200)?;
    let restart = |ring: &mut Ring, tcx: bool| {
        let mut options = Options::default();
        options.tcx = tcx;
        ring.planes.clear();
        for router in ROUTERS {
            ring.planes.push(open(ring.lab.node(router)?, &options)?);
        }
        anyhow::Ok(())
    };
    let r2 = ring.lab.node("r2")?.clone();
    // How many programs eth1 has on tcx, if the kernel has that, and how many filters.
    let attached = || {
        let count = |hook| SchedClassifier::query_tcx("eth1", hook).ok().map(|(_, all)| all.len());
        let on_tcx =
            r2.enter(|| Some(count(TcAttachType::Ingress)? + count(TcAttachType::Egress)?))?;
        let filters =
            r2.shell("tc filter show dev eth1 ingress; tc filter show dev eth1 egress")?;
        anyhow::Ok((on_tcx, filters.matches("switchback-").count()))
    };
    let traffic = ring.lab.traffic("h1", "h3", Duration::from_millis(1))?;
    traffic.wait_flowing()?;
    for tcx in [true, true, false, true] {
        restart(&mut ring, tcx)?;
        traffic.wait_flowing()?;
        match attached()? {
            (None, filters) => assert_eq!(filters, 2),
            (Some(programs), filters) => {
                assert_eq!([programs, filters], if tcx { [2, 0] } else { [0, 2] })
            }
        }
    }
    let report = traffic.finish()?;
    assert_eq!((report.lost, report.duplicated), (0, 0));
    ring.transfer("h1")?;
    ring.plane("r2").close()?;
    assert!(matches!(attached()?, (None | Some(0), 0)));
    Ok(())
}
