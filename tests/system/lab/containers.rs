//! `lab up --runtime docker`, and the image's entrypoint.

use std::fs;
use std::process::Command;

use anyhow::Result;
use switchback_lab::{Process, wait_until};

use super::Scratch;
use crate::common::{assert_mentions, complaint, succeed};
use crate::image::{self, docker};

const UP: &str = "up --runtime docker";

/// Written as a user would write it, with no `cmd` and no `sysctls`.
const PAIR: &str = r#"
topology:
  defaults: { kind: linux, image: IMAGE }
  nodes:
    a:
      binds: [a.toml:/etc/switchback/switchback.toml, frr.conf:/etc/frr/frr.conf]
      exec: [ip address add 10.9.0.1/30 dev eth1, sysctl -w net.ipv4.ip_default_ttl=77]
    b:
      env: { GREETING: two words }
      cmd: sh -c 'echo "$GREETING, $CLAB_INTFS" >/at-start; sleep infinity'
      exec: [ip address add 10.9.0.2/30 dev eth1, cat /absent]
      ports: ['8080:80']
    vendor: { kind: nokia_srlinux }
    monitor: { image: 'absent:1' }
  links:
    - endpoints: ['a:eth1', 'b:eth1']
    - endpoints: ['a:eth2', 'vendor:e1-1']
"#;

fn pair() -> Result<Scratch> {
    let it = Scratch::new()?;
    fs::create_dir(it.file.with_file_name(""))?;
    fs::write(&it.file, format!("name: {}{}", it.name, PAIR.replace("IMAGE", image::tag()?)))?;
    let config = "router-id = '10.9.0.1'\ninterface = [{ name = 'eth1' }]";
    fs::write(it.file.with_file_name("a.toml"), config)?;
    fs::write(it.file.with_file_name("frr.conf"), "ip route 10.77.0.0/16 blackhole\n")?;
    Ok(it)
}

fn is_gone(it: &Scratch) -> Result<bool> {
    let listed = docker(&["ps", "--all"])? + &docker(&["network", "ls"])?;
    let is_kept = fs::exists(format!("/run/switchback/{}.lab", it.name))?;
    Ok(!listed.contains(&it.name) && !it.has_namespaces()? && !is_kept)
}

#[test]
fn the_management_network_keeps_clear_of_the_labs_addresses() -> Result<()> {
    // All of Docker's pools but the last eight, in a file that is bound and in the lab's own.
    let it = pair()?;
    let route = |second| format!("ip route 172.{second}.0.0/24 blackhole\n");
    fs::write(it.file.with_file_name("frr.conf"), String::from_iter((16..32).map(route)))?;
    let add = |pool| format!("ip address add 192.168.{}.1/32 dev lo", pool * 16);
    let lines = Vec::from_iter((0..8).map(add)).join(", ");
    fs::write(&it.file, fs::read_to_string(&it.file)?.replace("cat /absent", &lines))?;

    succeed(&mut it.lab(UP))?;
    let shown = succeed(&mut it.lab("exec a ip -4 -brief address show dev eth0"))?.0;
    let is_left = |third| shown.contains(&format!(" 192.168.{third}."));
    assert!((128..256).any(is_left), "{shown}");
    assert_eq!(docker(&["network", "ls"])?.matches(&it.name).count(), 1);
    succeed(&mut it.lab("down"))?;
    assert!(is_gone(&it)?);
    Ok(())
}

