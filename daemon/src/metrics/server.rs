//! The listener for Prometheus. Anyone who can reach it may use it, so no client gets more than a
//! bounded share of the daemon's descriptors, memory and time.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::http::{StatusCode, header};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::text;
use crate::ldp::Ldp;
use crate::shared::Shared;

const MOST_CLIENTS: usize = 16;
const LONGEST_REQUEST: usize = 16 * 1024;
/// How long a client has to send its request, and how long for everything.
const REQUEST_TIME: Duration = Duration::from_secs(5);
const WHOLE_TIME: Duration = Duration::from_mins(1);

pub(crate) fn bind(address: SocketAddr) -> Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // The address may come later, with its interface. The option serves IPv6 too.
        SockRef::from(&socket).set_freebind_v4(true)?;
        socket.bind(address)?;
        socket.listen(128)
    };
    bind()
        .with_context(|| format!("cannot serve metrics on {address}; set another `metrics-listen`"))
}

pub(crate) async fn serve(listener: TcpListener, shared: Arc<Shared>, ldp: Arc<Ldp>) -> Result<()> {
    let page = async move || match text(&shared, &ldp).await {
        Ok(text) => Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text)),
        Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}"))),
    };
    let site = axum::Router::new().route("/metrics", axum::routing::get(page));
    let mut http = http1::Builder::new();
    http.keep_alive(false).max_buf_size(LONGEST_REQUEST);
    http.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIME);
    let busy = format!(
        "HTTP/1.0 503 Service Unavailable\r\n\r\n{MOST_CLIENTS} clients are being served already\n"
    );
    let mut clients = JoinSet::new();
    loop {
        let accepted = listener.accept().await;
        while clients.try_join_next().is_some() {}
        match accepted {
            Ok((stream, _)) if clients.len() >= MOST_CLIENTS => {
                _ = SockRef::from(&stream).send(busy.as_bytes());
            }
            Ok((stream, _)) => {
                let site = TowerToHyperService::new(site.clone());
                let answer = http.serve_connection(TokioIo::new(stream), site);
                clients.spawn(timeout(WHOLE_TIME, answer));
            }
            Err(error) => {
                warn!("cannot accept a scrape: {error}");
                sleep(Duration::from_secs(1)).await;
            }
        }
    }
}
