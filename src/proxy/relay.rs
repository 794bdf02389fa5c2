//! Copies bytes both ways, and passes on half-closes and resets.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{Instant, sleep};

use super::channel::{Channel, Duplex};
use super::fault::{Action, Saboteur};
use super::observer::Observer;
use super::shared::Shared;
use super::socket::{arm_reset, has_unsent};
use crate::capture::{NoteKind, Side};
use crate::util::pair::Pair;

/// Most connections carry small messages, so a buffer grows only when a read fills it.
const FIRST_BUFFER: usize = 4096;
const MAX_BUFFER: usize = 256 * 1024;
/// What a recording can put into one IP packet.
const SEGMENT: usize = 64_000;
/// Reads that may wait behind a delayed message before their sender is slowed.
const DELAYED_READS: usize = 1024;
/// How long a peer that reads nothing may hold up a reset, and how long if it goes on writing.
const DRAIN_PATIENCE: Duration = Duration::from_secs(30);
const WRITER_PATIENCE: Duration = Duration::from_secs(1);

/// Why a connection ends in both directions at once.
#[derive(Clone, Copy, Debug)]
enum Abort {
    /// That side reset it, or can no longer be reached.
    Lost(Side),
    Idle,
}

struct Relay<'a> {
    channels: Pair<Duplex<'a>>,
    observer: &'a Observer,
    has_finished: Pair<Cell<bool>>,
    /// Why a side can no longer be read or written.
    failures: Pair<RefCell<Option<io::Error>>>,
    /// Since when a side has written to one that is gone, without taking any of what that had sent.
    in_vain_since: Cell<Option<Instant>>,
}

fn is_reset(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::NotConnected)
}

pub async fn relay(channels: Pair<&mut dyn Channel>, is_upstream_gone: bool, observer: &Observer, shared: &Shared) {
    let relay = Relay {
        channels: Pair(Duplex(RefCell::new(channels.0)), Duplex(RefCell::new(channels.1))),
        observer,
        has_finished: Pair::default(),
        failures: Pair(None.into(), is_upstream_gone.then(|| ErrorKind::ConnectionReset.into()).into()),
        in_vain_since: Cell::new(None),
    };
    let saboteur = shared.config.faults.saboteur();
    let both = async {
        tokio::try_join!(relay.pump(Side::Initiator, saboteur.as_ref()), relay.pump(Side::Responder, saboteur.as_ref()))
    };
    let result = match shared.config.idle_timeout {
        None => both.await.map(drop),
        Some(timeout) => tokio::select! {
            result = both => result.map(drop),
            () = relay.idle_for(timeout, shared) => Err(Abort::Idle),
        },
    };
    match result {
        Ok(()) => {}
        Err(Abort::Idle) => {
            observer.ending(NoteKind::ProxyIdle, "see `--idle-timeout`");
            Side::BOTH
                .into_iter()
                .filter(|side| !relay.has_finished[*side].get())
                .for_each(|side| observer.shutdown(side, false));
        }
        Err(Abort::Lost(side)) => {
            if let Some(error) = relay.failures[side].take().filter(|error| !is_reset(error)) {
                let kind =
                    if error.kind() == ErrorKind::InvalidData { NoteKind::ProxyTls } else { NoteKind::ProxyTimeout };
                let whom = if side == Side::Initiator { "the dialling peer" } else { "the upstream" };
                observer.ending(kind, &format!("with {whom}: {error}"));
                shared.hub.health.failed.fetch_add(1, Ordering::Relaxed);
            }
            observer.shutdown(side, true);
            for side in Side::BOTH {
                _ = tokio::time::timeout(DRAIN_PATIENCE, relay.drain(side)).await;
                relay.channels[side].with_socket(arm_reset);
            }
        }
    }
}

/// How a peer's bytes have ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum InputEnd {
    /// With a FIN and, under TLS, with the alert that announces it.
    Orderly,
    Abrupt,
}

