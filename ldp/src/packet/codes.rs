//! Code points. Each is a newtype, so that values unknown here survive.

use std::fmt;
use std::net::IpAddr;

use serde::{Serialize, Serializer};

macro_rules! code_points {
    ($(#[$doc:meta])* $type:ident($int:ty) { $($constant:ident = $value:literal $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $type(pub $int);

        impl $type {
            $(#[doc = concat!("`", $name, "`.")] pub const $constant: Self = Self($value);)*

            /// Its name, if it is known here.
            pub const fn name(self) -> Option<&'static str> {
                match self.0 {
                    $($value => Some($name),)*
                    _ => None,
                }
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self.name() {
                    Some(name) => f.write_str(name),
                    None => write!(f, "{:#06x}", self.0),
                }
            }
        }

        impl fmt::Debug for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    };
}

code_points! {
    /// A message's type, without the U bit (RFC 5036 §3.7, RFC 5561 §4).
    MessageType(u16) {
        NOTIFICATION = 0x0001 "notification",
        HELLO = 0x0100 "hello",
        INITIALIZATION = 0x0200 "initialization",
        KEEPALIVE = 0x0201 "keepalive",
        CAPABILITY = 0x0202 "capability",
        ADDRESS = 0x0300 "address",
        ADDRESS_WITHDRAW = 0x0301 "address-withdraw",
        LABEL_MAPPING = 0x0400 "label-mapping",
        LABEL_REQUEST = 0x0401 "label-request",
        LABEL_WITHDRAW = 0x0402 "label-withdraw",
        LABEL_RELEASE = 0x0403 "label-release",
        LABEL_ABORT_REQUEST = 0x0404 "label-abort-request",
    }
}

code_points! {
    /// A TLV's type, without the U and F bits (RFC 5036 §3.8, and the extensions).
    TlvType(u16) {
        FEC = 0x0100 "fec",
        ADDRESS_LIST = 0x0101 "address-list",
        HOP_COUNT = 0x0103 "hop-count",
        PATH_VECTOR = 0x0104 "path-vector",
        GENERIC_LABEL = 0x0200 "generic-label",
        ATM_LABEL = 0x0201 "atm-label",
        FRAME_RELAY_LABEL = 0x0202 "frame-relay-label",
        STATUS = 0x0300 "status",
        EXTENDED_STATUS = 0x0301 "extended-status",
        RETURNED_PDU = 0x0302 "returned-pdu",
        RETURNED_MESSAGE = 0x0303 "returned-message",
        RETURNED_TLVS = 0x0304 "returned-tlvs",
        HELLO_PARAMETERS = 0x0400 "hello-parameters",
        IPV4_TRANSPORT_ADDRESS = 0x0401 "ipv4-transport-address",
        CONFIGURATION_SEQUENCE = 0x0402 "configuration-sequence",
        IPV6_TRANSPORT_ADDRESS = 0x0403 "ipv6-transport-address",
        SESSION_PARAMETERS = 0x0500 "session-parameters",
        ATM_SESSION_PARAMETERS = 0x0501 "atm-session-parameters",
        FRAME_RELAY_SESSION_PARAMETERS = 0x0502 "frame-relay-session-parameters",
        FT_SESSION = 0x0503 "ft-session",
        DYNAMIC_ANNOUNCEMENT = 0x0506 "dynamic-announcement",
        TYPED_WILDCARD = 0x050B "typed-wildcard",
        REQUEST_ID = 0x0600 "request-id",
        UNRECOGNIZED_NOTIFICATION = 0x0603 "unrecognized-notification",
        DUAL_STACK = 0x0701 "dual-stack",
        LSP_ID = 0x0821 "lsp-id",
        PSEUDOWIRE_STATUS = 0x096A "pseudowire-status",
        PSEUDOWIRE_PARAMETERS = 0x096B "pseudowire-parameters",
        PSEUDOWIRE_GROUP = 0x096C "pseudowire-group",
    }
}

code_points! {
    /// What a Status TLV reports, without the E and F bits (RFC 5036 §3.9, and the extensions).
    StatusCode(u32) {
        SUCCESS = 0x00 "success",
        BAD_LDP_IDENTIFIER = 0x01 "bad-ldp-identifier",
        BAD_PROTOCOL_VERSION = 0x02 "bad-protocol-version",
        BAD_PDU_LENGTH = 0x03 "bad-pdu-length",
        UNKNOWN_MESSAGE_TYPE = 0x04 "unknown-message-type",
        BAD_MESSAGE_LENGTH = 0x05 "bad-message-length",
        UNKNOWN_TLV = 0x06 "unknown-tlv",
        BAD_TLV_LENGTH = 0x07 "bad-tlv-length",
        MALFORMED_TLV_VALUE = 0x08 "malformed-tlv-value",
        HOLD_TIMER_EXPIRED = 0x09 "hold-timer-expired",
        SHUTDOWN = 0x0A "shutdown",
        LOOP_DETECTED = 0x0B "loop-detected",
        UNKNOWN_FEC = 0x0C "unknown-fec",
        NO_ROUTE = 0x0D "no-route",
        NO_LABEL_RESOURCES = 0x0E "no-label-resources",
        LABEL_RESOURCES_AVAILABLE = 0x0F "label-resources-available",
        NO_HELLO = 0x10 "no-hello",
        BAD_ADVERTISEMENT_MODE = 0x11 "bad-advertisement-mode",
        BAD_MAX_PDU_LENGTH = 0x12 "bad-max-pdu-length",
        BAD_LABEL_RANGE = 0x13 "bad-label-range",
        KEEPALIVE_TIMER_EXPIRED = 0x14 "keepalive-timer-expired",
        LABEL_REQUEST_ABORTED = 0x15 "label-request-aborted",
        MISSING_MESSAGE_PARAMETERS = 0x16 "missing-message-parameters",
        UNSUPPORTED_ADDRESS_FAMILY = 0x17 "unsupported-address-family",
        BAD_KEEPALIVE_TIME = 0x18 "bad-keepalive-time",
        INTERNAL_ERROR = 0x19 "internal-error",
        PSEUDOWIRE_STATUS = 0x28 "pseudowire-status",
        UNSUPPORTED_CAPABILITY = 0x2E "unsupported-capability",
        END_OF_LIB = 0x2F "end-of-lib",
        TRANSPORT_CONNECTION_MISMATCH = 0x32 "transport-connection-mismatch",
        DUAL_STACK_NONCOMPLIANCE = 0x33 "dual-stack-noncompliance",
    }
}

code_points! {
    /// An IANA address family number.
    AddressFamily(u16) {
        IPV4 = 1 "ipv4",
        IPV6 = 2 "ipv6",
    }
}

impl StatusCode {
    /// Whether the code is sent with the E bit, and so ends the session.
    pub const fn is_fatal(self) -> bool {
        matches!(self.0, 0x01..=0x03 | 0x05 | 0x07..=0x0A | 0x10..=0x14 | 0x18 | 0x19 | 0x32 | 0x33)
    }
}

impl AddressFamily {
    /// The family of an address.
    pub const fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::IPV4 } else { Self::IPV6 }
    }

    /// The size of its addresses, if it is one of IP's.
    pub(crate) const fn octets(self) -> Option<usize> {
        match self {
            Self::IPV4 => Some(4),
            Self::IPV6 => Some(16),
            _ => None,
        }
    }
}