#[test]
fn containers_are_wired_as_containerlab_wires_them_and_have_no_route_out() -> Result<()> {
    let it = pair()?;
    let notes = succeed(&mut it.lab(UP))?.1;
    assert_mentions(&notes, &["monitor is left out", "vendor is an empty", "`ports`", "/absent"]);
    assert_mentions(&complaint(&mut it.lab("up"))?, &["already up"]);
    let on = |words: &str| anyhow::Ok(succeed(&mut it.lab(&format!("exec {words}")))?.0);
    let [a, b] = ["a", "b"].map(|node| format!("clab-{}-{node}", it.name));

    wait_until("b's command has run", || Ok(on("b cat /at-start")? == "two words, 1\n"))?;
    // Links come after the start. Only a router is waited for, so only it is sure to see that.
    let (out, errors) = succeed(Command::new("docker").args(["logs", &a]))?;
    assert_mentions(&(out + &errors), &["waiting for interface eth1"]);
    assert_mentions(&on("a ip link show eth1")?, &["mtu 9500", "LOWER_UP"]);
    let mut ethtool = Command::new("ip");
    ethtool.args(["netns", "exec", &format!("switchback.{}:a", it.name), "ethtool", "-k", "eth1"]);
    assert_mentions(&succeed(&mut ethtool)?.0, &["tx-checksumming: off"]);
    assert_eq!(on("a sysctl -n net.ipv4.ip_forward net.ipv4.ip_default_ttl")?, "1\n77\n");
    assert_mentions(&on(&format!("a getent hosts {b}"))?, &[&b]);
    assert_eq!(on("b ip route show default")? + &on("b ip -6 route show default")?, "");
    assert!(!on("b ps -e")?.contains("zebra"));
    assert_eq!(it.lab("exec b sh -c").arg("exit 7").output()?.status.code(), Some(7));
    assert_mentions(&complaint(&mut it.lab("exec c true"))?, &["no node"]);

    let ping = || on("a ping -c 1 -W 1 10.9.0.2").map(|_| true);
    wait_until("the link works", ping)?;
    succeed(&mut it.lab("fail b"))?;
    assert!(ping().is_err());
    assert_eq!(it.json("status")?["links"][0]["state"], "cut: carrier");
    succeed(&mut it.lab("repair b"))?;
    wait_until("the link works again", ping)?;

    // containerlab stops a node with SIGKILL, and Docker starts it again with its files as they were.
    let frr_is_configured = || Ok(on("a ip route")?.contains("blackhole 10.77.0.0/16"));
    wait_until("FRR is configured", frr_is_configured)?;
    docker(&["kill", &a])?;
    wait_until("it has stopped", || Ok(it.json("status")?["nodes"][0]["daemon"] == "stopped"))?;
    docker(&["start", &a])?;
    wait_until("it runs again", || Ok(it.json("status")?["nodes"][0]["daemon"] == "running"))?;
    wait_until("FRR is configured again", frr_is_configured)?;

    succeed(&mut it.lab("down"))?;
    assert!(is_gone(&it)?);
    Ok(())
}

#[test]
fn containers_that_cannot_start_say_why_and_leave_nothing() -> Result<()> {
    for (file, from, to, words) in [
        (".toml", "10.9.0.1", "nonsense", &["a did not start", "switchback.toml:1"][..]),
        (".yml", "cmd: sh", "cmd: absent", &["b did not start", "absent"]),
        (".yml", "10.9.0.2/30 dev eth1", "10.9.0.2/30 dev eth9", &["b: ", "eth9"]),
        (".yml", "[a.toml", "[absent.toml", &["absent.toml to bind"]),
        (".yml", "kind: nokia_srlinux", "image: absent", &["vendor: Docker has no image absent"]),
    ] {
        let it = pair()?;
        it.edit(file, |text| text.replace(from, to))?;
        assert_mentions(&complaint(&mut it.lab(UP))?, words);
        assert!(is_gone(&it)?, "{to}");
    }
    Ok(())
}

#[test]
fn a_half_built_lab_of_containers_goes_when_it_is_interrupted_or_killed() -> Result<()> {
    for signal in ["SIGINT", "SIGKILL"] {
        let it = pair()?;
        // This line holds the lab half built for as long as the test needs.
        let hold = "sh -c 'until [ -e /run/switchback/go ]; do sleep 0.1; done'";
        it.edit(".yml", |text| text.replace("cat /absent", &format!("\"{hold}\"")))?;
        let mut up = Process::spawn(&mut it.lab(UP), &it.folder.path().join("up.log"))?;
        wait_until("a container is there", || Ok(docker(&["ps", "--all"])?.contains(&it.name)))?;
        up.signal(signal)?;
        _ = fs::write(format!("/run/switchback/{}.lab/1/go", it.name), "");
        assert!(!up.wait()?.success(), "{}", up.log());
        wait_until("the lab is gone", || is_gone(&it))?;
    }
    Ok(())
}
