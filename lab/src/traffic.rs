//! Numbered UDP packets, and the outage that they show.
//!
//! An outage is the time between the arrivals on either side of a run of lost packets, by the
//! kernel's receive timestamps. It owes nothing to what the routers say of themselves, and errs
//! only upward: by up to two intervals, and by any time that the sender was kept from running.

mod transfer;

use std::io::IoSliceMut;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;

use crate::process::{command, run};
use crate::{Lab, wait_until};

const PAYLOAD: usize = 64;
/// So many packets in a row show that traffic flows.
const STEADY: u64 = 20;
/// How long the last packets are given to arrive.
const DRAIN: Duration = Duration::from_millis(50);
/// Above even the routers' switchover threads: a real host would not pause while they work.
const SENDER_PRIORITY: &str = "45";

/// A stream of numbered packets between two nodes.
#[derive(Debug)]
pub struct Traffic {
    progress: Arc<Progress>,
    thread: Option<JoinHandle<Log>>,
}

/// What became of a stream, from its first packet to arrive.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Packets sent.
    pub sent: u64,
    /// Packets that never arrived.
    pub lost: u64,
    /// Extra copies that arrived.
    pub duplicated: u64,
    /// Packets that arrived after a later one.
    pub reordered: u64,
    /// The time without traffic, summed over the runs of lost packets.
    pub outage: Duration,
    /// When the last packet before the first loss arrived.
    pub outage_began: Option<SystemTime>,
    /// From then until the first packet after the last loss arrived.
    pub disruption: Duration,
}

#[derive(Debug, Default)]
struct Progress {
    stop: AtomicBool,
    sent: AtomicU64,
    /// The highest number that ended a run of `STEADY` arrivals.
    steady_at: AtomicU64,
}

#[derive(Debug)]
struct Log {
    /// Each packet's number and time, in order of arrival.
    arrivals: Vec<(u64, SystemTime)>,
    sent: u64,
    ended: SystemTime,
}

impl Lab {
    /// Sends a packet every `interval` from one node's address to another's, and returns once they
    /// are arriving.
    pub fn traffic(&self, from: &str, to: &str, interval: Duration) -> Result<Traffic> {
        self.traffic_to(from, to, vec![self.network.address(to)?], interval)
    }

    /// The same, to each of several addresses of `to` in turn.
    pub(crate) fn traffic_to(
        &self,
        from: &str,
        to: &str,
        targets: Vec<Ipv4Addr>,
        interval: Duration,
    ) -> Result<Traffic> {
        let bind =
            |node, address| anyhow::Ok(self.node(node)?.enter(|| UdpSocket::bind((address, 0)))??);
        let sender = bind(from, self.network.address(from)?)?;
        let receiver = bind(to, Ipv4Addr::UNSPECIFIED)?;
        sender.set_nonblocking(true)?;
        setsockopt(&receiver, sockopt::ReceiveTimestampns, &true)?;
        setsockopt(&receiver, sockopt::RcvBufForce, &(8 << 20))?;
        let (port, progress) = (receiver.local_addr()?.port(), Arc::<Progress>::default());
        let stream = Stream { sender, receiver, targets, port, progress: progress.clone() };
        let thread =
            thread::Builder::new().name("traffic".into()).spawn(move || stream.run(interval))?;
        let traffic = Traffic { progress, thread: Some(thread) };
        traffic.wait_flowing().with_context(|| format!("nothing gets from {from} to {to}"))?;
        Ok(traffic)
    }
}

impl Traffic {
    /// Waits until packets sent from now on arrive steadily.
    pub fn wait_flowing(&self) -> Result<()> {
        let target = self.progress.sent.load(Relaxed) + STEADY;
        wait_until("traffic flows", || Ok(self.progress.steady_at.load(Relaxed) > target))
    }

    /// Waits until traffic flows, then stops and reports.
    pub fn finish(self) -> Result<Report> {
        self.wait_flowing()?;
        self.stop()
    }

    /// Stops and reports, whether or not traffic flows.
    pub fn stop(mut self) -> Result<Report> {
        self.progress.stop.store(true, Relaxed);
        let thread = self.thread.take().context("the traffic has stopped")?;
        Ok(thread.join().map_err(|_| anyhow!("the traffic thread panicked"))?.report())
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.progress.stop.store(true, Relaxed);
    }
}

