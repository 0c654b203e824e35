//! Speaks RSVP-TE on one interface, prints the LSPs that it sees, and may signal one of its own.
//! It forwards no packets. As root, in two network namespaces joined by a veth pair:
//!
//! ```text
//! lsp veth1 10.0.0.2/24
//! lsp veth0 10.0.0.1/24 10.0.0.2
//! ```

use std::time::Instant;

use anyhow::{Context, bail};
use ipnetwork::Ipv4Network;
use switchback_mpls::{InterfaceId, LabelPool, RouterId};
use switchback_rsvp_te::{Driver, Event, Link, Request, Settings, Speaker};

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [interface, address, hops @ ..] = &arguments[..] else {
        bail!("usage: lsp INTERFACE ADDRESS/LENGTH [HOP... TAIL]");
    };
    let index = nix::net::if_::if_nametoindex(interface.as_str()).context("no such interface")?;
    let address: Ipv4Network = address.parse()?;
    let hops = hops.iter().map(|hop| hop.parse()).collect::<Result<Vec<_>, _>>()?;

    let now = Instant::now();
    let settings = Settings::new(RouterId(address.ip()));
    let mut speaker = Speaker::new(settings, LabelPool::default(), rand::random(), now);
    speaker.set_link(now, Link::new(InterfaceId(index), address, "1G".parse()?));
    let mut own = None;
    if let Some(&tail) = hops.last() {
        let mut request = Request::new(RouterId(tail), 1, "example", hops);
        request.bandwidth = "10M".parse()?;
        own = Some(speaker.signal(now, request)?);
    }

    let mut driver = Driver::new(speaker).context("cannot open a raw socket; run as root")?;
    loop {
        let event = tokio::select! {
            event = driver.next_event() => event?,
            _ = tokio::signal::ctrl_c() => break,
        };
        match event {
            Event::Changed(id) => {
                let lsp = driver.speaker().lsp(id).context("a changed LSP exists")?;
                let (name, role, reserved) = (lsp.name(), lsp.role(), lsp.reserved());
                let (arrives, leaves) =
                    (lsp.in_label(), lsp.downstream().map(|onward| onward.label));
                println!("{name:?}: {role:?}, in {arrives:?}, out {leaves:?}, {reserved} reserved");
            }
            Event::RouteNeeded { lsp, .. } => {
                driver.speaker().route(Instant::now(), lsp, Vec::new())
            }
            other => println!("{other:?}"),
        }
    }
    if let Some(id) = own {
        driver.speaker().tear(Instant::now(), id);
        driver.flush();
    }
    Ok(())
}
