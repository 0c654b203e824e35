//! Starting, restarting, filling up and stopping.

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
fn a_full_table_refuses_an_entry_and_still_replaces_one() -> Result<()> {
    let mut network = Network::new();
    network.router("r1");
    let lab = Lab::build(network)?;
    let mut options = Options::default();
    options.max_labels = 4;
    let plane = open(lab.node("r1")?, &options)?;
    let install = |value| plane.apply(&Change::Install(incoming(value), Action::Pop.into()));
    (16..20).try_for_each(install)?;
    let refusal = install(20).unwrap_err().to_string();
    assert_eq!(refusal, "the forwarding table of labels and tunnels is full");
    install(16)?;
    plane.apply(&Change::Remove(incoming(17)))?;
    Ok(install(20)?)
}