impl Relay<'_> {
    async fn idle_for(&self, timeout: Duration, shared: &Shared) {
        let quiet = || Duration::from_nanos((shared.hub.clock.now_ns() - self.observer.active_at_ns.get()) as u64);
        let is_draining =
            |side| !self.has_finished[Side::other(side)].get() && self.channels[side].with_socket(has_unsent);
        while let Some(left) = timeout.checked_sub(quiet()) {
            sleep(left.min(timeout / 4)).await;
            if Side::BOTH.into_iter().any(is_draining) {
                self.observer.active_at_ns.set(shared.hub.clock.now_ns());
            }
        }
    }

    fn is_gone(&self, side: Side) -> bool {
        self.failures[side].borrow().is_some()
    }

    /// A timeout or an alert comes once, and every call after it fails as if the peer had reset.
    fn fail(&self, side: Side, error: io::Error) {
        let earlier = self.failures[side].take().filter(|earlier| !is_reset(earlier));
        self.failures[side].replace(earlier.or(Some(error)));
    }

    /// Notes a write that nobody will get. Returns whether its writer must now learn of that.
    fn has_written_in_vain(&self) -> bool {
        let since = self.in_vain_since.get().unwrap_or_else(Instant::now);
        self.in_vain_since.set(Some(since));
        since.elapsed() > WRITER_PATIENCE
    }

    /// A reset discards what is not yet sent, so this waits until nothing is.
    async fn drain(&self, side: Side) {
        let discard = |socket: &TcpStream| socket.try_read(&mut [0; 16 * 1024]).is_ok_and(|len| len > 0);
        while !self.is_gone(side) && self.channels[side].with_socket(has_unsent) {
            // A peer that is blocked in a write may not read before that is over.
            if !self.channels[side].with_socket(discard) {
                sleep(Duration::from_millis(5)).await;
            } else if self.has_written_in_vain() {
                return;
            }
            tokio::task::yield_now().await;
        }
    }

    /// Returns how much was read, or else how the input has ended.
    async fn read(&self, from: Side, buffer: &mut [u8]) -> Result<usize, InputEnd> {
        match self.channels[from].read(buffer).await {
            Ok(0) => Err(InputEnd::Orderly),
            Ok(len) => Ok(len),
            // Many TLS peers close without saying so.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(InputEnd::Abrupt),
            Err(error) => {
                self.fail(from, error);
                Err(InputEnd::Abrupt)
            }
        }
    }

    async fn pump(&self, from: Side, saboteur: Option<&Saboteur<'_>>) -> Result<(), Abort> {
        let end = match saboteur {
            None => self.copy(from).await?,
            Some(saboteur) => Box::pin(self.sabotage(from, saboteur)).await?,
        };
        if self.is_gone(from) {
            return Err(Abort::Lost(from));
        }
        self.has_finished[from].set(true);
        self.observer.shutdown(from, false);
        self.channels[from.other()].finish(end == InputEnd::Orderly).await;
        Ok(())
    }

    async fn copy(&self, from: Side) -> Result<InputEnd, Abort> {
        let mut buffer = vec![0; FIRST_BUFFER];
        loop {
            let read = self.read(from, &mut buffer).await;
            self.deliver(from, crate::util::bytes::head(&buffer, read.unwrap_or(0))).await?;
            match read {
                Err(end) => return Ok(end),
                Ok(len) if len == buffer.len() && len < MAX_BUFFER => buffer = vec![0; 4 * len],
                Ok(_) => {}
            }
        }
    }

    /// Waits until the bytes are written, which is all the backpressure there needs to be.
    async fn deliver(&self, from: Side, bytes: &[u8]) -> Result<(), Abort> {
        let to = from.other();
        if !self.is_gone(to) {
            self.show(from, bytes);
            match self.channels[to].write_all(bytes).await {
                Ok(()) => self.in_vain_since.set(None),
                Err(error) => self.fail(to, error),
            }
        }
        // What a peer sent before its reset must still get through, so the other direction goes on for a while.
        if self.is_gone(to) && (self.has_finished[to].get() || self.has_written_in_vain()) {
            Err(Abort::Lost(to))
        } else {
            Ok(())
        }
    }

    fn show(&self, from: Side, bytes: &[u8]) {
        bytes.chunks(SEGMENT).for_each(|segment| self.observer.data(from, segment));
    }

    /// Reading goes on during a delay, so that each message is late by that delay and no more.
    async fn sabotage(&self, from: Side, saboteur: &Saboteur<'_>) -> Result<InputEnd, Abort> {
        let (queue, mut reads) = tokio::sync::mpsc::channel(DELAYED_READS);
        let reading = async move {
            let mut buffer = vec![0; 4 * FIRST_BUFFER];
            loop {
                let read = self.read(from, &mut buffer).await;
                _ = queue.send((Instant::now(), crate::util::bytes::head(&buffer, read.unwrap_or(0)).to_vec())).await;
                if let Err(end) = read {
                    return Ok(end);
                }
            }
        };
        let writing = async {
            while let Some((arrived, bytes)) = reads.recv().await {
                for action in saboteur.plan(from, &bytes) {
                    self.carry_out(action, from, arrived).await?;
                }
            }
            Ok(())
        };
        tokio::try_join!(reading, writing).map(|(end, ())| end)
    }

    async fn carry_out(&self, action: Action, from: Side, arrived: Instant) -> Result<(), Abort> {
        match action {
            Action::Mark(what) => self.observer.injected(&what),
            Action::Withhold(bytes) => self.show(from, &bytes),
            Action::Wait(duration) => {
                if let Some(left) = duration.checked_sub(arrived.elapsed()) {
                    sleep(left).await;
                }
            }
            Action::Deliver(bytes) => self.deliver(from, &bytes).await?,
            Action::DeliverSliced(bytes, len) => {
                for slice in bytes.chunks(len) {
                    self.deliver(from, slice).await?;
                    // Or the receiver would read the slices in one go.
                    sleep(Duration::from_millis(1)).await;
                }
            }
            Action::Cut => return Err(Abort::Lost(from)),
        }
        Ok(())
    }
}
