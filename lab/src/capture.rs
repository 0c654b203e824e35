//! Packet captures, taken by tcpdump and read by tshark.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::process::{command, run};
use crate::{Lab, Process};

/// A capture in progress.
#[derive(Debug)]
pub struct Capture {
    tcpdump: Process,
    pcap: Pcap,
}

/// A capture's file, which goes with the lab.
#[derive(Clone, Debug)]
pub struct Pcap(PathBuf);

impl Lab {
    /// Captures what `a` sends to `b` and what it receives from `b`. The capture ends if the link
    /// loses carrier.
    pub fn capture(&self, a: &str, b: &str) -> Result<Capture> {
        let device = self.site.ways(a, Some(b))?[0].device();
        let mut name = tempfile::Builder::new();
        let (_, path) = name.suffix(".pcap").tempfile_in(self.folder())?.keep()?;
        let mut command = self.site.wires.command("tcpdump");
        command.args(["--immediate-mode", "--packet-buffered", "-B", "32768", "-s", "9600"]);
        command.args(["-Z", "root", "-i", &device, "-w"]).arg(&path);
        let mut tcpdump = Process::spawn(&mut command, &path.with_extension("log"))?;
        tcpdump.wait_ready("tcpdump", |tcpdump| tcpdump.log().contains("listening on"))?;
        Ok(Capture { tcpdump, pcap: Pcap(path) })
    }
}

impl Capture {
    /// The file as it grows, for waiting until some packet is in it.
    pub fn so_far(&self) -> &Pcap {
        &self.pcap
    }

    /// Stops capturing.
    pub fn finish(mut self) -> Result<Pcap> {
        self.tcpdump.signal("SIGTERM")?;
        self.tcpdump.wait()?;
        Ok(self.pcap)
    }
}

impl Pcap {
    /// Where the file is.
    pub fn path(&self) -> &Path {
        &self.0
    }

    /// These tshark fields of each packet that matches a display filter.
    pub fn fields(&self, filter: &str, fields: &[&str]) -> Result<Vec<Vec<String>>> {
        let mut tshark = command("tshark");
        tshark.args(["-n", "-T", "fields", "-Y", filter, "-r"]).arg(&self.0);
        let output = run(tshark.args(fields.iter().flat_map(|field| ["-e", field])), "")?;
        Ok(output.lines().map(|line| line.split('\t').map(str::to_owned).collect()).collect())
    }

    /// tshark's warnings and errors about the packets that match a display filter.
    pub fn warnings(&self, filter: &str) -> Result<Vec<String>> {
        let filter = format!("({filter}) && (_ws.malformed || _ws.expert.severity >= warning)");
        let found = self.fields(&filter, &["frame.number", "_ws.expert.message"])?;
        Ok(found.iter().map(|fields| format!("frame {}", fields.join(": "))).collect())
    }
}
