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
use tokio::io::{AsyncRead, AsyncWrite};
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
            Ok((stream, _)) => _ = clients.spawn(answer(stream, site.clone())),
            Err(error) => {
                warn!("cannot accept a scrape: {error}");
                sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

/// Serves one request. If that fails, there is only the client to tell, and hyper has tried.
async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, site: axum::Router) {
    let mut http = http1::Builder::new();
    http.keep_alive(false).max_header_size(LONGEST_REQUEST).max_buf_size(LONGEST_REQUEST);
    http.timer(TokioTimer::new()).header_read_timeout(REQUEST_TIME);
    let connection = http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(site));
    _ = timeout(WHOLE_TIME, connection).await;
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
    use tokio::task::JoinHandle;
    use tokio::time::Instant;

    use super::*;

    const REQUEST: &str = "GET /metrics HTTP/1.1\r\n\r\n";
    const BUFFER: usize = 64 * 1024;

    /// A client that has sent this, and how long it is served. The page overfills its stream.
    async fn connect(request: &str) -> (DuplexStream, JoinHandle<Duration>) {
        let page = axum::routing::get(async || "#".repeat(2 * BUFFER));
        let ((mut client, server), start) = (duplex(BUFFER), Instant::now());
        client.write_all(request.as_bytes()).await.unwrap();
        let served = tokio::spawn(async move {
            let site = axum::Router::new().route("/metrics", page);
            timeout(Duration::from_hours(1), answer(server, site)).await.unwrap();
            start.elapsed()
        });
        (client, served)
    }

    /// The status of each answer.
    async fn statuses(request: &str) -> Vec<String> {
        let mut text = String::new();
        connect(request).await.0.read_to_string(&mut text).await.unwrap();
        text.split("HTTP/1.1 ").skip(1).map(|answer| answer[..3].to_owned()).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_has_five_seconds_whether_it_trickles_or_never_starts() {
        let (_silent, served) = connect("").await;
        assert_eq!(served.await.unwrap().as_secs(), 5);

        let (mut slow, served) = connect("").await;
        for octet in REQUEST.bytes() {
            _ = slow.write_u8(octet).await;
            sleep(Duration::from_millis(700)).await;
        }
        assert_eq!(served.await.unwrap().as_secs(), 5);
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_does_not_read_its_answer_has_a_minute() {
        let (_deaf, served) = connect(REQUEST).await;
        assert_eq!(served.await.unwrap().as_secs(), 60);
    }

    #[tokio::test(start_paused = true)]
    async fn a_connection_serves_one_request_of_at_most_16_kib() {
        assert_eq!(statuses(&REQUEST.repeat(2)).await, ["200"]);
        for (length, status) in [(16_384, "200"), (16_385, "431")] {
            let start = "GET /metrics HTTP/1.1\r\nA: ";
            let request = format!("{start:a<width$}\r\n\r\n", width = length - 4);
            assert_eq!(statuses(&request).await, [status]);
        }
    }
}
