//! Objects: a length, a class, a C-Type and a body (RFC 2205 §3.1.2).

use std::fmt;
use std::net::Ipv4Addr;

use bytes::Bytes;
use serde::Serialize;
use switchback_mpls::Label;

use super::wire::{Wire, as_hex, pad, read_all};
use super::*;

/// An object's class number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Class(pub u8);

macro_rules! classes {
    ($($name:ident = $number:literal,)*) => {
        impl Class {
            $(#[doc = concat!("Class ", $number, ".")]
            pub const $name: Self = Self($number);)*

            /// The name that the RFCs use, if this crate knows the class.
            pub fn name(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some(stringify!($name)),)*
                    _ => None,
                }
            }
        }
    };
}

classes! {
    NULL = 0, SESSION = 1, RSVP_HOP = 3, INTEGRITY = 4, TIME_VALUES = 5, ERROR_SPEC = 6, SCOPE = 7,
    STYLE = 8, FLOWSPEC = 9, FILTER_SPEC = 10, SENDER_TEMPLATE = 11, SENDER_TSPEC = 12, ADSPEC = 13,
    POLICY_DATA = 14, RESV_CONFIRM = 15, LABEL = 16, LABEL_REQUEST = 19, EXPLICIT_ROUTE = 20,
    RECORD_ROUTE = 21, HELLO = 22, MESSAGE_ID = 23, MESSAGE_ID_ACK = 24, MESSAGE_ID_LIST = 25,
    RECOVERY_LABEL = 34, UPSTREAM_LABEL = 35, LABEL_SET = 36, PROTECTION = 37,
    PRIMARY_PATH_ROUTE = 38, CHALLENGE = 64, DIFFSERV = 65,
    SUGGESTED_LABEL = 129, ACCEPTABLE_LABEL_SET = 130,
    RESTART_CAP = 131, CAPABILITY = 134, NOTIFY_REQUEST = 195, ADMIN_STATUS = 196,
    ASSOCIATION = 199, SECONDARY_EXPLICIT_ROUTE = 200, SECONDARY_RECORD_ROUTE = 201,
    FAST_REROUTE = 205, SESSION_ATTRIBUTE = 207, EXCLUDE_ROUTE = 232, PRIVATE = 252,
}

impl Class {
    /// Whether the class is set aside for vendors (RFC 3936 §2).
    pub fn is_private(self) -> bool {
        matches!(self.0, 124..=127 | 188..=191 | 252..=255)
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.write_str(name),
            None => write!(f, "class {}", self.0),
        }
    }
}

/// An object that this crate does not take apart.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct UnknownObject {
    /// Its class.
    pub class: Class,
    /// Its C-Type.
    pub c_type: u8,
    /// What follows its header.
    #[serde(serialize_with = "as_hex")]
    pub body: Bytes,
}

