//! An LDP speaker made of this crate alone. It is the egress of one interface's subnets, and
//! prints the labels that its neighbours there advertise.
//!
//! ```text
//! cargo build -p switchback-ldp --example speaker
//! sudo target/debug/examples/speaker eth1
//! ```

use std::error::Error;
use std::net::IpAddr;
use std::time::Instant;

use ipnetwork::IpNetwork;
use switchback_ldp::driver::Driver;
use switchback_ldp::{Config, Event, Speaker};
use switchback_mpls::{Interface, InterfaceId, LabelPool, RouterId};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let interface = look_up(&std::env::args().nth(1).ok_or("usage: speaker INTERFACE")?)?;
    let address = interface.ipv4().next().ok_or("the interface has no IPv4 address")?;
    let mut config = Config::new(RouterId(address.ip()));
    config.interfaces.insert(interface.name.clone());

    let mut speaker = Speaker::new(Instant::now(), config, LabelPool::default());
    speaker.handle_interface(Instant::now(), interface);
    // The driver frames each session with `PduCodec`, a tokio-util codec.
    let mut driver = Driver::new(speaker)?;
    let mut interrupt = std::pin::pin!(tokio::signal::ctrl_c());
    loop {
        let events = tokio::select! {
            events = driver.turn() => events,
            _ = &mut interrupt => break,
        };
        for event in events {
            println!("{event}");
            if let Event::EndOfLib(_) = event {
                print_bindings(driver.speaker());
            }
        }
        // A router would write each change to its forwarding tables here.
        driver.speaker_mut().update_forwarding(256, |_change| true);
    }
    print_bindings(driver.speaker());
    let (_speaker, farewells) = driver.shut_down();
    farewells.await;
    Ok(())
}

fn print_bindings(speaker: &Speaker) {
    for binding in speaker.bindings() {
        if let Some((neighbor, label)) = binding.neighbor.zip(binding.remote_label) {
            println!("{} has label {label} at {neighbor}", binding.prefix);
        }
    }
}

fn look_up(name: &str) -> Result<Interface, Box<dyn Error>> {
    let index = nix::net::if_::if_nametoindex(name).map_err(|error| format!("{name}: {error}"))?;
    let own = nix::ifaddrs::getifaddrs()?.filter(|entry| entry.interface_name == name);
    let addresses = own.filter_map(|entry| {
        let [address, mask] =
            [entry.address, entry.netmask].map(|a| Some(IpAddr::V4(a?.as_sockaddr_in()?.ip())));
        IpNetwork::with_netmask(address?, mask?).ok()
    });
    Ok(Interface {
        id: InterfaceId(index),
        name: name.into(),
        up: true,
        mtu: 1500,
        addresses: addresses.collect(),
    })
}
