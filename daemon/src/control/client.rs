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
    _ = writeln!(stream, "{}", serde_json::to_string(request)?);
    for line in BufReader::new(stream).lines() {
        let line = line.context("the daemon does not answer")?;
        match serde_json::from_str(&line).context("the daemon's answer cannot be read")? {
            Reply::Row(row) => take(row)?,
            Reply::Done { in_full } => return Ok(in_full),
            Reply::Error(message) => bail!(message),
        }
    }
    // Not the write's broken pipe, which a caller would take for that of its own output.
    bail!("the daemon has stopped")
}

#[cfg(test)]
mod tests {
    use std::net::Shutdown;
    use std::os::unix::net::UnixListener;
    use std::{env, fs, io, process, thread};

    use super::*;
    use crate::control::TunnelEdit;

    #[test]
    fn a_daemon_that_hangs_up_is_not_taken_for_a_reader_that_has_seen_enough() -> Result<()> {
        let path = env::temp_dir().join(format!("switchback-client-{}", process::id()));
        let listener = UnixListener::bind(&path)?;
        let daemon = thread::spawn(move || {
            let (stream, _) = listener.accept()?;
            stream.shutdown(Shutdown::Both).map(|()| stream)
        });
        // More than a socket holds, so that the write is sure to fail.
        let request = Request::Tunnel(TunnelEdit::Remove { name: "a".repeat(1 << 22) });
        let error = send(&path, &request, |_| Ok(())).unwrap_err();
        fs::remove_file(path)?;
        daemon.join().unwrap()?;
        assert_eq!(error.to_string(), "the daemon has stopped");
        assert!(!error.is::<io::Error>());
        Ok(())
    }
}
