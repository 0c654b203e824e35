//! Authentication (RFC 5880 §4.2–4.4, §6.7): all five methods.

use std::fmt;

use bytes::BufMut;
use md5::{Digest, Md5};
use sha1::Sha1;

use super::packet::{AUTHENTICATED, AuthHeader, FLAGS_AT, HEADER_LEN, LENGTH_AT};
use crate::Discard;
use crate::code::wire_code;

wire_code! {
    /// An authentication method.
    AuthType(u8) {
        SIMPLE = 1, "simple";
        MD5 = 2, "md5";
        METICULOUS_MD5 = 3, "meticulous-md5";
        SHA1 = 4, "sha1";
        METICULOUS_SHA1 = 5, "meticulous-sha1";
    }
}

/// A shared secret. It is left out of debugging output.
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    /// The number by which packets name it.
    pub id: u8,
    /// The secret.
    pub secret: Vec<u8>,
}

/// A method and its keys. The first key signs and any is accepted, so that a key can be replaced
/// on a session that stays up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Authentication {
    auth_type: AuthType,
    keys: Vec<Key>,
}

/// Why a method and its keys cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidKey {
    /// The method is none of RFC 5880's.
    #[error("unknown authentication type {0}")]
    UnknownType(AuthType),
    /// There is no key.
    #[error("expected at least one key")]
    Missing,
    /// Two keys have this ID.
    #[error("two keys have ID {0}")]
    Duplicate(u8),
    /// The secret of the key with this ID is empty, or longer than the method's limit.
    #[error("expected 1 to {1} octets in the secret of key {0}")]
    Length(u8, usize),
}

const MAX_PASSWORD_LEN: usize = 16;

impl AuthType {
    pub(super) fn digest_len(self) -> Option<usize> {
        match self {
            Self::MD5 | Self::METICULOUS_MD5 => Some(16),
            Self::SHA1 | Self::METICULOUS_SHA1 => Some(20),
            _ => None,
        }
    }

    /// Whether a packet numbered `sequence` may follow one numbered `last`.
    pub(super) fn in_window(self, last: u32, sequence: u32, multiplier: u8) -> bool {
        let least = u32::from(matches!(self, Self::METICULOUS_MD5 | Self::METICULOUS_SHA1));
        (least..=3 * u32::from(multiplier)).contains(&sequence.wrapping_sub(last))
    }
}

impl Authentication {
    /// Checks that the keys suit the method.
    pub fn new(auth_type: AuthType, keys: Vec<Key>) -> Result<Self, InvalidKey> {
        let longest = match auth_type.digest_len() {
            Some(len) => len,
            None if auth_type == AuthType::SIMPLE => MAX_PASSWORD_LEN,
            None => return Err(InvalidKey::UnknownType(auth_type)),
        };
        if keys.is_empty() {
            return Err(InvalidKey::Missing);
        }
        for (index, key) in keys.iter().enumerate() {
            if !(1..=longest).contains(&key.secret.len()) {
                return Err(InvalidKey::Length(key.id, longest));
            }
            if keys[..index].iter().any(|earlier| earlier.id == key.id) {
                return Err(InvalidKey::Duplicate(key.id));
            }
        }
        Ok(Self { auth_type, keys })
    }

    /// The method.
    pub fn auth_type(&self) -> AuthType {
        self.auth_type
    }

    /// Adds the authentication section to an encoded mandatory section.
    pub(super) fn sign(&self, packet: &mut Vec<u8>, sequence: u32) {
        let key = &self.keys[0];
        let section_len = self.section_len(key);
        packet[FLAGS_AT] |= AUTHENTICATED;
        packet[LENGTH_AT] = (HEADER_LEN + section_len) as u8;
        packet.extend([self.auth_type.0, section_len as u8, key.id]);
        if self.auth_type != AuthType::SIMPLE {
            packet.put_u8(0);
            packet.put_u32(sequence);
        }
        let proof = self.proof(packet, key);
        packet.extend(proof);
    }

    /// Checks the password or digest of a datagram that decoded with this `header`.
    pub(super) fn verify(&self, header: AuthHeader, datagram: &[u8]) -> Result<(), Discard> {
        if header.auth_type != self.auth_type {
            return Err(Discard::AuthType);
        }
        let key = self.keys.iter().find(|key| key.id == header.key_id);
        let key = key.ok_or(Discard::AuthKeyId(header.key_id))?;
        let section_len = self.section_len(key);
        let length = HEADER_LEN + section_len;
        if [datagram[LENGTH_AT], datagram[HEADER_LEN + 1]] != [length as u8, section_len as u8] {
            return Err(Discard::AuthFailed);
        }
        let proof_len = self.auth_type.digest_len().unwrap_or(key.secret.len());
        let (signed, proof) = datagram[..length].split_at(length - proof_len);
        // Every octet is compared, so that the time taken says nothing of where they differ.
        let expected = self.proof(signed, key);
        let difference = expected.iter().zip(proof).fold(0, |sum, (a, b)| sum | (a ^ b));
        if difference == 0 { Ok(()) } else { Err(Discard::AuthFailed) }
    }

    fn section_len(&self, key: &Key) -> usize {
        self.auth_type.digest_len().map_or(3 + key.secret.len(), |digest| 8 + digest)
    }

    /// What follows `signed`: the password, or the digest taken with the key in the digest's place.
    fn proof(&self, signed: &[u8], key: &Key) -> Vec<u8> {
        fn digest<D: Digest>(signed: &[u8], secret: &[u8]) -> Vec<u8> {
            let padding = &[0; 20][secret.len()..<D as Digest>::output_size()];
            D::new()
                .chain_update(signed)
                .chain_update(secret)
                .chain_update(padding)
                .finalize()
                .to_vec()
        }
        match self.auth_type {
            AuthType::SIMPLE => key.secret.clone(),
            AuthType::MD5 | AuthType::METICULOUS_MD5 => digest::<Md5>(signed, &key.secret),
            _ => digest::<Sha1>(signed, &key.secret),
        }
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key").field("id", &self.id).finish_non_exhaustive()
    }
}
