//! Echo requests and replies (RFC 8029 §3).
//!
//! ```text
//! |         Version Number        |         Global Flags          |
//! |  Message Type |   Reply Mode  |  Return Code  | Return Subcode|
//! |                        Sender's Handle                        |
//! |                        Sequence Number                        |
//! |                    TimeStamp Sent (8 octets)                  |
//! |                  TimeStamp Received (8 octets)                |
//! |                            TLVs ...                           |
//! ```

use std::time::{Duration, SystemTime};

use bytes::{Buf, BufMut};
use serde::Serialize;

use super::{Downstream, Fec, Tlv};
use crate::Discard;
use crate::code::wire_code;

const VERSION: u16 = 1;
const VALIDATE_FEC: u16 = 1;
const ONLY_IF_TTL_EXPIRED: u16 = 2;
pub(super) const HEADER_LEN: usize = 32;

wire_code! {
    /// Request or reply.
    MessageType(u8) {
        REQUEST = 1, "echo-request";
        REPLY = 2, "echo-reply";
    }
}

wire_code! {
    /// How a request is to be answered.
    ReplyMode(u8) {
        NONE = 1, "none";
        UDP = 2, "udp";
        UDP_ROUTER_ALERT = 3, "udp-router-alert";
        CONTROL_CHANNEL = 4, "control-channel";
    }
}

wire_code! {
    /// What the responder found (§3.1).
    ReturnCode(u8) {
        NONE = 0, "no return code";
        MALFORMED = 1, "malformed request";
        TLV_NOT_UNDERSTOOD = 2, "TLV not understood";
        EGRESS = 3, "egress for the FEC";
        NO_MAPPING = 4, "no mapping for the FEC";
        DOWNSTREAM_MISMATCH = 5, "downstream mapping mismatch";
        UPSTREAM_UNKNOWN = 6, "upstream interface unknown";
        LABEL_SWITCHED = 8, "label switched";
        NO_MPLS_FORWARDING = 9, "label switched but no MPLS forwarding";
        WRONG_LABEL = 10, "the FEC has another label";
        NO_LABEL_ENTRY = 11, "no label entry";
        PROTOCOL_NOT_ON_INTERFACE = 12, "protocol not on the interface";
        PREMATURE_END = 13, "premature end of the LSP";
        SEE_DOWNSTREAM = 14, "see the downstream mapping";
        FEC_CHANGE = 15, "label switched with FEC change";
    }
}

/// A time of day in NTP's format: seconds since 1900, with 32 bits of fraction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Timestamp(pub u64);

/// An echo request or reply.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Message {
    /// Which of the two it is.
    #[serde(rename = "type")]
    pub message_type: MessageType,
    /// The responder should check the FEC in transit too.
    pub validate_fec: bool,
    /// The responder should answer only if the label's TTL expired.
    pub only_if_ttl_expired: bool,
    /// How to answer.
    pub reply_mode: ReplyMode,
    /// What the responder found.
    pub return_code: ReturnCode,
    /// The depth in the label stack at which it found that.
    pub return_subcode: u8,
    /// The requester's name for this run.
    pub handle: u32,
    /// The request's number in it.
    pub sequence: u32,
    /// When the request was sent.
    pub sent: Timestamp,
    /// When it was received.
    pub received: Timestamp,
    /// The rest.
    pub tlvs: Vec<Tlv>,
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        const UNIX_EPOCH: Duration = Duration::from_secs(2_208_988_800);
        let time = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default() + UNIX_EPOCH;
        Self(time.as_secs() << 32 | ((u64::from(time.subsec_nanos()) << 32) / 1_000_000_000))
    }
}

impl Message {
    /// Reads a UDP payload.
    pub fn decode(datagram: &[u8]) -> Result<Self, Discard> {
        let mut message = Self::decode_header(datagram)?;
        message.tlvs = Tlv::decode_all(&datagram[HEADER_LEN..])?;
        Ok(message)
    }

    /// Reads the fixed part alone, which is enough to answer a malformed request.
    pub(super) fn decode_header(datagram: &[u8]) -> Result<Self, Discard> {
        let mut buf = datagram.get(..HEADER_LEN).ok_or(Discard::Truncated)?;
        let (version, flags) = (buf.get_u16(), buf.get_u16());
        if version != VERSION {
            return Err(Discard::Version(version));
        }
        Ok(Self {
            validate_fec: flags & VALIDATE_FEC != 0,
            only_if_ttl_expired: flags & ONLY_IF_TTL_EXPIRED != 0,
            message_type: MessageType(buf.get_u8()),
            reply_mode: ReplyMode(buf.get_u8()),
            return_code: ReturnCode(buf.get_u8()),
            return_subcode: buf.get_u8(),
            handle: buf.get_u32(),
            sequence: buf.get_u32(),
            sent: Timestamp(buf.get_u64()),
            received: Timestamp(buf.get_u64()),
            tlvs: Vec::new(),
        })
    }

    /// The UDP payload.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_u16(VERSION);
        out.put_u16(
            u16::from(self.validate_fec) * VALIDATE_FEC
                + u16::from(self.only_if_ttl_expired) * ONLY_IF_TTL_EXPIRED,
        );
        out.extend([
            self.message_type.0,
            self.reply_mode.0,
            self.return_code.0,
            self.return_subcode,
        ]);
        out.put_u32(self.handle);
        out.put_u32(self.sequence);
        out.put_u64(self.sent.0);
        out.put_u64(self.received.0);
        self.tlvs.iter().for_each(|tlv| tlv.encode(&mut out));
        out
    }

    /// The target FEC stack, outermost first; empty if there is none.
    pub fn fecs(&self) -> &[Fec] {
        let stack = self.tlvs.iter().find_map(|tlv| match tlv {
            Tlv::TargetFecStack(fecs) => Some(fecs.as_slice()),
            _ => None,
        });
        stack.unwrap_or_default()
    }

    /// The downstream mappings, in either format.
    pub fn downstreams(&self) -> impl Iterator<Item = &Downstream> {
        self.tlvs.iter().filter_map(|tlv| match tlv {
            Tlv::Downstream(mapping) | Tlv::DeprecatedDownstream(mapping) => Some(mapping),
            _ => None,
        })
    }
}