macro_rules! objects {
    ($($(#[$doc:meta])* $variant:ident($body:ty) = $class:ident / $c_type:literal,)*) => {
        /// One object of a message.
        #[derive(Clone, Debug, PartialEq, Eq, Serialize)]
        #[serde(rename_all = "snake_case")]
        #[non_exhaustive]
        pub enum Object {
            $($(#[$doc])* $variant($body),)*
            /// A vendor-private object.
            Private(Private),
            /// Any other object.
            Unknown(UnknownObject),
        }

        impl Object {
            /// Its class and C-Type.
            pub fn kind(&self) -> (Class, u8) {
                match self {
                    $(Self::$variant(_) => (Class::$class, $c_type),)*
                    Self::Private(object) => (object.class, object.c_type),
                    Self::Unknown(object) => (object.class, object.c_type),
                }
            }

            /// `None` for a kind that is not listed; `Some(None)` for a body that does not fit.
            fn read_listed(class: Class, c_type: u8, body: &[u8]) -> Option<Option<Self>> {
                match (class, c_type) {
                    $((Class::$class, $c_type) => Some(read_all(body).map(Self::$variant)),)*
                    _ => None,
                }
            }

            fn write_body(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant(body) => body.write(out),)*
                    Self::Private(object) => (object.enterprise, object.data.clone()).write(out),
                    Self::Unknown(object) => object.body.write(out),
                }
            }
        }
    };
}

objects! {
    /// The tunnel.
    Session(Session) = SESSION / 7,
    /// The previous or next hop.
    Hop(Hop) = RSVP_HOP / 1,
    /// The same, with the data link that it means (RFC 3473 §8.1.1).
    InterfaceHop((Hop, Vec<InterfaceTlv>)) = RSVP_HOP / 3,
    /// The message's authentication.
    Integrity(Integrity) = INTEGRITY / 1,
    /// The sender's refresh period, in milliseconds.
    TimeValues(u32) = TIME_VALUES / 1,
    /// An error.
    ErrorSpec(ErrorSpec) = ERROR_SPEC / 1,
    /// The same, with the data link that it means (RFC 3473 §8.2.1).
    InterfaceErrorSpec((ErrorSpec, Vec<InterfaceTlv>)) = ERROR_SPEC / 3,
    /// The reservation's style.
    Style(Style) = STYLE / 1,
    /// What is reserved.
    Flowspec(TrafficSpec) = FLOWSPEC / 2,
    /// The LSP that a reservation is for.
    FilterSpec(Sender) = FILTER_SPEC / 7,
    /// The LSP that a Path is for.
    SenderTemplate(Sender) = SENDER_TEMPLATE / 7,
    /// What the head will send.
    SenderTspec(TrafficSpec) = SENDER_TSPEC / 2,
    /// What the path offers.
    Adspec(Adspec) = ADSPEC / 2,
    /// The receiver that wants its reservation confirmed.
    ResvConfirm(Ipv4Addr) = RESV_CONFIRM / 1,
    /// The label to send with.
    Label(Label) = LABEL / 1,
    /// The same in GMPLS. Labels of other lengths are [`Unknown`](Self::Unknown).
    GeneralizedLabel(u32) = LABEL / 2,
    /// Asks for a label.
    LabelRequest(LabelRequest) = LABEL_REQUEST / 1,
    /// The same in GMPLS.
    GeneralizedLabelRequest(GeneralizedLabelRequest) = LABEL_REQUEST / 4,
    /// The route to take.
    ExplicitRoute(Vec<RouteHop>) = EXPLICIT_ROUTE / 1,
    /// The route taken, nearest router first.
    RecordRoute(Vec<RouteHop>) = RECORD_ROUTE / 1,
    /// A Hello that wants an answer.
    HelloRequest(Hello) = HELLO / 1,
    /// The answer.
    HelloAck(Hello) = HELLO / 2,
    /// This message's name.
    MessageId(MessageId) = MESSAGE_ID / 1,
    /// That message arrived.
    Ack(MessageId) = MESSAGE_ID_ACK / 1,
    /// That message, named in a summary refresh, is not known.
    Nack(MessageId) = MESSAGE_ID_ACK / 2,
    /// The messages to refresh.
    MessageIdList(MessageIdList) = MESSAGE_ID_LIST / 1,
    /// The label that a router gave before it restarted (RFC 3473 §9.5.1).
    RecoveryLabel(Label) = RECOVERY_LABEL / 1,
    /// The same in GMPLS.
    GeneralizedRecoveryLabel(u32) = RECOVERY_LABEL / 2,
    /// The label for the direction from tail to head (RFC 3473 §3).
    UpstreamLabel(u32) = UPSTREAM_LABEL / 2,
    /// The labels that the next router may choose from.
    LabelSet(LabelSet) = LABEL_SET / 1,
    /// The link protection wanted, in the form of RFC 3473 §6.
    LinkProtection(u32) = PROTECTION / 1,
    /// The LSP's part in a recovery scheme.
    Protection(Protection) = PROTECTION / 2,
    /// The route of the LSP that a secondary LSP protects (RFC 4872 §15).
    PrimaryPathRoute(Vec<RouteHop>) = PRIMARY_PATH_ROUTE / 1,
    /// An integrity challenge.
    Challenge(Challenge) = CHALLENGE / 1,
    /// The LSP is an E-LSP with this map (RFC 3270 §5.2.1).
    ELsp(ExpMap) = DIFFSERV / 1,
    /// The LSP is an L-LSP for the scheduling class in the low 16 bits (RFC 3270 §5.2.2).
    LLsp(u32) = DIFFSERV / 2,
    /// The label that the previous router would like (RFC 3473 §2.5).
    SuggestedLabel(u32) = SUGGESTED_LABEL / 2,
    /// The labels that would have been accepted (RFC 3473 §4.1).
    AcceptableLabelSet(LabelSet) = ACCEPTABLE_LABEL_SET / 1,
    /// The sender can restart gracefully.
    RestartCapability(RestartCapability) = RESTART_CAP / 1,
    /// The sender's further abilities, as bits (RFC 5063 §4.2, RFC 8370).
    Capability(u32) = CAPABILITY / 1,
    /// The router to notify of a failure (RFC 3473 §4.2).
    NotifyRequest(Ipv4Addr) = NOTIFY_REQUEST / 1,
    /// The LSP's administrative state.
    AdminStatus(AdminStatus) = ADMIN_STATUS / 1,
    /// The LSP's tie to another.
    Association(Association) = ASSOCIATION / 1,
    /// The route for a segment's backup (RFC 4873 §4).
    SecondaryExplicitRoute(Vec<RouteHop>) = SECONDARY_EXPLICIT_ROUTE / 1,
    /// The route that a segment's backup took (RFC 4873 §5).
    SecondaryRecordRoute(Vec<RouteHop>) = SECONDARY_RECORD_ROUTE / 1,
    /// What the head asks of local repair.
    FastReroute(FastReroute) = FAST_REROUTE / 1,
    /// The LSP's affinities, priorities and name.
    SessionAttributeWithAffinities((Affinities, SessionAttribute)) = SESSION_ATTRIBUTE / 1,
    /// The LSP's priorities and name.
    SessionAttribute(SessionAttribute) = SESSION_ATTRIBUTE / 7,
    /// What the route must avoid (RFC 4874 §3).
    ExcludeRoute(Vec<RouteHop>) = EXCLUDE_ROUTE / 1,
}

impl Object {
    /// Its class.
    pub fn class(&self) -> Class {
        self.kind().0
    }

    pub(crate) fn decode(class: Class, c_type: u8, mut body: &[u8]) -> Result<Self, DecodeError> {
        // These classes have valid forms beyond the ones modelled, or their errors are to be ignored.
        let open_ended = matches!(
            class,
            Class::FLOWSPEC
                | Class::SENDER_TSPEC
                | Class::ADSPEC
                | Class::LABEL
                | Class::UPSTREAM_LABEL
                | Class::SUGGESTED_LABEL
                | Class::RECOVERY_LABEL
        );
        match Self::read_listed(class, c_type, body) {
            Some(Some(object)) => return Ok(object),
            Some(None) if !open_ended => return Err(DecodeError::Object { class, c_type }),
            _ => {}
        }
        if class.is_private()
            && let Some((enterprise, data)) = Wire::read(&mut body)
        {
            return Ok(Self::Private(Private { class, c_type, enterprise, data }));
        }
        Ok(Self::Unknown(UnknownObject { class, c_type, body: Bytes::copy_from_slice(body) }))
    }

    /// Appends the object, header and padding included.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let start = out.len();
        let (class, c_type) = self.kind();
        out.extend_from_slice(&[0, 0, class.0, c_type]);
        self.write_body(out);
        pad(out, start);
        let length = (out.len() - start) as u16;
        out[start..start + 2].copy_from_slice(&length.to_be_bytes());
    }
}

/// Takes one object's class, C-Type and body off the front of `input`.
pub(crate) fn split_object<'a>(input: &mut &'a [u8]) -> Result<(Class, u8, &'a [u8]), DecodeError> {
    let (length, (class, c_type)): (u16, _) = Wire::read(input).ok_or(DecodeError::Truncated)?;
    let class = Class(class);
    let body = length.checked_sub(4).filter(|length| length % 4 == 0);
    let body = body.and_then(|length| input.split_off(..usize::from(length)));
    Ok((class, c_type, body.ok_or(DecodeError::ObjectLength { class, length })?))
}
