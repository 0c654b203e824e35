//! A local page that draws a running lab: its links, its tunnels' paths and its failovers.
//!
//! It asks the routers only what `switchback show` does, and changes nothing. `watch` gathers their
//! answers, `picture` joins them into what is drawn, `timeline` puts their events on one clock, and
//! `server` hands all that to the script in `page/`.

mod paths;
mod picture;
mod report;
mod server;
mod timeline;
mod watch;

use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;

use anyhow::{Context, Result};
use switchback_lab::clab::Deployment;

use crate::watch::Watch;

/// A lab's page, with its port.
#[derive(Debug)]
pub struct View {
    listener: TcpListener,
}

impl View {
    /// Takes a port on loopback; with 0, any that is free.
    pub fn bind(port: u16) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .with_context(|| format!("cannot listen on 127.0.0.1:{port}; choose another --port"))?;
        Ok(Self { listener })
    }

    /// Where a browser finds it.
    pub fn url(&self) -> Result<String> {
        Ok(format!("http://{}/", self.listener.local_addr()?))
    }

    /// Serves the page until the lab, which was deployed from `file`, is down.
    pub fn serve(self, lab: Deployment, file: &Path) -> Result<()> {
        let (watch, lab_is_down) = Watch::start(lab, file)?;
        self.listener.set_nonblocking(true)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let outcome = runtime.block_on(async {
            let listener = tokio::net::TcpListener::from_std(self.listener)?;
            tokio::select! {
                failed = axum::serve(listener, server::site(watch)).into_future() => Ok(failed?),
                _ = lab_is_down => Ok(()),
            }
        });
        // A scrape may be waiting for a router that will never answer.
        runtime.shutdown_background();
        outcome
    }
}
