//! Copies bytes both ways, and passes on half-closes and resets.

use std::cell::Cell;
use std::io::{
    ErrorKind, {self},
};
use std::pin::pin;
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::channel::Channel;
use super::fault::{Action, Saboteur};
use super::observer::Observer;
use super::shared::Shared;
use crate::capture::Side;
use crate::pair::Pair;

/// Most connections carry small messages, so a buffer grows only when a read fills it.
const FIRST_BUFFER: usize = 4096;
const MAX_BUFFER: usize = 256 * 1024;
/// What a recording can put into one IP packet.
const SEGMENT: usize = 64_000;
/// How long a peer that reads nothing may hold up a reset.
const DRAIN_PATIENCE: Duration = Duration::from_secs(30);

impl Channel for tokio_rustls::TlsStream<TcpStream> {
    fn socket(&self) -> &TcpStream {
        self.get_ref().0
    }
}

/// Makes closing the socket reset its connection.
pub fn arm_reset(socket: &TcpStream) {
    _ = SockRef::from(socket).set_linger(Some(Duration::ZERO));
}

/// Why a connection ends in both directions at once.
#[derive(Clone, Copy, Debug)]
enum Abort {
    ResetBy(Side),
    Idle,
}

struct Relay<'a> {
    observer: &'a Observer<'a>,
    saboteur: Option<Saboteur<'a>>,
    has_finished: Pair<Cell<bool>>,
    /// Writing to a side failed, so it has reset the connection.
    is_gone: Pair<Cell<bool>>,
}

pub async fn relay(channels: Pair<&mut dyn Channel>, is_upstream_gone: bool, observer: &Observer<'_>, shared: &Shared) {
    let Pair(client, upstream) = channels;
    let relay = Relay {
        observer,
        saboteur: shared.config.faults.saboteur(),
        has_finished: Pair::default(),
        is_gone: Pair(Cell::new(false), Cell::new(is_upstream_gone)),
    };
    let result = {
        let ((from_client, to_client), (from_upstream, to_upstream)) =
            (tokio::io::split(&mut *client), tokio::io::split(&mut *upstream));
        let both = pin!(async {
            tokio::try_join!(
                relay.pump(Side::Initiator, from_client, to_upstream),
                relay.pump(Side::Responder, from_upstream, to_client)
            )
        });
        match shared.config.idle_timeout {
            None => both.await.map(drop),
            Some(timeout) => tokio::select! {
                result = both => result.map(drop),
                () = idle_for(timeout, observer, shared) => Err(Abort::Idle),
            },
        }
    };
    match result {
        Ok(()) => {}
        Err(Abort::Idle) => {
            observer.injected("closed the connection after the idle timeout");
            Side::BOTH
                .into_iter()
                .filter(|side| !relay.has_finished[*side].get())
                .for_each(|side| observer.shutdown(side, false));
        }
        Err(Abort::ResetBy(side)) => {
            observer.shutdown(side, true);
            for socket in [client.socket(), upstream.socket()] {
                _ = tokio::time::timeout(DRAIN_PATIENCE, drain(socket)).await;
                arm_reset(socket);
            }
        }
    }
}

async fn idle_for(timeout: Duration, observer: &Observer<'_>, shared: &Shared) {
    let quiet = || Duration::from_nanos((shared.hub.clock.now_ns() - observer.active_at_ns.get()) as u64);
    while let Some(left) = timeout.checked_sub(quiet()) {
        tokio::time::sleep(left).await;
    }
}

/// A reset discards what is not yet sent, so this waits until nothing is.
async fn drain(socket: &TcpStream) {
    use rustix::event::{PollFd, PollFlags, Timespec, poll};
    #[cfg(target_os = "linux")]
    let _ = SockRef::from(socket).set_tcp_notsent_lowat(1);
    let mut unwanted = [0; 4096];
    while poll(&mut [PollFd::new(socket, PollFlags::OUT)], Some(&Timespec::default())) == Ok(0) {
        // A peer that is blocked in a write may not read before that is over.
        if socket.try_read(&mut unwanted).is_ok_and(|len| len > 0) {
            tokio::task::yield_now().await;
        } else {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

impl Relay<'_> {
    async fn pump(
        &self,
        from: Side,
        mut input: impl AsyncRead + Unpin,
        mut output: impl AsyncWrite + Unpin,
    ) -> Result<(), Abort> {
        let mut buffer = vec![0; FIRST_BUFFER];
        loop {
            let len = match input.read(&mut buffer).await {
                Ok(len) => len,
                // Many TLS peers close without saying so.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => 0,
                Err(_) => {
                    self.is_gone[from].set(true);
                    0
                }
            };
            let bytes = crate::bytes::head(&buffer, len);
            match &self.saboteur {
                None => self.deliver(from, bytes, &mut output).await?,
                Some(saboteur) => self.sabotage(saboteur.plan(from, bytes), from, &mut output).await?,
            }
            match len {
                0 => break,
                _ if len == buffer.len() && len < MAX_BUFFER => buffer = vec![0; 4 * len],
                _ => {}
            }
        }
        if self.is_gone[from].get() {
            return Err(Abort::ResetBy(from));
        }
        self.has_finished[from].set(true);
        self.observer.shutdown(from, false);
        _ = output.shutdown().await;
        Ok(())
    }

    /// Waits until the bytes are written, which is all the backpressure there needs to be.
    #[inline]
    async fn deliver(&self, from: Side, bytes: &[u8], output: &mut (impl AsyncWrite + Unpin)) -> Result<(), Abort> {
        let to = from.other();
        // What a peer sent before its reset must still get through, so the other direction goes on.
        if !self.is_gone[to].get() {
            bytes.chunks(SEGMENT).for_each(|segment| self.observer.data(from, segment));
            let written: io::Result<()> = async { output.write_all(bytes).await.and(output.flush().await) }.await;
            self.is_gone[to].set(self.is_gone[to].get() || written.is_err());
        }
        if self.is_gone[to].get() && self.has_finished[to].get() { Err(Abort::ResetBy(to)) } else { Ok(()) }
    }

    async fn sabotage(
        &self,
        actions: Vec<Action>,
        from: Side,
        output: &mut (impl AsyncWrite + Unpin),
    ) -> Result<(), Abort> {
        for action in actions {
            match action {
                Action::Mark(what) => self.observer.injected(&what),
                Action::Wait(duration) => tokio::time::sleep(duration).await,
                Action::Deliver(bytes) => self.deliver(from, &bytes, output).await?,
                Action::DeliverSliced(bytes, len) => {
                    for slice in bytes.chunks(len) {
                        self.deliver(from, slice, output).await?;
                        // Or the receiver would read the slices in one go.
                        tokio::time::sleep(Duration::from_millis(1)).await;
                    }
                }
                Action::Cut => return Err(Abort::ResetBy(from)),
            }
        }
        Ok(())
    }
}
