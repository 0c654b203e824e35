//! The commands that need no daemon and no privileges.

use std::fs;
use std::process::Command;

use anyhow::Result;
use serde_json::Value;
use tempfile::TempDir;

use crate::common::{BINARY, assert_mentions, complaint, line};

/// `check` of r1's files on the line network, after an edit of their bytes.
fn check(edit: impl Fn(String) -> Vec<u8>) -> Result<(TempDir, Command)> {
    let (folder, network) = (TempDir::new()?, line()?);
    fs::write(folder.path().join("topology.toml"), edit(network.topology_file()))?;
    fs::write(folder.path().join("r1.toml"), edit(network.config_file("r1")?))?;
    let mut command = Command::new("setpriv");
    command.args(["--bounding-set=-all", "--inh-caps=-all", BINARY, "check", "--json", "--config"]);
    command.arg(folder.path().join("r1.toml"));
    Ok((folder, command))
}

#[test]
fn check_accepts_good_files_as_unix_and_windows_save_them() -> Result<()> {
    let windows = |text: String| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let encodings: [&dyn Fn(String) -> Vec<u8>; 3] =
        [&String::into_bytes, &|text| windows(text).into_bytes(), &|text| {
            windows(text).encode_utf16().flat_map(u16::to_le_bytes).collect()
        }];
    for encode in encodings {
        let (_folder, mut command) = check(encode)?;
        let summary: Value = serde_json::from_slice(&command.output()?.stdout)?;
        assert_eq!((&summary["tunnels"], &summary["topology_links"]), (&1.into(), &2.into()));
    }
    Ok(())
}

#[test]
fn check_gives_the_file_the_line_the_key_and_what_was_expected() -> Result<()> {
    for (from, to, file, key) in [
        (r#"bandwidth = "10M""#, r#"bandwidth = "lots""#, "r1.toml", "tunnel[0].bandwidth"),
        ("rsvp = true", "rvsp = true", "r1.toml", "rvsp"),
        (r#"to = "10.255.0.3""#, r#"to = "10.255.0.9""#, "r1.toml", "tunnel[0].to"),
        ("metric = 10", r#"metric = "ten""#, "topology.toml", "link[0].metric"),
    ] {
        let (folder, mut command) = check(|text| text.replace(from, to).into_bytes())?;
        let text = fs::read_to_string(folder.path().join(file))?;
        let number = text.lines().position(|line| line == to).unwrap() + 1;
        assert_mentions(&complaint(&mut command)?, &[&format!("{file}:{number}"), key, "expected"]);
    }
    Ok(())
}

#[test]
fn a_missing_file_or_daemon_is_named() -> Result<()> {
    let folder = TempDir::new()?;
    let absent = folder.path().join("absent");
    for command in ["check", "daemon"] {
        let error = complaint(Command::new(BINARY).args([command, "--config"]).arg(&absent))?;
        assert_mentions(&error, &["absent", "No such file"]);
    }
    let error = complaint(Command::new(BINARY).args(["show", "tunnels", "--socket"]).arg(&absent))?;
    assert_mentions(&error, &["absent", "switchback daemon"]);
    Ok(())
}

#[test]
fn the_man_page_the_completions_and_the_manual_know_the_commands() -> Result<()> {
    let print = |arguments: &[&str]| {
        anyhow::Ok(String::from_utf8(Command::new(BINARY).args(arguments).output()?.stdout)?)
    };
    assert_mentions(
        &print(&["man"])?,
        &[".TH switchback 1", "switchback show tunnels", "manual\\-to\\-working"],
    );
    for shell in ["bash", "zsh", "fish"] {
        assert_mentions(&print(&["completions", shell])?, &["tunnels", "protect"]);
    }
    let manual = include_str!("../../docs/commands.md");
    for group in [&["--help"][..], &["show", "--help"], &["lab", "--help"]] {
        let help = print(group)?;
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let names = listed.map_while(|line| line.split_whitespace().next());
        for name in names.filter(|name| *name != "help") {
            let start =
                format!("`{} {name}", group[..group.len() - 1].join(" ")).replace("` ", "`");
            assert!(manual.contains(&start), "docs/commands.md lacks {start}`");
        }
    }
    Ok(())
}
