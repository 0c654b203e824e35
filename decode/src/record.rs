//! What is reported of each message.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use serde::{Serialize, Serializer};
use serde_json::{Map, Value};
use switchback_mpls::Shim;

/// One message, and where it was found. It serialises as one flat object.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Record {
    /// The frame that carried it.
    #[serde(flatten)]
    pub origin: Origin,
    /// Its protocol.
    pub protocol: Protocol,
    /// What it says.
    #[serde(flatten)]
    pub message: Message,
}

/// A frame, and the headers between it and a message.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Origin {
    /// The frame's number, counted from 1.
    pub frame: u64,
    /// When it was captured, if the file gives a time between 1970 and 9999.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "as_rfc_3339")]
    pub time: Option<SystemTime>,
    /// The interface that it was captured on, if the file names it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interface: Option<Arc<str>>,
    /// The MPLS labels over the message, outermost first.
    #[serde(skip_serializing_if = "<[Shim]>::is_empty")]
    pub labels: Arc<[Shim]>,
    /// The source of the innermost IP header.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<IpAddr>,
    /// Its destination.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination: Option<IpAddr>,
}

/// A protocol whose messages are reported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Protocol {
    /// RSVP, with its TE and GMPLS objects.
    Rsvp,
    /// LDP, over UDP and TCP.
    Ldp,
    /// BFD control packets.
    Bfd,
    /// LSP ping and traceroute.
    LspPing,
    /// Y.1711, and Y.1713's FEC-CV.
    Y1711,
    /// The TE LSAs in OSPFv2's updates, and those with Switchback's reservations.
    OspfTe,
}

/// What a message says.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Message {
    /// Its type, in its protocol's words; `unknown` if that cannot be told.
    #[serde(rename = "type")]
    pub kind: String,
    /// The fields that identify it and sum it up.
    #[serde(flatten)]
    pub fields: Map<String, Value>,
    /// The rest, such as every object or TLV.
    #[serde(flatten)]
    pub details: Map<String, Value>,
    /// A fault that did not keep it from being read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// Why it cannot be read.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The message as it was sent.
    #[serde(skip)]
    pub bytes: Vec<u8>,
}

impl Message {
    pub(crate) fn new(kind: impl fmt::Display, bytes: &[u8]) -> Self {
        Self { kind: kind.to_string(), bytes: bytes.to_vec(), ..Self::default() }
    }

    pub(crate) fn unreadable(error: impl fmt::Display, bytes: &[u8]) -> Self {
        let mut message = Self { error: Some(error.to_string()), ..Self::new("unknown", bytes) };
        message.detail("bytes", (!bytes.is_empty()).then(|| hex::encode(bytes)));
        message
    }

    /// Adds a field, unless its value is null or the message has one of that name.
    pub(crate) fn field(&mut self, name: &str, value: impl Serialize) -> &mut Self {
        insert(&mut self.fields, name, value);
        self
    }

    /// Adds a detail in the same way.
    pub(crate) fn detail(&mut self, name: &str, value: impl Serialize) -> &mut Self {
        insert(&mut self.details, name, value);
        self
    }
}

fn insert(map: &mut Map<String, Value>, name: &str, value: impl Serialize) {
    let value = to_json(value);
    if !value.is_null() {
        map.entry(name).or_insert(value);
    }
}

/// The codecs' types are plain data, which always has a JSON form.
pub(crate) fn to_json(value: impl Serialize) -> Value {
    serde_json::to_value(value).unwrap_or_default()
}

fn as_rfc_3339<S: Serializer>(time: &Option<SystemTime>, out: S) -> Result<S::Ok, S::Error> {
    time.map(|time| humantime::format_rfc3339_nanos(time).to_string()).serialize(out)
}

impl Protocol {
    /// Every protocol.
    pub const ALL: &[Self] =
        &[Self::Rsvp, Self::Ldp, Self::Bfd, Self::LspPing, Self::Y1711, Self::OspfTe];

    /// Its name in output.
    pub fn name(self) -> &'static str {
        match self {
            Self::Rsvp => "rsvp",
            Self::Ldp => "ldp",
            Self::Bfd => "bfd",
            Self::LspPing => "lsp-ping",
            Self::Y1711 => "y1711",
            Self::OspfTe => "ospf-te",
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl Serialize for Protocol {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}
