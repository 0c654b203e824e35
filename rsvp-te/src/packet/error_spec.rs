//! Errors as RSVP reports them (RFC 2205 §A.5 and appendix B).

use std::fmt;
use std::net::Ipv4Addr;

use super::Class;
use super::wire::wire_struct;

wire_struct! {
    /// What went wrong, and where.
    #[derive(Copy)]
    ErrorSpec {
        /// The router that found it.
        node: Ipv4Addr,
        /// The constants of this type, or-ed together.
        flags: u8,
        /// What it found.
        #[serde(flatten)]
        problem: Problem,
    }
}

impl ErrorSpec {
    /// An earlier reservation still stands.
    pub const IN_PLACE: u8 = 0x01;
    /// The sender has dropped the LSP's Path state (RFC 3473 §4.4).
    pub const PATH_STATE_REMOVED: u8 = 0x04;

    /// An error with no flags.
    pub fn new(node: Ipv4Addr, problem: Problem) -> Self {
        Self { node, flags: 0, problem }
    }
}

impl fmt::Display for ErrorSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}", self.problem, self.node)
    }
}

wire_struct! {
    /// An error code with its value.
    #[derive(Copy)]
    Problem {
        /// The kind of error.
        code: u8,
        /// Which one of that kind.
        value: u16,
    }
}

macro_rules! problems {
    ($($name:ident = $code:literal / $value:literal, $text:literal;)*) => {
        impl Problem {
            $(#[doc = concat!("Code ", $code, ", value ", $value, ": ", $text, ".")]
            pub const $name: Self = Self { code: $code, value: $value };)*

            fn text(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some($text),)*
                    _ => None,
                }
            }
        }
    };
}

problems! {
    CONFIRMATION = 0 / 0, "confirmation";
    BANDWIDTH_UNAVAILABLE = 1 / 2, "requested bandwidth unavailable";
    LSP_ADMISSION_FAILURE = 1 / 4, "LSP admission failure";
    POLICY_REJECTION = 2 / 3, "rejected by policy";
    PREEMPTED = 2 / 5, "preempted";
    NO_PATH_STATE = 3 / 0, "no Path state for this Resv";
    UNKNOWN_STYLE = 6 / 0, "unknown reservation style";
    BAD_FLOWSPEC = 21 / 3, "bad flow specification";
    BAD_TSPEC = 21 / 4, "bad traffic specification";
    BAD_EXPLICIT_ROUTE = 24 / 1, "bad explicit route";
    BAD_STRICT_NODE = 24 / 2, "bad strict node";
    BAD_LOOSE_NODE = 24 / 3, "bad loose node";
    BAD_INITIAL_SUBOBJECT = 24 / 4, "the explicit route does not start here";
    NO_ROUTE = 24 / 5, "no route toward the destination";
    UNACCEPTABLE_LABEL = 24 / 6, "unacceptable label";
    ROUTING_LOOP = 24 / 7, "routing loop";
    NON_RSVP_HOP = 24 / 8, "a router without RSVP stands in the path";
    LABEL_ALLOCATION_FAILURE = 24 / 9, "no label is free";
    UNSUPPORTED_PAYLOAD = 24 / 10, "unsupported payload protocol";
    LABEL_SET = 24 / 11, "no label of the label set is free";
    SWITCHING_TYPE = 24 / 12, "unsupported switching type";
    UNSUPPORTED_ENCODING = 24 / 14, "unsupported encoding";
    UNSUPPORTED_LINK_PROTECTION = 24 / 15, "unsupported link protection";
    UNKNOWN_INTERFACE = 24 / 16, "unknown interface index";
    UNSUPPORTED_LSP_PROTECTION = 24 / 17, "unsupported LSP protection";
    PROTECTION_NOT_APPLICABLE = 24 / 18, "PROTECTION object not applicable";
    BAD_PRIMARY_PATH_ROUTE = 24 / 19, "bad primary path route";
    PRIMARY_PATH_ROUTE_NOT_APPLICABLE = 24 / 20, "primary path route not applicable";
    SEGMENT_PROTECTION_FAILED = 24 / 21, "segment protection failed";
    LOCAL_NODE_EXCLUDED = 24 / 66, "this router is in the exclude route";
    BLOCKED_BY_EXCLUSION = 24 / 67, "route blocked by the exclude route";
    RECORDED_ROUTE_TOO_LARGE = 25 / 1, "recorded route too large for the MTU";
    RECORDED_ROUTE_DROPPED = 25 / 2, "the tail's recorded route was too large for the MTU";
    LOCALLY_REPAIRED = 25 / 3, "tunnel locally repaired";
    LSP_FAILURE = 25 / 9, "LSP failure";
    LSP_RECOVERED = 25 / 10, "LSP recovered";
    LSP_LOCALLY_FAILED = 25 / 11, "LSP locally failed";
    UNSUPPORTED_PHB = 27 / 2, "unsupported per-hop behaviour";
    INVALID_EXP_MAP = 27 / 3, "invalid map from EXP to per-hop behaviour";
    UNSUPPORTED_PSC = 27 / 4, "unsupported scheduling class";
    // Never sent: a head finds it in the recorded route.
    PIPE_WITH_PENULTIMATE_POP = 27 / 0xFFFF,
        "the pipe model needs its label at the egress, but penultimate-hop popping was asked for";
}

impl Problem {
    /// Code 13: an object's class is not known.
    pub fn unknown_class(class: Class, c_type: u8) -> Self {
        Self { code: 13, value: u16::from_be_bytes([class.0, c_type]) }
    }

    /// Code 14: an object's class is known but its type is not.
    pub fn unknown_c_type(class: Class, c_type: u8) -> Self {
        Self { code: 14, ..Self::unknown_class(class, c_type) }
    }

    /// Whether this only informs (code 25), and nothing was refused.
    pub fn is_notification(self) -> bool {
        self.code == 25
    }

    /// Whether the LSP itself is unharmed: this only informs, or tells of a backup that could not
    /// be had (RFC 4873 §4.2.1).
    pub fn is_advisory(self) -> bool {
        self.is_notification() || self == Self::SEGMENT_PROTECTION_FAILED
    }

    /// Whether a router has no bandwidth or no label for the LSP, which no repair of a link mends.
    pub fn is_shortage(self) -> bool {
        self.code == Self::BANDWIDTH_UNAVAILABLE.code
            || matches!(self, Self::PREEMPTED | Self::LABEL_ALLOCATION_FAILURE)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [class, c_type] = self.value.to_be_bytes();
        match (self.text(), self.code) {
            (Some(text), _) => f.write_str(text),
            (None, 13) => write!(f, "unknown object class {class}"),
            (None, 14) => write!(f, "unknown type {c_type} of object class {class}"),
            (None, code) => write!(f, "error {code}, value {}", self.value),
        }
    }
}
