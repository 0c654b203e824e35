//! The lab itself, with the kernel and FRR as its routers. These tests need root.

use std::time::Duration;

use anyhow::Result;
use switchback_lab::{Cut, Lab, Network, pause, wait_until};

const PACE: Duration = Duration::from_millis(1);

fn two_hosts() -> Result<Lab> {
    let mut network = Network::new();
    network.host("h1", "r1").host("h2", "r1");
    Lab::build(network)
}

#[test]
fn each_cut_loses_traffic_in_the_directions_it_should() -> Result<()> {
    let lab = two_hosts()?;
    for cut in [Cut::Silent, Cut::OneWay, Cut::Carrier] {
        let (out, back) = (lab.traffic("h1", "h2", PACE)?, lab.traffic("h2", "h1", PACE)?);
        lab.cut("r1", "h2", cut)?;
        pause(Duration::from_millis(300))?;
        let link = lab.node("r1")?.shell("ip link show eth2")?;
        assert_eq!(link.contains("LOWER_UP"), cut != Cut::Carrier, "{cut}: {link}");
        assert!(link.contains(",UP"), "{cut}: {link}");
        let (out, back) = (out.stop()?, back.stop()?);
        assert!(out.lost > 0 && out.outage >= Duration::from_millis(300), "{cut}: {out:?}");
        assert_eq!(back.lost > 0, cut != Cut::OneWay, "{cut}: {back:?}");
        lab.repair("r1", "h2")?;
    }
    lab.ping("h1", "h2")
}

#[test]
fn a_capture_sees_both_directions() -> Result<()> {
    let lab = two_hosts()?;
    let capture = lab.capture("r1", "h2")?;
    lab.ping("h1", "h2")?;
    wait_until("request and reply are captured", || {
        Ok(capture
            .so_far()
            .fields("icmp", &["icmp.type"])?
            .concat()
            .ends_with(&["8".into(), "0".into()]))
    })?;
    assert_eq!(capture.finish()?.warnings("icmp")?, [""; 0]);
    Ok(())
}

#[test]
fn dropping_a_lab_leaves_nothing() -> Result<()> {
    let lab = two_hosts()?;
    let mut stray = lab.node("h1")?.command("sleep").arg("100").spawn()?;
    let (folder, name) = (lab.folder().to_owned(), lab.node("h1")?.name().to_owned());
    wait_until("the stray process is inside", || {
        Ok(std::fs::read_to_string(format!("/proc/{}/comm", stray.id()))? == "sleep\n")
    })?;
    drop(lab);
    assert!(!stray.wait()?.success());
    assert!(!folder.exists() && !std::fs::exists(format!("/run/netns/{name}"))?);
    Ok(())
}

#[test]
fn frr_routes_between_routers() -> Result<()> {
    let mut network = Network::new();
    network.path(&["r1", "r2"]);
    let lab = Lab::build(network)?;
    let config = "interface eth1\n ip ospf network point-to-point\n ip ospf hello-interval 1\n\
                  router ospf\n network 10.0.0.0/8 area 0\n timers throttle lsa all 0\n timers lsa min-arrival 0";
    let r1 = lab.start_frr("r1", &["ospfd"], config)?;
    let _r2 = lab.start_frr("r2", &["ospfd"], config)?;
    lab.ping("r1", "r2")?;
    assert_eq!(r1.show("ip route")?["10.255.0.2/32"][0]["protocol"], "ospf");
    Ok(())
}
