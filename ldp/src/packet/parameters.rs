//! TLV values of several fields. Flags are kept whole, reserved bits included.

use bytes::{BufMut, BytesMut};
use serde::Serialize;
use switchback_mpls::RouterId;

use super::wire::Reader;
use super::{LdpId, MessageType, StatusCode};

/// `E, F, code:4 | message ID:4 | message type:2` (RFC 5036 §3.4.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Status {
    /// What is reported.
    pub code: StatusCode,
    /// The E bit: the session ends.
    pub fatal: bool,
    /// The F bit: pass it along the LSP.
    pub forward: bool,
    /// The message that it is about, or zero.
    pub message_id: u32,
    /// That message's type, or zero.
    pub message_type: MessageType,
}

/// `hold time:2 | T, R, G, reserved:2` (RFC 5036 §3.5.2, RFC 6720 §2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct HelloParameters {
    /// In seconds. Zero is the default for the kind of Hello, and `0xffff` is for ever.
    pub hold_time: u16,
    /// Any of the constants of this type.
    pub flags: u16,
}

/// `version:2 | keepalive:2 | A, D, reserved:1 | limit:1 | max PDU:2 | receiver:6` (RFC 5036 §3.5.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct SessionParameters {
    /// The protocol version.
    pub version: u16,
    /// The longest silence, in seconds.
    pub keepalive_time: u16,
    /// Any of the constants of this type.
    pub flags: u8,
    /// The longest Path Vector, or zero without loop detection.
    pub path_vector_limit: u8,
    /// 255 or less means 4096.
    pub max_pdu_length: u16,
    /// The label space addressed.
    pub receiver: LdpId,
}

/// `flags:2 | reserved:2 | reconnect timeout:4 | recovery time:4` (RFC 3478 §2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct FtSession {
    /// The flags, above the reserved field.
    pub flags: u32,
    /// How long to keep the sender's labels once its session fails.
    pub reconnect_timeout_ms: u32,
    /// How long the sender will yet keep the forwarding state that survived its restart.
    pub recovery_time_ms: u32,
}

/// `reserved, action:2 | local ID:2 | ingress:4` (RFC 3212 §4.5, whose "Length = 4" is a slip).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct LspId {
    /// In the low four bits: 0 to set the LSP up, 1 to modify it.
    pub action: u16,
    /// Unique at the ingress.
    pub local_id: u16,
    /// Where the LSP starts.
    pub ingress: RouterId,
}

impl Status {
    const FATAL: u32 = 1 << 31;
    const FORWARD: u32 = 1 << 30;

    /// A status about no message in particular, fatal if its code calls for that.
    pub const fn new(code: StatusCode) -> Self {
        let fatal = code.is_fatal();
        Self { code, fatal, forward: false, message_id: 0, message_type: MessageType(0) }
    }

    /// The same, about one message.
    pub const fn about(self, message_type: MessageType, message_id: u32) -> Self {
        Self { message_type, message_id, ..self }
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let word = reader.u32()?;
        Some(Self {
            code: StatusCode(word & !(Self::FATAL | Self::FORWARD)),
            fatal: word & Self::FATAL != 0,
            forward: word & Self::FORWARD != 0,
            message_id: reader.u32()?,
            message_type: MessageType(reader.u16()?),
        })
    }

    pub(super) fn write(&self, out: &mut BytesMut) {
        let flags =
            (u32::from(self.fatal) * Self::FATAL) | (u32::from(self.forward) * Self::FORWARD);
        out.put_u32(flags | self.code.0);
        out.put_u32(self.message_id);
        out.put_u16(self.message_type.0);
    }
}

impl HelloParameters {
    /// T: a Targeted Hello.
    pub const TARGETED: u16 = 0x8000;
    /// R: send Targeted Hellos back.
    pub const REQUEST: u16 = 0x4000;
    /// G: the sender applies GTSM to the session.
    pub const GTSM: u16 = 0x2000;

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { hold_time: reader.u16()?, flags: reader.u16()? })
    }

    pub(super) fn write(&self, out: &mut BytesMut) {
        out.put_u16(self.hold_time);
        out.put_u16(self.flags);
    }
}

impl SessionParameters {
    /// A: Downstream on Demand.
    pub const ON_DEMAND: u8 = 0x80;
    /// D: loop detection.
    pub const LOOP_DETECTION: u8 = 0x40;

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            version: reader.u16()?,
            keepalive_time: reader.u16()?,
            flags: reader.u8()?,
            path_vector_limit: reader.u8()?,
            max_pdu_length: reader.u16()?,
            receiver: LdpId::read(reader)?,
        })
    }

    pub(super) fn write(&self, out: &mut BytesMut) {
        out.put_u16(self.version);
        out.put_u16(self.keepalive_time);
        out.put_slice(&[self.flags, self.path_vector_limit]);
        out.put_u16(self.max_pdu_length);
        self.receiver.write(out);
    }
}

impl FtSession {
    /// L: graceful restart, rather than RFC 3479's fault tolerance.
    pub const LEARN_FROM_NETWORK: u32 = 1 << 16;

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            flags: reader.u32()?,
            reconnect_timeout_ms: reader.u32()?,
            recovery_time_ms: reader.u32()?,
        })
    }

    pub(super) fn write(&self, out: &mut BytesMut) {
        out.put_u32(self.flags);
        out.put_u32(self.reconnect_timeout_ms);
        out.put_u32(self.recovery_time_ms);
    }
}

impl LspId {
    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { action: reader.u16()?, local_id: reader.u16()?, ingress: reader.router_id()? })
    }

    pub(super) fn write(&self, out: &mut BytesMut) {
        out.put_u16(self.action);
        out.put_u16(self.local_id);
        out.put_u32(self.ingress.0.into());
    }
}
