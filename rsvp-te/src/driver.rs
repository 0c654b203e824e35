//! A speaker on real sockets, under tokio.

use std::io;
use std::os::fd::AsFd;
use std::time::Instant;

use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::{Event, Socket, Speaker};

/// Runs a [`Speaker`] for as long as [`next_event`](Self::next_event) is being awaited.
///
/// It has no data plane, so it cannot send the Paths of detours.
#[derive(Debug)]
pub struct Driver {
    speaker: Speaker,
    socket: Socket,
    /// The same socket, as the type through which tokio waits for any datagram socket.
    readiness: UdpSocket,
    buffer: Vec<u8>,
}

impl Driver {
    /// Opens a [`Socket`] for the speaker. It must be called within a tokio runtime.
    pub fn new(speaker: Speaker) -> io::Result<Self> {
        let socket = Socket::open()?;
        let readiness = UdpSocket::from_std(socket.as_fd().try_clone_to_owned()?.into())?;
        Ok(Self { speaker, socket, readiness, buffer: vec![0; u16::MAX.into()] })
    }

    /// The speaker, to read and to command.
    pub fn speaker(&mut self) -> &mut Speaker {
        &mut self.speaker
    }

    /// Runs the protocol until there is an event. Nothing is sent while an event is waiting, so
    /// forwarding can be set up before its label is advertised. It is safe to cancel.
    pub async fn next_event(&mut self) -> io::Result<Event> {
        loop {
            if let Some(event) = self.speaker.poll_event() {
                return Ok(event);
            }
            self.flush();
            let deadline = self.speaker.poll_timeout();
            let timer = async {
                match deadline {
                    Some(deadline) if deadline <= Instant::now() => {
                        tokio::task::coop::consume_budget().await
                    }
                    Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
                    None => std::future::pending().await,
                }
            };
            let receive = self
                .readiness
                .async_io(Interest::READABLE, || self.socket.receive(&mut self.buffer));
            tokio::select! {
                () = timer => self.speaker.handle_timeout(Instant::now()),
                datagram = receive => match datagram {
                    Ok(datagram) => self.speaker.handle_datagram(Instant::now(), datagram),
                    Err(error) if error.kind() == io::ErrorKind::InvalidData => {}
                    Err(error) => return Err(error),
                },
            }
        }
    }

    /// Sends what is waiting, such as the last tears before the program ends. A datagram that the
    /// kernel refuses is logged and, like any lost one, made up for by the protocol.
    pub fn flush(&mut self) {
        while let Some(transmit) = self.speaker.poll_transmit() {
            if let Err(error) = self.socket.send(&transmit) {
                tracing::debug!(%error, to = %transmit.destination, "cannot send an RSVP message");
            }
        }
    }
}
