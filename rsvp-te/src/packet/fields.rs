//! The bodies of the objects of RFC 2205, 2747, 2961, 3209 and 4090.

use std::net::Ipv4Addr;

use bytes::Bytes;
use serde::{Serialize, Serializer};
pub use switchback_mpls::{Affinities, Priorities};

use super::wire::{Wire, as_hex, wire_layout, wire_struct};
use super::{Class, Float};

wire_struct! {
    /// Names a tunnel (RFC 3209 §4.6.1.1).
    #[derive(Copy, PartialOrd, Ord, Hash)]
    Session {
        /// The tail.
        destination: Ipv4Addr,
        /// Zero, unless the tunnel belongs to a call (RFC 4974).
        call_id: u16,
        /// The head's number for the tunnel.
        tunnel_id: u16,
        /// Usually the head's address.
        extended_id: Ipv4Addr,
    }
}

wire_struct! {
    /// Names one LSP of a tunnel (RFC 3209 §4.6.2.1).
    #[derive(Copy, PartialOrd, Ord, Hash)]
    Sender {
        /// The head.
        address: Ipv4Addr,
        /// Zero.
        #[serde(skip)]
        reserved: u16,
        /// Changes when the tunnel is rerouted.
        lsp_id: u16,
    }
}

wire_struct! {
    /// The router that sent a message (RFC 2205 §A.2).
    #[derive(Copy)]
    Hop {
        /// Its address.
        address: Ipv4Addr,
        /// The logical interface handle, which a Resv returns as the Path gave it.
        handle: u32,
    }
}

wire_struct! {
    /// How the senders of a session share a reservation (RFC 2205 §A.7).
    #[derive(Copy)]
    Style {
        /// The flags and the option vector.
        options: u32,
    }
}

impl Style {
    /// Each sender has its own.
    pub const FIXED_FILTER: Self = Self { options: 0x0A };
    /// The listed senders share one.
    pub const SHARED_EXPLICIT: Self = Self { options: 0x12 };
}

wire_struct! {
    /// Asks for a label (RFC 3209 §4.2.1).
    #[derive(Copy)]
    LabelRequest {
        /// Zero.
        #[serde(skip)]
        reserved: u16,
        /// The ethertype of what the LSP carries.
        l3pid: u16,
    }
}

wire_layout!(Priorities { setup, hold });
wire_layout!(Affinities { exclude_any, include_any, include_all });

/// An LSP's priorities, wishes and name (RFC 3209 §4.7.1).
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct SessionAttribute {
    /// Its priorities.
    pub priorities: Priorities,
    /// The constants of this type, or-ed together.
    pub flags: u8,
    /// Its name, in no stated encoding. At most 255 octets are sent.
    #[serde(serialize_with = "as_text")]
    pub name: Bytes,
}

impl SessionAttribute {
    /// Transit routers may repair the LSP locally.
    pub const LOCAL_PROTECTION: u8 = 0x01;
    /// Labels are to be recorded with the route.
    pub const LABEL_RECORDING: u8 = 0x02;
    /// The tail should answer in the shared explicit style.
    pub const SHARED_EXPLICIT: u8 = 0x04;
    /// A local repair should guarantee the bandwidth (RFC 4090 §4.3).
    pub const BANDWIDTH_PROTECTION: u8 = 0x08;
    /// A local repair should avoid the next router too (RFC 4090 §4.3).
    pub const NODE_PROTECTION: u8 = 0x10;
}

fn as_text<S: Serializer>(name: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(String::from_utf8_lossy(name).trim_end_matches('\0'))
}

impl Wire for SessionAttribute {
    fn read(input: &mut &[u8]) -> Option<Self> {
        let (priorities, (flags, length)): (_, (_, u8)) = Wire::read(input)?;
        let name = Bytes::copy_from_slice(std::mem::take(input).get(..length.into())?);
        Some(Self { priorities, flags, name })
    }

    fn write(&self, out: &mut Vec<u8>) {
        let length = u8::try_from(self.name.len()).unwrap_or(u8::MAX);
        (self.priorities, (self.flags, length)).write(out);
        out.extend_from_slice(&self.name[..length.into()]);
    }
}

wire_struct! {
    /// What a head asks of local repair (RFC 4090 §4.1).
    #[derive(Copy)]
    FastReroute {
        /// The backup's priorities.
        priorities: Priorities,
        /// How many extra hops the backup may take.
        hop_limit: u8,
        /// 1 asks for one-to-one backup, 2 for facility backup.
        flags: u8,
        /// The backup's bandwidth, in bytes a second.
        bandwidth: Float,
        /// The backup's links are in one of these groups.
        include_any: u32,
        /// They are in none of these.
        exclude_any: u32,
        /// They are in all of these.
        include_all: u32,
    }
}

wire_struct! {
    /// The instances that two neighbours know each other by (RFC 3209 §5.2).
    #[derive(Copy)]
    Hello {
        /// The sender's.
        source_instance: u32,
        /// The receiver's, as last heard, or zero.
        destination_instance: u32,
    }
}

