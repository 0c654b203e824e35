//! What a running program costs, as the kernel reports it.

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

use super::Process;

impl Process {
    /// Its process ID, then those of its children, such as the two helpers of FRR's `ldpd`.
    pub fn family(&self) -> Result<Vec<u32>> {
        let children = read(self.id(), &format!("task/{}/children", self.id()))?;
        let children = children.split_whitespace().map(str::parse);
        Ok([Ok(self.id())].into_iter().chain(children).collect::<Result<_, _>>()?)
    }

    /// The user and system time that all its threads have used.
    pub fn cpu_time(&self) -> Result<Duration> {
        cpu_time(self.id())
    }

    /// The same, with its children's.
    pub fn family_cpu_time(&self) -> Result<Duration> {
        self.family()?.into_iter().map(cpu_time).sum()
    }

    /// Its resident memory in bytes, code and shared libraries included.
    pub fn memory(&self) -> Result<u64> {
        kibibytes(self.id(), "status", "VmRSS:")
    }

    /// Its and its children's proportional set size in bytes: a page that several processes hold is
    /// divided among them.
    pub fn family_memory(&self) -> Result<u64> {
        self.family()?.into_iter().map(|id| kibibytes(id, "smaps_rollup", "Pss:")).sum()
    }

    /// The kernel's memory for the eBPF maps that it has open, in bytes.
    pub fn table_memory(&self) -> Result<u64> {
        let files = fs::read_dir(format!("/proc/{}/fdinfo", self.id()))?;
        let texts = files.filter_map(|file| fs::read_to_string(file.ok()?.path()).ok());
        let maps = texts.filter_map(|it| field(&it, "map_id:").zip(field(&it, "memlock:")));
        Ok(maps.collect::<BTreeMap<_, _>>().values().sum())
    }

    /// How many descriptors it has open.
    pub fn descriptors(&self) -> Result<usize> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.id()))?.count())
    }
}

fn cpu_time(id: u32) -> Result<Duration> {
    Ok(clock_getcpuclockid(Pid::from_raw(id.try_into()?))?.now()?.into())
}

fn read(id: u32, file: &str) -> Result<String> {
    Ok(fs::read_to_string(format!("/proc/{id}/{file}"))?)
}

/// A field that is given in KiB, in bytes.
fn kibibytes(id: u32, file: &str, key: &str) -> Result<u64> {
    Ok(field(&read(id, file)?, key).context("the process has ended")? * 1024)
}

/// The first number on the line that begins with `key`.
fn field(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse().ok())
}
