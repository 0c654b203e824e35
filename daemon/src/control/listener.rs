//! The control socket's file, and who may open it.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, chown};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::FutureExt;
use nix::unistd::Group;
use socket2::{Domain, SockAddr, SockRef, Socket, Type};
use switchback_router::config::Config;
use tokio::net::UnixListener;
use tokio::sync::Semaphore;
use tracing::warn;

use super::Reply;
use crate::daemon::Daemon;

/// So that clients leave the protocols their descriptors.
const MOST_CLIENTS: usize = 128;

/// A bound socket, whose file goes when this is dropped.
pub(crate) struct Listener {
    socket: Socket,
    path: PathBuf,
}

impl Listener {
    /// Makes the file and sets its permissions. Nobody can connect before [`serve`](Self::serve).
    pub(crate) fn bind(config: &Config) -> Result<Self> {
        let path = &config.control_socket;
        let bind = || {
            let group = config.control_group.as_deref().map(find_group).transpose()?;
            let address =
                SockAddr::unix(path).context("a socket's path may have 107 bytes at most")?;
            path.parent().map(fs::create_dir_all).transpose()?;
            remove_stale(path)?;
            let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
            socket.bind(&address)?;
            let listener = Self { socket, path: path.clone() };
            chown(path, None, group)?;
            fs::set_permissions(
                path,
                Permissions::from_mode(if group.is_some() { 0o660 } else { 0o600 }),
            )?;
            anyhow::Ok(listener)
        };
        bind().with_context(|| format!("cannot make the control socket {}", path.display()))
    }

    pub(crate) async fn serve(&self, daemon: &Rc<Daemon>) -> Result<()> {
        self.socket.listen(128)?;
        let listener = UnixListener::from_std(self.socket.try_clone()?.into())?;
        let places = Arc::new(Semaphore::new(MOST_CLIENTS));
        loop {
            match listener.accept().await {
                Ok((stream, _)) => match places.clone().try_acquire_owned() {
                    Ok(place) => {
                        let answer = super::server::answer(daemon.clone(), stream);
                        tokio::task::spawn_local(answer.map(|()| drop(place)));
                    }
                    Err(_) => {
                        let busy =
                            format!("{MOST_CLIENTS} commands are running already; try again later");
                        let line = serde_json::to_string(&Reply::<()>::Error(busy))? + "\n";
                        _ = SockRef::from(&stream).send(line.as_bytes());
                    }
                },
                Err(error) => {
                    warn!("cannot accept a command: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}

fn find_group(name: &str) -> Result<u32> {
    let group = Group::from_name(name)?;
    let group =
        group.with_context(|| format!("`control-group`: this host has no group {name:?}"))?;
    Ok(group.gid.as_raw())
}

/// Removes the socket of a daemon that was killed, and nothing else.
fn remove_stale(path: &Path) -> Result<()> {
    let Ok(found) = fs::symlink_metadata(path) else { return Ok(()) };
    ensure!(found.file_type().is_socket(), "a file that is not a socket is in the way");
    match UnixStream::connect(path) {
        Ok(_) => {
            bail!("another daemon is using it: stop that one, or set another `control-socket`")
        }
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => Ok(fs::remove_file(path)?),
        Err(error) => Err(error.into()),
    }
}
