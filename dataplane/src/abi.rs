//! The layouts of `bpf/maps.h`, where their fields are explained.
#![allow(unsafe_code, reason = "aya has a marker trait of its own for plain data")]

use std::net::{IpAddr, Ipv4Addr};

use aya::maps::lpm_trie;
use bytemuck::{Pod, Zeroable};
use ipnetwork::IpNetwork;
use switchback_mpls::fib::LEG_WORDS;
use switchback_mpls::forwarder::DropReason;
use switchback_mpls::{ClassMap, Dscp};

/// The drops of `enum outcome`, in its order. The punts follow.
pub(crate) const DROPS: [DropReason; 12] = [
    DropReason::NotMplsInterface,
    DropReason::Malformed,
    DropReason::TooDeep,
    DropReason::ReservedLabel,
    DropReason::NoEntry,
    DropReason::NoTunnel,
    DropReason::Suppressed,
    DropReason::NotSelected,
    DropReason::Duplicate,
    DropReason::Unresolved,
    DropReason::PuntLimit,
    DropReason::Kernel,
];
pub(crate) const PUNTS: [&str; 6] =
    ["oam", "echo", "router-alert", "ttl-expired", "no-entry", "too-big"];

pub(crate) const POP: u8 = 0;
pub(crate) const FORWARD: u8 = 1;
pub(crate) const PROTECTED: u8 = 2;
pub(crate) const BRIDGE: u8 = 3;
pub(crate) const SELECTOR: u8 = 4;
pub(crate) const DEDUPLICATE: u8 = 5;

pub(crate) const SUPPRESSED: u8 = 1;
pub(crate) const PROTECTION_SIDE: u8 = 2;
pub(crate) const SEQUENCED: u8 = 4;
pub(crate) const BLOCKED: u8 = 8;

pub(crate) const PLATFORM_SPACE: u32 = 0;
pub(crate) const TUNNEL_SPACE: u32 = u32::MAX;

pub(crate) const ANY_BRANCH: u16 = u16::MAX;
pub(crate) const MARK_ADDRESSED: u32 = 0x5342_0001;
pub(crate) const DETOUR_FAR_END: Mac = [0x02, 0x53, 0x42, 0, 0, 1];

pub(crate) type Mac = [u8; 6];

macro_rules! layouts {
    ($(struct $name:ident { $($field:ident: $type:ty),* $(,)? })*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
        #[repr(C)]
        pub(crate) struct $name { $(pub(crate) $field: $type),* }

        // SAFETY: deriving bytemuck's `Pod` has checked that there is no padding, and that any bits
        // are a value.
        unsafe impl aya::Pod for $name {}
    )*};
}

layouts! {
    struct Entry {
        packets: u64,
        bytes: u64,
        action: u8,
        model: u8,
        pipe_ttl: u8,
        classes: u8,
        legs: u8,
        stride: u8,
        tunnel_legs: u8,
        flags: u8,
        epoch: u8,
        origin: u8,
        prefix_length: u8,
        unused: u8,
        group: u32,
        words: [u32; LEG_WORDS],
    }
    struct Key { space: u32, id: u32 }
    struct Address { version: u32, octets: [u8; 16], padding: u32 }
    struct Selection { label: u32, next_hop: u16, slot: u8, is_backup: u8 }
    struct NextHop {
        ifindex: u32,
        mtu: u32,
        macs: [Mac; 2],
        resolved: u8,
        version: u8,
        unused: [u8; 2],
        address: [u8; 16],
    }
    struct Classes { exp: [u8; 64], dscp: [u8; 8], as_given: [u8; 8] }
    struct Settings {
        hash_seed: u32,
        detour_in: u32,
        detour_out: u32,
        model: u8,
        epoch: u8,
        unused: [u8; 2],
        classes: Classes,
    }
    struct Punt {
        time: u64,
        ifindex: u32,
        captured: u16,
        mtu: u16,
        outcome: u8,
        depth: u8,
        payload: u8,
        unused: [u8; 5],
    }
    struct Request { key: Key, prefix_bits: u32, prefix: Address, branch: u16, ttl: u8, unused: u8 }
}

pub(crate) type PrefixKey = lpm_trie::Key<Address>;

/// One trie holds both families, with the version as the first part of each prefix.
const VERSION_BITS: u32 = 32;
const UNMAPPED: u8 = 0xFF;

pub(crate) fn prefix_key(prefix: IpNetwork) -> PrefixKey {
    PrefixKey::new(VERSION_BITS + u32::from(prefix.prefix()), prefix.network().into())
}

pub(crate) fn prefix_of(key: &PrefixKey) -> Option<IpNetwork> {
    IpNetwork::new(key.data().into(), key.prefix_len().checked_sub(VERSION_BITS)? as u8).ok()
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self {
                version: 4,
                octets: (u128::from(address.to_bits()) << 96).to_be_bytes(),
                padding: 0,
            },
            IpAddr::V6(address) => Self { version: 6, octets: address.octets(), padding: 0 },
        }
    }
}

impl From<Address> for IpAddr {
    fn from(Address { version, octets, .. }: Address) -> Self {
        let [a, b, c, d, ..] = octets;
        if version == 4 { Ipv4Addr::new(a, b, c, d).into() } else { octets.into() }
    }
}

impl From<ClassMap> for Classes {
    fn from(map: ClassMap) -> Self {
        Self {
            exp: std::array::from_fn(|dscp| map.exp(Dscp::from_low_bits(dscp as u8))),
            dscp: std::array::from_fn(|exp| map.behaviour(exp as u8).value()),
            as_given: map.behaviours().map(|mapped| mapped.map_or(UNMAPPED, Dscp::value)),
        }
    }
}

impl From<Classes> for ClassMap {
    fn from(classes: Classes) -> Self {
        Self::e_lsp(
            classes.as_given.map(|dscp| (dscp != UNMAPPED).then(|| Dscp::from_low_bits(dscp))),
        )
    }
}