struct Stream {
    sender: UdpSocket,
    receiver: UdpSocket,
    targets: Vec<Ipv4Addr>,
    port: u16,
    progress: Arc<Progress>,
}

impl Stream {
    fn run(self, interval: Duration) -> Log {
        // Where real time is not allowed, the pace is only less even.
        let thread = nix::unistd::gettid().to_string();
        run(command("chrt").args(["--fifo", "--pid", SENDER_PRIORITY, &thread]), "").ok();

        let (mut arrivals, mut sent, mut due) = (Vec::new(), 0u64, Instant::now());
        for &target in self.targets.iter().cycle().take_while(|_| !self.progress.stop.load(Relaxed))
        {
            let mut payload = [0; PAYLOAD];
            payload[..8].copy_from_slice(&sent.to_be_bytes());
            // A packet that the host refuses to send is as lost as any other.
            self.sender.send_to(&payload, (target, self.port)).ok();
            sent += 1;
            self.progress.sent.store(sent, Relaxed);
            self.collect(&mut arrivals);
            // After a stall, carry on at the same pace and send no burst.
            let now = Instant::now();
            due = (due + interval).max(now + interval / 4);
            thread::sleep(due - now);
        }
        let ended = SystemTime::now();
        thread::sleep(DRAIN);
        self.collect(&mut arrivals);
        Log { arrivals, sent, ended }
    }

    fn collect(&self, arrivals: &mut Vec<(u64, SystemTime)>) {
        while let Some((number, time)) = self.receive() {
            arrivals.push((number, time));
            let earlier = arrivals.len().checked_sub(STEADY as usize).map(|at| arrivals[at].0);
            if earlier.is_some_and(|earlier| number < earlier + STEADY) {
                self.progress.steady_at.fetch_max(number, Relaxed);
            }
        }
    }

    fn receive(&self) -> Option<(u64, SystemTime)> {
        let (mut number, mut control) = ([0; 8], nix::cmsg_space!(TimeSpec));
        let (socket, mut parts) = (self.receiver.as_raw_fd(), [IoSliceMut::new(&mut number)]);
        let message = recvmsg::<()>(socket, &mut parts, Some(&mut control), MsgFlags::MSG_DONTWAIT);
        let time = match message.ok()?.cmsgs().ok()?.next()? {
            ControlMessageOwned::ScmTimestampns(time) => SystemTime::UNIX_EPOCH + time.into(),
            _ => return None,
        };
        Some((u64::from_be_bytes(number), time))
    }
}

impl Log {
    fn report(mut self) -> Report {
        let mut report = Report::default();
        let mut highest = 0;
        let mut seen = std::collections::HashSet::new();
        self.arrivals.retain(|&(number, _)| {
            let first_copy = seen.insert(number);
            report.duplicated += u64::from(!first_copy);
            report.reordered += u64::from(first_copy && number < highest);
            highest = highest.max(number);
            first_copy
        });
        self.arrivals.sort_unstable();
        self.arrivals.push((self.sent, self.ended));
        report.sent = self.sent - self.arrivals[0].0;
        for &[(before, began), (after, ended)] in self.arrivals.array_windows() {
            if after > before + 1 {
                report.lost += after - before - 1;
                report.outage += ended.duration_since(began).unwrap_or_default();
                let first = report.outage_began.get_or_insert(began);
                report.disruption = ended.duration_since(*first).unwrap_or_default();
            }
        }
        report
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_gaps_with_loss_count_as_outage() {
        let at = |ms| SystemTime::UNIX_EPOCH + Duration::from_millis(ms);
        let arrivals = [(2, 2), (3, 50), (7, 54), (9, 56), (8, 57), (9, 58)];
        let arrivals = arrivals.map(|(number, ms)| (number, at(ms))).to_vec();
        let expected = Report {
            sent: 10,
            lost: 5,
            duplicated: 1,
            reordered: 1,
            outage: Duration::from_millis(4 + 3),
            outage_began: Some(at(50)),
            disruption: Duration::from_millis(9),
        };
        assert_eq!(Log { arrivals, sent: 12, ended: at(59) }.report(), expected);
    }
}
