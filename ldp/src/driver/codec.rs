//! Cutting a session's stream into PDUs.

use std::io;

use bytes::{Bytes, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use crate::packet::{DecodeError, Pdu};

/// A codec whose items are whole PDUs, still encoded, for [`Pdu::decode`] or
/// [`Speaker::handle_pdu`](crate::Speaker::handle_pdu). It refuses a bad header at once, so it
/// never waits for more than [`Pdu::DEFAULT_MAX_LENGTH`] octets.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct PduCodec;

/// Why a stream gives no more PDUs.
#[derive(Debug, thiserror::Error)]
pub enum CodecError {
    /// The connection failed, or ended within a PDU.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// What came is not a PDU's header.
    #[error(transparent)]
    Malformed(#[from] DecodeError),
}

impl Decoder for PduCodec {
    type Item = BytesMut;
    type Error = CodecError;

    fn decode(&mut self, stream: &mut BytesMut) -> Result<Option<BytesMut>, CodecError> {
        match Pdu::size(stream)? {
            Some(size) if size - 4 > Pdu::DEFAULT_MAX_LENGTH => {
                Err(DecodeError::PduLength(size - 4).into())
            }
            Some(size) if size <= stream.len() => Ok(Some(stream.split_to(size))),
            _ => Ok(None),
        }
    }
}

impl Encoder<Bytes> for PduCodec {
    type Error = io::Error;

    fn encode(&mut self, pdu: Bytes, stream: &mut BytesMut) -> io::Result<()> {
        stream.extend_from_slice(&pdu);
        Ok(())
    }
}
