//! `switchback decode`, on what running routers send.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use serde_json::Value;
use switchback_lab::{Cut, Lab, Network, wait_until};

use crate::common::{BINARY, assert_mentions, complaint, relax, wait_for_all};

/// A pcap file of raw IP with one BFD packet, which starts at octet 24.
fn one_packet() -> Vec<u8> {
    let file = [0xA1B2_C3D4, 0x0002_0004, 0, 0, 65535, 101, 3600, 5, 52, 52];
    let ip = [0x4500_0034, 0, 0xFF11_0000, 0x0A00_0001, 0x0A00_0002, 0xC000_0EC8, 0x0020_0000];
    let bfd = [0x20C0_0318, 7, 9, 3300, 3300, 0];
    [&file[..], &ip, &bfd].concat().into_iter().flat_map(u32::to_be_bytes).collect()
}

/// The records of a capture, as far as it has been written.
pub(crate) fn records(capture: &std::path::Path) -> Result<Vec<Value>> {
    let output = Command::new(BINARY).args(["decode", "--json"]).arg(capture).output()?;
    String::from_utf8(output.stdout)?.lines().map(|line| Ok(serde_json::from_str(line)?)).collect()
}

#[test]
fn a_pipe_is_printed_as_it_comes_and_a_cut_is_reported_after_it() -> Result<()> {
    let mut command = Command::new(BINARY);
    command
        .args(["decode", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut decode = command.spawn()?;
    let (mut input, output) = decode.stdin.take().zip(decode.stdout.take()).context("no pipes")?;
    input.write_all(&one_packet())?;
    let line = BufReader::new(output).lines().next().context("nothing was printed")??;
    assert_mentions(
        &line,
        &["    1 01:00:00.000005 10.0.0.1 > 10.0.0.2 bfd control state=up ", "multiplier=3"],
    );

    input.write_all(&one_packet()[24..60])?;
    drop(input);
    let end = decode.wait_with_output()?;
    assert_eq!(end.status.code(), Some(1));
    assert_mentions(
        &String::from_utf8(end.stderr)?,
        &["frames 1, bfd 1", "standard input is cut off after frame 1"],
    );
    Ok(())
}

#[test]
fn protocols_can_be_chosen_and_a_wrong_file_is_named() -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, one_packet())?;
    for (protocols, lines) in [("rsvp,ldp", 0), ("bfd", 1)] {
        let output = Command::new(BINARY)
            .args(["--json", "decode", "-p", protocols])
            .arg(file.path())
            .output()?;
        assert!(output.status.success() && output.stderr.is_empty());
        assert_eq!(output.stdout.lines().count(), lines);
    }
    for (path, cause) in
        [("Cargo.toml", "is text"), ("src", "directory"), ("absent.pcap", "No such file")]
    {
        assert_mentions(&complaint(Command::new(BINARY).args(["decode", path]))?, &[path, cause]);
    }
    Ok(())
}

#[test]
fn all_that_routers_send_in_a_failover_is_read_and_counted_as_tshark_counts() -> Result<()> {
    let mut network = Network::new();
    network.path(&["r1", "r2", "r3", "r1"]).tunnel("r1", "r3", "protection = 'segment'")?;
    relax(&mut network)?;
    let mut lab = Lab::build(network)?;
    let capture = lab.capture("r1", "r2")?;
    lab.start_all(BINARY)?;
    wait_for_all(&lab, "r1", "tunnels", |it| it["protected"] == true)?;
    lab.cut("r1", "r3", Cut::Carrier)?;
    let failed = lab.network().port("r1", "r3")?.address.to_string();
    wait_until("a notice names the failed link", || {
        Ok(records(capture.so_far().path())?.iter().any(|it| it["failed_links"][0] == *failed))
    })?;

    let pcap = capture.finish()?;
    let records = records(pcap.path())?;
    let text = serde_json::to_string(&records)?;
    for unwanted in [r#""error""#, r#""warning""#, r#""private""#, r#""unknown""#] {
        assert!(!text.contains(unwanted), "{unwanted} is in {text}");
    }
    assert_mentions(&text, &["shared_backup", "failure_notice"]);
    for protocol in ["rsvp", "bfd"] {
        let ours = records
            .iter()
            .filter(|it| it["protocol"] == protocol)
            .map(|it| it["frame"].to_string());
        let theirs = pcap.fields(&format!("{protocol} && !icmp"), &["frame.number"])?.concat();
        assert_eq!(ours.collect::<BTreeSet<_>>(), theirs.into_iter().collect());
    }
    Ok(())
}
