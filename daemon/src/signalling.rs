//! The main thread's loop: ordinary RSVP messages, the router's bulk work, and chores.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::Result;
use socket2::{SockFilter, SockRef};
use switchback_router::Router;
use switchback_rsvp_te::{Datagram, Socket};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::sleep_until;

use crate::daemon::Daemon;
use crate::shared::{Chore, Shared};

pub(crate) const LARGEST_DATAGRAM: usize = 65_535;
/// How long the loop works before the control socket and the metrics get a turn.
const TURN: Duration = Duration::from_millis(2);
/// The steps in a batch. The router's lock is released after each.
const DATAGRAMS: usize = 16;
const TIMEOUTS: usize = 128;

/// Opens a socket for the urgent messages only, which it marks with DSCP CS7, or for the others. So
/// an urgent one never stands in a queue behind ten thousand Paths.
pub(crate) fn open_socket(urgent: bool) -> io::Result<Socket> {
    use libc::{BPF_ABS, BPF_ALU, BPF_B, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_RSH};
    const CS7: u32 = 56;
    let op = |code: u32, value| SockFilter::new(code as u16, 0, 0, value);
    let filter = [
        op(BPF_LD | BPF_B | BPF_ABS, 1),
        op(BPF_ALU | BPF_RSH, 2),
        SockFilter::new((BPF_JMP | BPF_JEQ) as u16, u8::from(!urgent), u8::from(urgent), CS7),
        op(BPF_RET, u32::MAX),
        op(BPF_RET, 0),
    ];
    let socket = Socket::open()?;
    SockRef::from(&socket).attach_filter(&filter)?;
    if urgent {
        SockRef::from(&socket).set_tos_v4(CS7 << 2)?;
    }
    Ok(socket)
}

/// The next datagram, if one is queued.
pub(crate) fn receive(shared: &Shared, socket: &Socket, buffer: &mut [u8]) -> Option<Datagram> {
    loop {
        match socket.receive(buffer) {
            Ok(datagram) => return Some(datagram),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
            Err(_) => shared.metrics.count_error("rsvp-receive"),
        }
    }
}

/// Lets tokio wait until a descriptor is readable.
#[allow(unsafe_code, reason = "tokio cannot check that a descriptor stays open")]
pub(crate) fn watch(source: &impl AsFd) -> io::Result<AsyncFd<OwnedFd>> {
    let copy = source.as_fd().try_clone_to_owned()?;
    // SAFETY: the `AsyncFd` owns the copy, which so stays open, and the same, for as long as it lives.
    Ok(unsafe { AsyncFd::register_with_interest(copy, Interest::READABLE) }?)
}

pub(crate) async fn run(daemon: &Daemon) -> Result<()> {
    let shared = &*daemon.shared;
    let socket = watch(&shared.bulk_socket)?;
    let bell = watch(&shared.bulk_bell)?;
    let mut buffer = vec![0; LARGEST_DATAGRAM];
    loop {
        let end_of_turn = Instant::now() + TURN;
        while work(daemon, &mut buffer) {
            if Instant::now() >= end_of_turn {
                break;
            }
        }
        if Instant::now() >= end_of_turn {
            tokio::task::yield_now().await;
            continue;
        }
        let deadline = shared.read(Router::poll_timeout);
        let wake = deadline.unwrap_or(end_of_turn);
        tokio::select! {
            ready = socket.readable() => ready?.clear_ready(),
            ready = bell.readable() => {
                ready?.clear_ready();
                shared.bulk_bell.silence();
            }
            () = sleep_until(wake.into()), if deadline.is_some() => {
                shared.metrics.bulk_lateness.observe(wake.elapsed().as_secs_f64());
            }
        }
    }
}

/// Does a batch of steps of each kind, and says whether there was any to do. What a batch has to
/// say to a neighbour goes in a few bundles, where single steps would each send a datagram.
fn work(daemon: &Daemon, buffer: &mut [u8]) -> bool {
    let shared = &*daemon.shared;
    let received = repeat(if shared.read(Router::is_behind) { 0 } else { DATAGRAMS }, || {
        let datagram = receive(shared, &shared.bulk_socket, buffer)?;
        shared.step_quietly(|router, now| router.handle_rsvp(now, datagram));
        Some(())
    });
    let were_due = repeat(TIMEOUTS, || {
        shared.step_quietly(|router, now| {
            router.poll_timeout().filter(|&at| at <= now).map(|_| router.handle_timeout(now))
        })
    });
    for chore in shared.take_chores() {
        match chore {
            Chore::Link { event, is_port } => {
                daemon.ldp.handle_link(&event);
                daemon.host.borrow_mut().handle_link(event, is_port);
            }
            Chore::Liveness { verdict, is_absence } => {
                daemon.ldp.handle_liveness(verdict, is_absence)
            }
            Chore::Route { to, via } => daemon.host.borrow_mut().set_route(to, via),
            Chore::Record(time, event) => daemon.record(time, event),
            Chore::Sweep => daemon.sweep(),
        }
    }
    let sent = repeat(DATAGRAMS, || {
        shared.step_quietly(|router, _| router.poll_transmit()).map(|it| shared.send(&it))
    });
    received + were_due + sent > 0
}

/// Takes a step until it has nothing to do, or `most` times, and says how often it did something.
fn repeat(most: usize, step: impl FnMut() -> Option<()>) -> usize {
    std::iter::from_fn(step).take(most).count()
}
