//! The next hops that entries and groups use, each with its Ethernet header and its link's MTU.

use std::collections::HashMap;

use aya::maps::{Array, MapData};
use switchback_mpls::{InterfaceId, NextHop};

use super::slots::Slots;
use crate::abi::{self, Mac};
use crate::error::{Error, Result};
use crate::netlink::links::Link;

pub(crate) struct NextHops {
    map: Array<MapData, abi::NextHop>,
    slots: Slots<NextHop>,
    holds: HashMap<NextHop, usize>,
    /// All that the kernel knows, so that a new entry to a known neighbour forwards at once.
    neighbors: HashMap<NextHop, Mac>,
    links: HashMap<InterfaceId, (Mac, u32)>,
    /// Those that the kernel has yet to be asked for.
    pub(crate) wanted: Vec<NextHop>,
}

impl NextHops {
    pub(super) fn new(map: Array<MapData, abi::NextHop>) -> Self {
        let slots = Slots::new(map.len());
        let (holds, neighbors, links, wanted) = Default::default();
        Self { map, slots, holds, neighbors, links, wanted }
    }

    pub(super) fn acquire(&mut self, next_hop: NextHop) -> Result<u32> {
        let (index, is_new) = self.slots.acquire(next_hop).ok_or(Error::Full("next hops"))?;
        if is_new {
            self.write(index, next_hop, None).inspect_err(|_| self.slots.release(index))?;
            self.wanted.push(next_hop);
        }
        Ok(index)
    }

    /// Counts a use by something that an earlier run installed.
    pub(super) fn adopt(&mut self, index: u32) -> Result<()> {
        let next_hop = match self.slots.get(index) {
            Some(next_hop) => next_hop,
            None => {
                let raw = self.map.get(&index, 0)?;
                let address =
                    abi::Address { version: raw.version.into(), octets: raw.address, padding: 0 };
                NextHop { interface: InterfaceId(raw.ifindex), address: address.into() }
            }
        };
        self.slots.adopt(index, next_hop);
        Ok(())
    }

    pub(super) fn release(&mut self, index: u32) {
        self.slots.release(index);
    }

    pub(super) fn get(&self, index: u32) -> Option<NextHop> {
        self.slots.get(index)
    }

    pub(super) fn hold(&mut self, next_hop: NextHop) -> Result<()> {
        self.acquire(next_hop)?;
        *self.holds.entry(next_hop).or_default() += 1;
        Ok(())
    }

    pub(super) fn end_hold(&mut self, next_hop: NextHop) {
        let Some(holds) = self.holds.get_mut(&next_hop) else { return };
        *holds -= 1;
        if *holds == 0 {
            self.holds.remove(&next_hop);
        }
        self.slots.index_of(next_hop).into_iter().for_each(|index| self.slots.release(index));
    }

    pub(crate) fn in_use(&self) -> Vec<NextHop> {
        self.slots.values().collect()
    }

    /// The destination and source addresses of frames to `next_hop`.
    pub(crate) fn macs(&self, next_hop: NextHop) -> Option<[Mac; 2]> {
        let neighbor =
            self.neighbors.get(&next_hop).copied().or_else(|| self.last_mac(next_hop))?;
        Some([neighbor, self.links.get(&next_hop.interface)?.0])
    }

    /// A next hop in use keeps its address when the kernel forgets it, as it does on every loss of
    /// carrier: nothing better could be done with the packets, and a repair works at once.
    pub(crate) fn set_neighbor(&mut self, next_hop: NextHop, mac: Option<Mac>) -> Result<()> {
        let Some(mac) = mac else {
            self.neighbors.remove(&next_hop);
            return Ok(());
        };
        if self.neighbors.insert(next_hop, mac) == Some(mac) {
            Ok(())
        } else {
            self.refresh(next_hop)
        }
    }

    pub(crate) fn set_link(&mut self, id: InterfaceId, link: Option<&Link>) -> Result<()> {
        let Some(new) = link.and_then(|link| Some((link.mac?, link.interface.mtu))) else {
            self.links.remove(&id);
            return Ok(());
        };
        self.links.insert(id, new);
        for next_hop in self.in_use().into_iter().filter(|next_hop| next_hop.interface == id) {
            self.refresh(next_hop)?;
            self.wanted.push(next_hop);
        }
        Ok(())
    }

    fn last_mac(&self, next_hop: NextHop) -> Option<Mac> {
        let raw = self.map.get(&self.slots.index_of(next_hop)?, 0).ok()?;
        (raw.resolved != 0).then_some(raw.macs[0])
    }

    fn refresh(&mut self, next_hop: NextHop) -> Result<()> {
        match self.slots.index_of(next_hop) {
            Some(index) if self.links.contains_key(&next_hop.interface) => {
                self.write(index, next_hop, self.last_mac(next_hop))
            }
            _ => Ok(()),
        }
    }

    fn write(&mut self, index: u32, next_hop: NextHop, last_mac: Option<Mac>) -> Result<()> {
        let neighbor = self.neighbors.get(&next_hop).copied().or(last_mac);
        let link = self.links.get(&next_hop.interface).copied();
        let (own, mtu) = link.unwrap_or_default();
        let address = abi::Address::from(next_hop.address);
        let raw = abi::NextHop {
            ifindex: next_hop.interface.0,
            mtu,
            macs: [neighbor.unwrap_or_default(), own],
            resolved: (neighbor.is_some() && link.is_some()).into(),
            version: address.version as u8,
            unused: [0; 2],
            address: address.octets,
        };
        Ok(self.map.set(index, raw, 0)?)
    }
}
