//! What a plain namespace can take of a node's settings.
//!
//! Only what stays inside a network namespace applies: `net.*` sysctls, `exec` lines that run `ip`
//! on it, and this host's FRR. A file is written for containers, so the rest is no error.

use std::path::Path;

use anyhow::Result;

use super::deployment::Note;
use super::frr::Files;
use super::manifest::{Manifest, pairs};
use crate::Frr;

/// What `ip` can change in a namespace. Its other objects run programs or reach other namespaces.
const IP_OBJECTS: &str = "address addrlabel fou ila ioam l2tp link macsec maddress mptcp neighbor \
                          neighbour nexthop ntable route rule sr token tunnel tuntap xfrm";
/// Those of its options that choose an address family or a way to print, and their values.
const IP_OPTIONS: &str = "-4 -6 -M -f -family inet inet6 mpls -br -d -o -s";

pub(super) struct Setup<'a> {
    pub(super) sysctls: Vec<(&'a str, String)>,
    /// The words of the `exec` lines that are to run.
    pub(super) commands: Vec<Vec<String>>,
    /// FRR's files, and the daemons to start beside zebra.
    pub(super) frr: Option<(Files, Vec<String>)>,
}

impl<'a> Setup<'a> {
    /// `programs` is the folder that has FRR's daemons, if they are installed.
    pub(super) fn new(manifest: &'a Manifest, node: &str, programs: &Path, note: Note<'_>) -> Self {
        let (mut sysctls, mut commands) = (Vec::new(), Vec::new());
        let all = pairs(&manifest.nodes[node]["sysctls"]).into_iter();
        for (key, value) in all.filter(|(key, _)| key.starts_with("net.")) {
            match value.parse::<bool>() {
                Ok(_) => note(&format!("{node}: {key} is not set: write 1 or 0, not {value}")),
                Err(_) => sysctls.push((key, value)),
            }
        }
        for line in manifest.exec(node) {
            match line {
                Ok(words) if stays_inside(&words) => commands.push(words),
                Ok(words) => {
                    let line = words.join(" ");
                    note(&format!("{node}: {line:?} is not run, since it could change this host"));
                }
                Err(error) => note(&format!("{node}: {error}, so that is not run")),
            }
        }
        let frr = frr(manifest, node, programs, note)
            .inspect_err(|error| note(&format!("{node} runs no FRR: {error:#}")));
        Self { sysctls, commands, frr: frr.ok().flatten() }
    }
}

fn frr(
    manifest: &Manifest,
    node: &str,
    programs: &Path,
    note: Note<'_>,
) -> Result<Option<(Files, Vec<String>)>> {
    let Some(files) = Files::read(manifest, node)? else { return Ok(None) };
    Frr::expect_installed(programs)?;
    let mut daemons = files.daemons();
    daemons.retain(|line| {
        let name = line.split(' ').next().unwrap_or_default();
        let is_installed = programs.join(name).exists();
        if !is_installed {
            note(&format!("{node} runs no {name}: this machine's FRR has none"));
        }
        is_installed
    });
    Ok(Some((files, daemons)))
}

