//! OAM on real sockets: the probe thread, and the main thread's task for LSP ping and LDP's probes.

mod inspect;
mod probes;

use std::net::SocketAddr;

use anyhow::{Context, Result};
pub(crate) use inspect::{Inspection, ping, run};
pub(crate) use probes::{Probing, start};
use socket2::{Domain, Socket, Type};
use switchback_mpls::RouterId;
use switchback_mpls::forwarder::CONTROL_PRIORITY;
use switchback_router::oam::{Injection, OamRow};
use tracing::debug;

use crate::TRAFFIC_CLASS;
use crate::shared::Shared;

/// `show oam`.
pub(crate) fn rows(shared: &Shared) -> Vec<OamRow> {
    let now = std::time::Instant::now();
    let mut rows = shared.probing.prober.lock().rows(now);
    rows.sort_by(|a, b| a.name.cmp(&b.name));
    rows.extend(shared.inspection.inspector.lock().rows(now));
    rows
}

pub(crate) fn inject(shared: &Shared, injection: &Injection) {
    if let Err(error) = shared.dataplane.probe(&injection.probe()) {
        shared.metrics.count_error("oam-send");
        debug!("cannot send a probe: {error}");
    }
}

/// A UDP socket on the router ID, which the host need not have yet.
fn bind(router: RouterId, port: u16, purpose: &str) -> Result<std::net::UdpSocket> {
    let address = SocketAddr::new(router.0.into(), port);
    let open = || {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
        socket.set_freebind_v4(true)?;
        socket.set_ttl_v4(u8::MAX.into())?;
        socket.set_tos_v4(TRAFFIC_CLASS)?;
        socket.set_priority(CONTROL_PRIORITY.into())?;
        socket.bind(&address.into())?;
        std::io::Result::Ok(socket.into())
    };
    open().with_context(|| format!("cannot listen for {purpose} on UDP {address}"))
}
