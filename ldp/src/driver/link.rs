//! One TCP connection, moved along a bounded step at a time.

use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use socket2::SockRef;
use tokio::net::TcpStream;
use tokio_util::codec::Framed;

use super::{CodecError, PduCodec};
use crate::{ConnectionId, Speaker};

/// How many PDUs a connection may read, and write, before the others have their turn.
const PDUS_PER_TURN: usize = 16;
/// What is buffered in each direction.
const BUFFER: usize = 32 << 10;
/// How long a closing connection is still read.
const LINGER: Duration = Duration::from_secs(1);
/// How long the kernel then goes on trying to deliver its last Notification. A peer that missed it
/// in an outage would not connect again until its own next KeepAlive had been refused.
const DELIVERY: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(super) struct Link {
    framed: Framed<TcpStream, PduCodec>,
    connecting: bool,
}

impl Link {
    pub(super) fn new(stream: TcpStream, connecting: bool) -> Self {
        Self { framed: Framed::with_capacity(stream, PduCodec, BUFFER), connecting }
    }

    pub(super) fn stream(&self) -> &TcpStream {
        self.framed.get_ref()
    }

    /// Whether anything was done. If not, `cx` is woken when something can be.
    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        now: Instant,
        id: ConnectionId,
        speaker: &mut Speaker,
    ) -> bool {
        self.step(cx, now, id, speaker).unwrap_or_else(|error| {
            match error {
                CodecError::Malformed(error) => speaker.handle_malformed(now, id, error),
                CodecError::Io(error) => {
                    tracing::debug!(%error, "an LDP connection ended");
                    speaker.handle_closed(now, id);
                }
            }
            true
        })
    }

    fn step(
        &mut self,
        cx: &mut Context<'_>,
        now: Instant,
        id: ConnectionId,
        speaker: &mut Speaker,
    ) -> Result<bool, CodecError> {
        if self.connecting {
            if self.stream().poll_write_ready(cx)?.is_pending() {
                return Ok(false);
            }
            self.stream().take_error()?.map_or(Ok(()), Err)?;
            self.connecting = false;
            speaker.handle_connected(now, id);
        }
        let (mut read, mut written) = (0, 0);
        while read < PDUS_PER_TURN
            && speaker.wants_input(id)
            && let Poll::Ready(pdu) = self.framed.poll_next_unpin(cx)
        {
            let ended = || Err(std::io::Error::from(std::io::ErrorKind::UnexpectedEof).into());
            speaker.handle_pdu(now, id, &pdu.unwrap_or_else(ended)?);
            read += 1;
        }
        while written < PDUS_PER_TURN
            && speaker.has_output(id)
            && self.framed.poll_ready_unpin(cx)?.is_ready()
        {
            if let Some(pdu) = speaker.poll_pdu(now, id) {
                self.framed.start_send_unpin(pdu)?;
            }
            written += 1;
        }
        // Pending here only means that the rest goes out on a later turn.
        let _ = self.framed.poll_flush_unpin(cx)?;
        Ok(read + written > 0)
    }

    /// Sends the last bytes, then reads on for a moment: closing with data unread would reset the
    /// connection, and the peer might never see them.
    pub(super) async fn close(mut self, farewell: Bytes) {
        let mut is_written = false;
        let parting = async {
            self.framed.send(farewell).await?;
            self.framed.close().await?;
            is_written = true;
            tokio::io::copy(self.framed.get_mut(), &mut tokio::io::sink()).await
        };
        if tokio::time::timeout(LINGER, parting).await.is_err() {
            let socket = SockRef::from(self.stream());
            // Unless it is written, the peer has stopped reading, and its queue is not worth keeping.
            if !is_written || socket.set_tcp_user_timeout(Some(DELIVERY)).is_err() {
                let _ = socket.set_linger(Some(Duration::ZERO));
            }
        }
    }
}
