//! The demonstration of OAM: a forwarding entry goes wrong behind its daemon's back, in three ways,
//! while signalling and BFD see nothing amiss.

use std::net::UdpSocket;
use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::Value;
use switchback_mpls::Label;
use switchback_mpls::fib::Key;

use crate::demo::Moment;
use crate::{Lab, Network, wait_until};

/// The network, as the demonstration draws it.
pub const DIAGRAM: &str = r"
                           .-- r4 -- h4      tunnel r1-r4
  h1 -- r1 ---- r2 ---- r3
                           '-- r5 -- h5      tunnel r1-r5
";
/// How many packets h1 sends h4 once a fault has been found.
pub const PACKETS: u64 = 20;

const TAILS: [&str; 2] = ["r4", "r5"];

/// What goes wrong at r2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    /// Tunnel r1-r4 gets a label that r3 does not know.
    BlackHole,
    /// The two tunnels get one another's labels.
    Swap,
    /// Tunnel r1-r4 gets the label of r1-r5.
    Leak,
}

/// One fault and its repair.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The fault.
    pub kind: Fault,
    /// How many of the [`PACKETS`] for h4 reached r5 and were suppressed there.
    pub suppressed: u64,
    /// What `traceroute r1-r4` says at r1 meanwhile.
    pub traceroute: String,
    /// What the routers reported, from the moment of the fault.
    pub timeline: Vec<Moment>,
    /// The same from the moment of the repair.
    pub repair: Vec<Moment>,
}

/// The network, running.
#[derive(Debug)]
pub struct Misdelivery(Lab);

impl Misdelivery {
    /// Builds the network with FFD at this interval, such as `"10ms"`, and waits for the probes.
    pub fn start(binary: &Path, interval: &str) -> Result<Self> {
        let mut network = Network::new();
        network.path(&["r1", "r2", "r3", "r4"]).path(&["r3", "r5"]);
        network.host("h1", "r1").host("h4", "r4").host("h5", "r5");
        for tail in TAILS {
            network.tunnel(
                "r1",
                tail,
                &format!("oam = {{ probe = 'ffd', interval = '{interval}' }}"),
            )?;
        }
        let mut scene = Self(Lab::build(network)?);
        scene.0.start_all(binary)?;
        scene.wait_for([None; 2])?;
        Ok(scene)
    }

    /// The running lab.
    pub fn lab(&self) -> &Lab {
        &self.0
    }

    /// Corrupts r2's entries, waits for the defects that must follow, repairs the entries, and waits
    /// for the defects to clear.
    pub fn corrupt(&self, fault: Fault) -> Result<Finding> {
        let [(in4, out4), (in5, out5)] = [self.labels("r1-r4")?, self.labels("r1-r5")?];
        let (writes, defects) = match fault {
            Fault::BlackHole => (vec![(in4, Label::MAX)], [Some("dLOCV"), None]),
            Fault::Swap => (vec![(in4, out5), (in5, out4)], [Some("dTTSI_Mismatch"); 2]),
            Fault::Leak => (vec![(in4, out5)], [Some("dLOCV"), Some("dTTSI_Mismerge")]),
        };
        let broken = self.overwrite(&writes)?;
        self.wait_for(defects)?;
        let suppressed = self.send_traffic(fault != Fault::BlackHole)?;
        let trace = self.0.command("r1", "traceroute r1-r4")?.output()?;
        let found = self.0.timeline(&["r1", "r3", "r4", "r5"], broken)?;

        let repaired = self.overwrite(&[(in4, out4), (in5, out5)])?;
        self.wait_for([None; 2])?;
        let mut repair = self.0.timeline(&TAILS, repaired)?;
        repair.retain(|moment| moment.event == "defect-cleared");
        // The head stops believing in a defect three seconds after the last BDI.
        self.0
            .wait_for("r1", "oam", |rows| rows[0]["state"] == "ok" && rows[1]["state"] == "ok")?;
        let traceroute = String::from_utf8(trace.stdout)?;
        let timeline =
            found.into_iter().filter(|moment| moment.event != "defect-cleared").collect();
        Ok(Finding { kind: fault, suppressed, traceroute, timeline, repair })
    }

    /// A tunnel's incoming and outgoing labels at r2.
    fn labels(&self, tunnel: &str) -> Result<(Label, Label)> {
        let lsp = &self.0.show("r2", &format!("lsps {tunnel}"))?[0];
        let label = |key| serde_json::from_value(Value::clone(&lsp[key]));
        Ok((label("in_label")?, label("out_label")?))
    }

    /// Gives the time of the first write.
    fn overwrite(&self, writes: &[(Label, Label)]) -> Result<SystemTime> {
        let write = |&(incoming, outgoing): &(Label, Label)| {
            switchback_dataplane::misdirect(Key::Label(incoming), outgoing)
                .map(|_| SystemTime::now())
        };
        let times = self
            .0
            .node("r2")?
            .enter(|| writes.iter().map(write).collect::<Result<Vec<_>, _>>())??;
        times.first().copied().context("there is nothing to write")
    }

    fn wait_for(&self, defects: [Option<&str>; 2]) -> Result<()> {
        for (tail, defect) in TAILS.into_iter().zip(defects) {
            let state = if defect.is_some() { "defect" } else { "ok" };
            self.0.wait_for(tail, "oam", |rows| {
                rows[0]["state"] == state && rows[0]["defect"].as_str() == defect
            })?;
        }
        Ok(())
    }

    /// Sends packets from h1 to h4, and gives how many r5 suppressed.
    fn send_traffic(&self, reaches_r5: bool) -> Result<u64> {
        let count = || {
            let drops = self.0.show("r5", "forwarding drops")?;
            let row =
                drops.as_array().into_iter().flatten().find(|row| row["reason"] == "suppressed");
            row.and_then(|row| row["packets"].as_u64())
                .context("r5 does not count suppressed packets")
        };
        let (before, h4) = (count()?, self.0.network().address("h4")?);
        let socket = self.0.node("h1")?.enter(|| UdpSocket::bind("0.0.0.0:0"))??;
        for _ in 0..PACKETS {
            socket.send_to(b"for h4 only", (h4, 9))?;
        }
        wait_until("r5 has seen the packets", || Ok(!reaches_r5 || count()? >= before + PACKETS))?;
        Ok(count()? - before)
    }
}
