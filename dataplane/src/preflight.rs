//! Finding out early, and in plain words, that forwarding cannot work here.

use std::{fs, thread};

use nix::sched::{CloneFlags, unshare};

use crate::attachment::Filters;
use crate::error::{Doing, Error, Result};
use crate::netlink::socket::Netlink;
use crate::programs::Programs;
use crate::{Options, detour};

/// With their numbers. CAP_SYS_ADMIN covers CAP_BPF and CAP_PERFMON, and only it lets a restarted
/// daemon open the tables that are in use.
const CAPABILITIES: [(&str, u32); 3] =
    [("CAP_NET_ADMIN", 12), ("CAP_NET_RAW", 13), ("CAP_SYS_ADMIN", 21)];

/// Names the privilege or kernel feature that forwarding needs and does not have.
///
/// It tries everything in a network namespace of its own, and leaves nothing behind.
/// [`Dataplane::open`](crate::Dataplane::open) gives the same errors, so a daemon need not call it.
pub fn preflight() -> Result<()> {
    check_privileges()?;
    let trial = || {
        unshare(CloneFlags::CLONE_NEWNET)
            .map_err(|error| Error::unsupported("make a namespace", "CONFIG_NET_NS", &error))?;
        let programs =
            Programs::load(&Options { max_labels: 1, max_prefixes: 1, tcx: false }, None)?;
        let netlink = Netlink::open().doing("open a routing socket")?;
        detour::ensure(&mut Filters::new(netlink, programs, false, false)?.netlink)
            .map_err(no_veth)?;
        Ok(())
    };
    thread::spawn(trial).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

pub(crate) fn no_veth(error: std::io::Error) -> Error {
    Error::unsupported("make a veth pair", "CONFIG_VETH, or its module", &error)
}

pub(crate) fn check_privileges() -> Result<()> {
    let status = fs::read_to_string("/proc/thread-self/status").doing("read /proc")?;
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let effective = effective.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    let lacks = |&(_, bit): &(&str, u32)| effective.is_some_and(|mask| mask >> bit & 1 == 0);
    let missing: Vec<_> = CAPABILITIES.into_iter().filter(lacks).map(|(name, _)| name).collect();
    if missing.is_empty() { Ok(()) } else { Err(Error::Privilege(missing.join(", "))) }
}
