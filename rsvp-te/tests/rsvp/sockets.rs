//! The driver on raw sockets, in network namespaces.

use std::time::{Duration, Instant};

use anyhow::Result;
use ipnetwork::Ipv4Network;
use switchback_lab::{Lab, Network};
use switchback_mpls::{InterfaceId, LabelPool, RouterId};
use switchback_rsvp_te::packet::Private;
use switchback_rsvp_te::{Driver, Link, Lsp, Request, Settings, Speaker};

use crate::net::{mbps, plain};

fn driver(lab: &Lab, router: &str, neighbors: &[&str]) -> Result<Driver> {
    let runtime = tokio::runtime::Handle::current();
    lab.node(router)?.enter(|| {
        let _context = runtime.enter();
        let mut settings = Settings::new(RouterId(lab.network().address(router)?));
        plain(&mut settings);
        let mut speaker = Speaker::new(settings, LabelPool::default(), 1, Instant::now());
        for neighbor in neighbors {
            let port = lab.network().port(router, neighbor)?;
            let id = InterfaceId(nix::net::if_::if_nametoindex(port.interface.as_str())?);
            speaker.set_link(
                Instant::now(),
                Link::new(id, Ipv4Network::new(port.address, 24)?, mbps(100)),
            );
        }
        Ok(Driver::new(speaker)?)
    })?
}

/// The head has no IP route to the tail, so only the explicit route can take the Path there. The
/// second Path is larger than the MTU.
#[tokio::test]
async fn a_path_addressed_to_the_tail_goes_to_its_next_hop_and_is_intercepted_there() -> Result<()>
{
    let mut network = Network::new();
    network.path(&["r1", "r2", "r3"]);
    let hops = [network.port("r2", "r1")?.address, network.port("r3", "r2")?.address];
    let tail = RouterId(network.address("r3")?);
    let lab = Lab::build(network)?;
    lab.node("r2")?.shell(&format!("ip route add {tail} via {}", hops[1]))?;
    let (mut r1, mut r2, mut r3) = (
        driver(&lab, "r1", &["r2"])?,
        driver(&lab, "r2", &["r1", "r3"])?,
        driver(&lab, "r3", &["r2"])?,
    );

    let mut request = Request::new(tail, 1, "small", hops);
    r1.speaker().signal(Instant::now(), request.clone())?;
    (request.tunnel_id, request.private) = (2, vec![Private::new(1, vec![0; 12_000])]);
    r1.speaker().signal(Instant::now(), request)?;
    let run = async {
        while !r1.speaker().lsps(None).all(Lsp::is_up) {
            tokio::select! {
                event = r1.next_event() => event?,
                event = r2.next_event() => event?,
                event = r3.next_event() => event?,
            };
        }
        anyhow::Ok(())
    };
    tokio::time::timeout(Duration::from_secs(30), run).await??;
    assert_eq!((r2.speaker().lsp_count(), r3.speaker().lsp_count()), (2, 2));
    Ok(())
}