/// Whether an `exec` line runs `ip`, and acts on nothing but the namespace that it is run in.
fn stays_inside(words: &[String]) -> bool {
    let object = words.iter().skip(1).find(|word| IP_OPTIONS.split(' ').all(|it| it != *word));
    words[0] == "ip"
        && object.is_some_and(|word| IP_OBJECTS.split(' ').any(|it| it.starts_with(word)))
        && !words.iter().any(|word| word.ends_with("netns"))
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::fs;

    use super::*;

    /// A node's sysctls, commands and FRR daemons, as lines, and the notes on it. The machine has
    /// these of FRR's daemons, and the lab's `daemons` file asks for ospfd and mgmtd.
    fn set_up(settings: &str, installed: &[&str]) -> (Vec<String>, Vec<String>) {
        let folder = tempfile::tempdir().unwrap();
        let [file, daemons, programs] =
            ["x.clab.yml", "daemons", "frr"].map(|name| folder.path().join(name));
        fs::write(&file, format!("name: x\ntopology: {{ nodes: {{ a: {{ {settings} }} }} }}"))
            .unwrap();
        fs::write(daemons, "ospfd=yes\nospfd_options='-a'\nmgmtd=yes").unwrap();
        for daemon in installed {
            fs::create_dir_all(&programs).unwrap();
            fs::write(programs.join(daemon), "").unwrap();
        }
        let (manifest, notes) = (Manifest::load(&file).unwrap(), RefCell::new(Vec::new()));
        let Setup { sysctls, commands, frr } =
            Setup::new(&manifest, "a", &programs, &|note| notes.borrow_mut().push(note.into()));
        let lines = (sysctls.iter().map(|(key, value)| format!("{key}={value}")))
            .chain(commands.iter().map(|words| words.join(" ")))
            .chain(frr.into_iter().flat_map(|(_, daemons)| daemons));
        (lines.collect(), notes.into_inner())
    }

    #[test]
    fn a_sysctl_that_is_true_or_false_is_noted_and_the_networks_others_are_set() {
        let settings =
            "sysctls: { net.a: true, net.b: 1, kernel.c: 1, net.d: '4 8', net.e: false }";
        let (done, notes) = set_up(settings, &[]);
        assert_eq!(done, ["net.b=1", "net.d=4 8"]);
        assert_eq!(
            notes,
            [
                "a: net.a is not set: write 1 or 0, not true",
                "a: net.e is not set: write 1 or 0, not false"
            ]
        );
    }

    #[test]
    fn a_line_with_an_unclosed_quote_is_noted_and_those_around_it_run() {
        let (done, notes) = set_up(r#"exec: [ip link, "echo it's up", "", ip route]"#, &[]);
        assert_eq!(done, ["ip link", "ip route"]);
        assert_eq!(notes, [r#"a: a quote is not closed in "echo it's up", so that is not run"#]);
    }

    #[test]
    fn only_lines_that_stay_in_the_namespace_are_run() {
        let run = |line: &str| set_up(&format!("exec: ['{line}']"), &[]);
        for line in [
            "ip a a 10.0.0.1/24 dev eth1",
            "ip -f mpls route flush all",
            "ip -6 r flush all",
            "ip -br -o address",
            "ip -d -s link show",
            "ip token set ::1 dev eth1",
            "ip ntable change name arp_cache dev eth1 queue 8",
            "ip ioam namespace add 1",
            "ip ila list",
        ] {
            assert_eq!(run(line), (vec![line.to_owned()], vec![]));
        }
        for line in [
            "sysctl -p",
            "ip vrf exec blue sshd",
            "ip net exec other sh",
            "ip -d -n other link set lo down",
            "ip -b file",
            "ip -batch file",
            "ip link set eth1 netns 1",
            "ip monitor",
        ] {
            let note = format!("a: {line:?} is not run, since it could change this host");
            assert_eq!(run(line), (vec![], vec![note]));
        }
    }

    const WITH_FRR: &str = "binds: ['daemons:/etc/frr/daemons'], exec: [ip link]";

    #[test]
    fn where_frr_is_not_installed_a_node_is_set_up_without_it() {
        let (done, notes) = set_up(WITH_FRR, &[]);
        assert_eq!(done, ["ip link"]);
        assert_eq!(notes, ["a runs no FRR: FRR is not installed: on Debian, `apt install frr`"]);
    }

    #[test]
    fn a_daemon_that_the_installed_frr_lacks_is_noted_and_the_others_start() {
        let (done, notes) = set_up(WITH_FRR, &["zebra", "staticd", "ospfd"]);
        assert_eq!(done, ["ip link", "ospfd -a", "staticd"]);
        assert_eq!(notes, ["a runs no mgmtd: this machine's FRR has none"]);
    }
}
