//! Answering one request.

use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::StreamExt;
use tokio::net::UnixStream;
use tokio::net::unix::OwnedReadHalf;
use tokio::time::timeout;
use tokio_util::codec::{FramedRead, LinesCodec};

use super::rows::Rows;
use super::{Request, show};
use crate::daemon::Daemon;

const LONGEST_REQUEST: usize = 64 * 1024;
const PATIENCE: Duration = Duration::from_secs(10);

pub(super) async fn answer(daemon: Rc<Daemon>, stream: UnixStream) {
    let (reader, writer) = stream.into_split();
    let mut lines = FramedRead::new(reader, LinesCodec::new_with_max_length(LONGEST_REQUEST));
    let mut rows = Rows::new(writer);
    let outcome = match read(&mut lines).await {
        // A stream has no end of its own, and lasts until the client hangs up.
        Ok(request) if request.is_stream() => tokio::select! {
            outcome = execute(&daemon, request, &mut rows) => outcome,
            _ = lines.next() => return,
        },
        Ok(request) => execute(&daemon, request, &mut rows).await,
        Err(error) => Err(error),
    };
    // If this fails, the client has gone, and there is nobody to tell.
    _ = rows.finish(outcome).await;
}

async fn read(lines: &mut FramedRead<OwnedReadHalf, LinesCodec>) -> Result<Request> {
    let line = timeout(PATIENCE, lines.next()).await.ok().flatten().context("no request came")?;
    let line =
        line.with_context(|| format!("a request is a line of at most {LONGEST_REQUEST} bytes"))?;
    serde_json::from_str(&line)
        .context("the daemon does not know this request; is it the same version?")
}

async fn execute(daemon: &Daemon, request: Request, rows: &mut Rows) -> Result<()> {
    match request {
        Request::Show(subject) => show::show(daemon, subject, rows).await,
        Request::Ping(echo) => super::ping::run(daemon, echo, false, rows).await,
        Request::Traceroute(echo) => super::ping::run(daemon, echo, true, rows).await,
        Request::Protect(order) => super::protect::execute(&daemon.shared, order, rows).await,
        Request::Reload => rows.send(daemon.reload().await.context("nothing was reloaded")?).await,
        Request::Tunnel(edit) => super::tunnel::execute(daemon, edit, rows).await,
    }
}
