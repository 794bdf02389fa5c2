//! One end of a TCP connection, whose traffic the analysis is told of.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::Profile;
use super::failure::{Failure, Outcome};
use crate::capture::Side;
use crate::dissect::{Part, Splitter};
use crate::proxy::{Hub, Observer, canonical};
use crate::util::bytes::head;
use crate::util::pair::Pair;
use crate::util::text::hex;

const READ_BYTES: usize = 16 << 10;
/// Of a sliced message, so many bytes are each followed by a pause, so that they really arrive alone.
const PAUSED_SLICES: usize = 24;
const SLICE_PAUSE: Duration = Duration::from_millis(1);

/// The analysis times what was read when it is read, so a script never sleeps: it waits in [`Self::fill`].
pub struct Connection {
    pub profile: Rc<Profile>,
    pub local: SocketAddr,
    pub has_dialled: bool,
    /// Writes byte by byte.
    pub is_sliced: bool,
    pub heard_at: Instant,
    pub spoke_at: Instant,
    socket: TcpStream,
    splitter: Splitter,
    hub: Rc<Hub>,
    observer: Observer,
    has_shut_down: Pair<bool>,
}

impl Connection {
    pub fn new(socket: TcpStream, has_dialled: bool, profile: Rc<Profile>, hub: &Rc<Hub>) -> Outcome<Self> {
        let ends = || -> io::Result<_> {
            socket.set_nodelay(true)?;
            Ok((canonical(socket.local_addr()?), canonical(socket.peer_addr()?)))
        };
        let (local, remote) =
            ends().map_err(|error| Failure::Closed(format!("the connection failed at once: {error}")))?;
        let observer = Observer::open(hub, if has_dialled { Pair(local, remote) } else { Pair(remote, local) });
        hub.health.open_connections.fetch_add(1, Ordering::Relaxed);
        Ok(Self {
            profile,
            local,
            has_dialled,
            is_sliced: false,
            heard_at: Instant::now(),
            spoke_at: Instant::now(),
            socket,
            splitter: Splitter::default(),
            hub: Rc::clone(hub),
            observer,
            has_shut_down: Pair::default(),
        })
    }

    fn own_side(&self) -> Side {
        if self.has_dialled { Side::Initiator } else { Side::Responder }
    }

    /// The role of the other end.
    pub fn other(&self) -> &'static str {
        let role = self.profile.role;
        role.protocol().peers[role.peer().other()]
    }

    /// When to give up on something that is asked for now.
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.profile.patience
    }

    pub async fn write(&mut self, bytes: &[u8]) -> Outcome {
        if !self.is_sliced {
            return self.write_piece(bytes).await;
        }
        for (index, byte) in bytes.iter().enumerate() {
            self.write_piece(&[*byte]).await?;
            if index < PAUSED_SLICES {
                sleep(SLICE_PAUSE).await;
            }
        }
        Ok(())
    }

    async fn write_piece(&mut self, bytes: &[u8]) -> Outcome {
        if bytes.is_empty() {
            return Ok(());
        }
        match timeout(self.profile.patience, self.socket.write_all(bytes)).await {
            Ok(Ok(())) => {
                self.observer.data(self.own_side(), bytes);
                self.spoke_at = Instant::now();
                Ok(())
            }
            Ok(Err(_)) => Err(self.ended(true)),
            Err(_) => Err(Failure::Wrong(format!("the {} has stopped reading", self.other()))),
        }
    }

    /// Waits for more bytes. Returns whether any came in time.
    pub async fn fill(&mut self, until: Instant) -> Outcome<bool> {
        // A peer that never stops sending must not keep a script from its deadline.
        while Instant::now() < until && timeout_at(until, self.socket.readable()).await.is_ok() {
            match self.read_ready() {
                Ok(0) => return Err(self.ended(false)),
                Ok(_) => return Ok(true),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(_) => return Err(self.ended(true)),
            }
        }
        Ok(false)
    }

    fn read_ready(&mut self) -> io::Result<usize> {
        let mut buffer = [0; READ_BYTES];
        let len = self.socket.try_read(&mut buffer)?;
        if len > 0 {
            self.observer.data(self.own_side().other(), head(&buffer, len));
            self.splitter.push(head(&buffer, len));
            self.heard_at = Instant::now();
        }
        Ok(len)
    }

    fn ended(&mut self, is_reset: bool) -> Failure {
        self.note_shutdown(self.own_side().other(), is_reset);
        Failure::Closed(format!("the {} {} the connection", self.other(), if is_reset { "reset" } else { "closed" }))
    }

    fn note_shutdown(&mut self, side: Side, is_reset: bool) {
        if !std::mem::replace(&mut self.has_shut_down[side], true) {
            self.observer.shutdown(side, is_reset);
        }
    }

    /// What has been read and not yet taken.
    pub fn pending(&self) -> &[u8] {
        self.splitter.pending()
    }

    /// The next message or ACK byte, if it has been read whole.
    pub fn take(&mut self) -> Outcome<Option<(Part, Vec<u8>)>> {
        match self.splitter.next(self.profile.role.protocol()) {
            Some((Part::Junk, bytes)) => Err(Failure::expected(
                "a message",
                format_args!("the {} sent the bytes {}", self.other(), hex(head(&bytes, 16))),
            )),
            part => Ok(part),
        }
    }

    /// Closes, and reads what is still on its way. Closing with bytes unread would reset the connection.
    pub async fn close(mut self) {
        _ = self.socket.shutdown().await;
        self.note_shutdown(self.own_side(), false);
        let until = Instant::now() + self.profile.timeout.min(Duration::from_secs(1));
        while matches!(self.fill(until).await, Ok(true)) {}
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.note_shutdown(self.own_side(), false);
        self.hub.health.open_connections.fetch_sub(1, Ordering::Relaxed);
    }
}
