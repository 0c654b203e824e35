//! Keyed digests and the replay window (RFC 2747).

use std::collections::BTreeSet;
use std::fmt;

use bytes::Bytes;
use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};

use crate::packet::{Class, HEADER, Integrity, Message, Object, split_object};

/// The flag that says that the sender answers challenges.
pub(crate) const HANDSHAKE: u16 = 0x8000;
/// The INTEGRITY object's body before its digest.
const BEFORE_DIGEST: usize = 16;
/// How many later messages may overtake one. Urgent messages overtake whole queues.
const WINDOW: usize = 1024;

/// A keyed hash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Algorithm {
    /// The one that RFC 2747 requires.
    HmacMd5,
    /// HMAC-SHA-1.
    HmacSha1,
    /// HMAC-SHA-256.
    #[default]
    HmacSha256,
}

/// A secret shared with other routers.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    pub(crate) id: u64,
    algorithm: Algorithm,
    secret: Bytes,
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Key");
        fields.field("id", &self.id).field("algorithm", &self.algorithm).finish_non_exhaustive()
    }
}

/// Evaluates `$body` with `$mac` bound to the key's HMAC over `$message`.
macro_rules! with_mac {
    ($key:expr, $message:expr, |$mac:ident| $body:expr) => {
        match $key.algorithm {
            Algorithm::HmacMd5 => with_mac!(md5::Md5, $key, $message, |$mac| $body),
            Algorithm::HmacSha1 => with_mac!(sha1::Sha1, $key, $message, |$mac| $body),
            Algorithm::HmacSha256 => with_mac!(sha2::Sha256, $key, $message, |$mac| $body),
        }
    };
    ($hash:path, $key:expr, $message:expr, |$mac:ident| $body:expr) => {{
        let keyed = Hmac::<$hash>::new_from_slice(&$key.secret);
        let $mac = keyed.expect("HMAC takes a key of any length").chain_update($message);
        $body
    }};
}

impl Key {
    /// A key. Only the low 48 bits of its identifier count.
    pub fn new(id: u64, algorithm: Algorithm, secret: &[u8]) -> Self {
        Self { id: id << 16 >> 16, algorithm, secret: Bytes::copy_from_slice(secret) }
    }

    /// The message's bytes, with an INTEGRITY object first and no checksum yet (§4.1).
    pub(crate) fn sign(&self, mut message: Message, sequence: u64) -> Vec<u8> {
        let length = match self.algorithm {
            Algorithm::HmacMd5 => 16,
            Algorithm::HmacSha1 => 20,
            Algorithm::HmacSha256 => 32,
        };
        let digest = vec![0; length].into();
        let integrity = Integrity { flags: HANDSHAKE, key_id: self.id, sequence, digest };
        message.objects.insert(0, Object::Integrity(integrity));
        let mut bytes = message.encode_unsealed();
        let digest = with_mac!(self, &bytes, |mac| mac.finalize().into_bytes().to_vec());
        bytes[HEADER + 4 + BEFORE_DIGEST..][..length].copy_from_slice(&digest);
        bytes
    }

    /// Whether the digest in a well-formed message is this key's (§4.2).
    pub(crate) fn verifies(&self, message: &[u8]) -> bool {
        let mut rest = &message[HEADER..];
        while let Ok((class, _, body)) = split_object(&mut rest) {
            if let (Class::INTEGRITY, Some(digest)) = (class, body.get(BEFORE_DIGEST..)) {
                let end = message.len() - rest.len();
                let mut blanked = message.to_vec();
                blanked[2..4].fill(0);
                blanked[end - digest.len()..end].fill(0);
                return with_mac!(self, &blanked, |mac| mac.verify_slice(digest).is_ok());
            }
        }
        false
    }
}

/// The latest sequence numbers from one sender under one key (§4.2).
#[derive(Debug)]
pub(crate) struct Window(BTreeSet<u64>);

impl Window {
    pub(crate) fn starting_at(sequence: u64) -> Self {
        Self(BTreeSet::from([sequence]))
    }

    pub(crate) fn highest(&self) -> u64 {
        self.0.last().copied().unwrap_or(0)
    }

    /// Whether the number is new. It is not the next time.
    pub(crate) fn accept(&mut self, sequence: u64) -> bool {
        let new =
            self.0.first().is_some_and(|&lowest| sequence > lowest) && self.0.insert(sequence);
        if self.0.len() > WINDOW {
            self.0.pop_first();
        }
        new
    }
}