wire_struct! {
    /// How long a router takes to restart (RFC 3473 §9.1).
    #[derive(Copy)]
    RestartCapability {
        /// Until it sends Hello again.
        restart_ms: u32,
        /// From then until it drops what was not signalled again. Zero if it kept nothing.
        recovery_ms: u32,
    }
}

/// Names a message, to be acknowledged or refreshed (RFC 2961 §4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct MessageId {
    /// [`ACK_DESIRED`](Self::ACK_DESIRED) or zero.
    pub flags: u8,
    /// 24 bits that change when the sender restarts.
    pub epoch: u32,
    /// Grows with each new message.
    pub id: u32,
}

impl MessageId {
    /// The sender wants an acknowledgement.
    pub const ACK_DESIRED: u8 = 0x01;
}

fn read_epoch(input: &mut &[u8]) -> Option<(u8, u32)> {
    u32::read(input).map(|word| ((word >> 24) as u8, word & 0xFF_FFFF))
}

fn write_epoch(flags: u8, epoch: u32, out: &mut Vec<u8>) {
    (u32::from(flags) << 24 | epoch & 0xFF_FFFF).write(out);
}

impl Wire for MessageId {
    fn read(input: &mut &[u8]) -> Option<Self> {
        let (flags, epoch) = read_epoch(input)?;
        Some(Self { flags, epoch, id: u32::read(input)? })
    }

    fn write(&self, out: &mut Vec<u8>) {
        write_epoch(self.flags, self.epoch, out);
        self.id.write(out);
    }
}

/// The messages that a summary refresh stands for (RFC 2961 §5.1).
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct MessageIdList {
    /// Zero, or 2 for RecoveryPath messages (RFC 5063 §5.1).
    pub flags: u8,
    /// Their epoch.
    pub epoch: u32,
    /// Their identifiers.
    pub ids: Vec<u32>,
}

impl Wire for MessageIdList {
    fn read(input: &mut &[u8]) -> Option<Self> {
        let (flags, epoch) = read_epoch(input)?;
        Some(Self { flags, epoch, ids: Wire::read(input)? })
    }

    fn write(&self, out: &mut Vec<u8>) {
        write_epoch(self.flags, self.epoch, out);
        self.ids.write(out);
    }
}

/// Authenticates a message (RFC 2747 §2.1).
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Integrity {
    /// The flags octet and the reserved one.
    pub flags: u16,
    /// 48 bits that name the key.
    pub key_id: u64,
    /// Grows with each message.
    pub sequence: u64,
    /// The keyed digest of the message.
    #[serde(serialize_with = "as_hex")]
    pub digest: Bytes,
}

impl Wire for Integrity {
    fn read(input: &mut &[u8]) -> Option<Self> {
        let (word, (sequence, digest)): (u64, _) = Wire::read(input)?;
        Some(Self { flags: (word >> 48) as u16, key_id: word << 16 >> 16, sequence, digest })
    }

    fn write(&self, out: &mut Vec<u8>) {
        (u64::from(self.flags) << 48 | self.key_id << 16 >> 16, self.sequence).write(out);
        self.digest.write(out);
    }
}

wire_struct! {
    /// Asks a neighbour to prove its present sequence number (RFC 2747 §4.3).
    #[derive(Copy)]
    Challenge {
        /// 48 bits that name the key.
        key_id: u64,
        /// A value that the response repeats.
        cookie: u64,
    }
}

/// A vendor-private object (RFC 3936 §2).
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Private {
    /// What a router that does not know it does: 124 to 127 reject, 188 to 191 ignore, 252 to 255
    /// forward.
    pub class: Class,
    /// The vendor's own type.
    pub c_type: u8,
    /// The vendor's enterprise number.
    pub enterprise: u32,
    /// The contents, which are padded with zeros to a multiple of four octets when sent.
    #[serde(serialize_with = "as_hex")]
    pub data: Bytes,
}

impl Private {
    /// The enterprise number of Switchback's objects: the one that RFC 5612 sets aside for examples.
    pub const ENTERPRISE: u32 = 32473;
    /// The C-Type of the object that marks an LSP as urgent. It holds a serial number, which the
    /// head raises with each change and the tail sends back, so that no change looks like a refresh.
    pub const URGENT: u8 = 128;
    /// The C-Type that gives an LSP's tunnelling model. Alone among Switchback's own objects, it
    /// does not keep a tail from asking for penultimate-hop popping.
    pub const MODEL: u8 = 64;

    /// One of Switchback's objects, in the class that other routers forward unchanged. The speaker
    /// keeps the types from 128 up for itself.
    pub fn new(c_type: u8, data: impl Into<Bytes>) -> Self {
        Self { class: Class::PRIVATE, c_type, enterprise: Self::ENTERPRISE, data: data.into() }
    }

    /// Whether this is Switchback's object of that type.
    pub fn is(&self, c_type: u8) -> bool {
        (self.class, self.c_type, self.enterprise) == (Class::PRIVATE, c_type, Self::ENTERPRISE)
    }
}
