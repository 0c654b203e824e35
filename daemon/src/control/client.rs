//! The control socket's other end.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde_json::Value;

use super::{Reply, Request};

/// How long a daemon may be silent, unless the answer is a stream.
const PATIENCE: Duration = Duration::from_mins(1);

/// Sends a request to the daemon at `socket`, and gives each row of the answer to `take`. Says
/// whether the rows were chosen by name and are to be shown in full.
pub fn send(
    socket: &Path,
    request: &Request,
    mut take: impl FnMut(Value) -> Result<()>,
) -> Result<bool> {
    let mut stream = UnixStream::connect(socket).map_err(|error| {
        let remedy = match error.kind() {
            ErrorKind::PermissionDenied => "run as root, or as a member of its `control-group`",
            _ => "start `switchback daemon`, or give its `control-socket` with --socket",
        };
        anyhow!("cannot reach a daemon at {} ({error}): {remedy}", socket.display())
    })?;
    stream.set_read_timeout((!request.is_stream()).then_some(PATIENCE))?;
    // A daemon that refuses a request may hang up before all of it is sent, and still says why.
    let sent = writeln!(stream, "{}", serde_json::to_string(request)?);
    for line in BufReader::new(stream).lines() {
        let line = line.context("the daemon does not answer")?;
        match serde_json::from_str(&line).context("the daemon's answer cannot be read")? {
            Reply::Row(row) => take(row)?,
            Reply::Done { in_full } => return Ok(in_full),
            Reply::Error(message) => bail!(message),
        }
    }
    sent.context("the daemon has stopped")?;
    bail!("the daemon has stopped")
}
