//! A bounded queue from the forwarder to one reader. The forwarder never waits for it.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::Thread;
use std::time::{Duration, Instant};

use crate::capture::{Consequence, NoteKind, Side, Stamp};
use crate::util::pair::Pair;

/// Waking the reader costs the forwarder a system call, so it is done only for this much.
const WAKE_BYTES: usize = 256 * 1024;
/// Otherwise the reader looks this often while there is traffic, and less often without.
const BUSY_POLL: Duration = Duration::from_millis(10);
const QUIET_POLL: Duration = Duration::from_millis(50);

/// Wall time that never steps, so that latencies hold.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    start: Instant,
    start_ns: i64,
}

impl Clock {
    pub fn start() -> Self {
        Self { start: Instant::now(), start_ns: jiff::Timestamp::now().as_nanosecond() as i64 }
    }

    pub fn now_ns(self) -> i64 {
        self.start_ns + self.start.elapsed().as_nanos() as i64
    }
}

/// What happened on a relayed connection.
#[derive(Clone, Debug)]
pub enum Kind {
    Open(Box<Pair<SocketAddr>>),
    Data(Side),
    /// So many bytes did not fit into the queue.
    Skipped(Side, u64),
    /// A side has received a great deal without sending anything.
    Received(Side),
    Shutdown {
        from: Side,
        reset: bool,
    },
    Close,
    Datagram(Box<Pair<SocketAddr>>),
    Injected,
    /// A connection was not relayed. With the kind of its note, whose detail is the payload.
    Refused(Box<(Pair<SocketAddr>, NoteKind)>),
    /// The proxy itself is about to end a connection, likewise.
    Ending(NoteKind),
    /// Its payload is its text, then a newline and its detail.
    Note(NoteKind),
}

impl Kind {
    /// The packets that stand for it in a recording, whose frame numbers live analysis uses too.
    pub fn frames(&self) -> u64 {
        match self {
            Self::Open(_) => 3,
            Self::Shutdown { reset: false, .. } | Self::Refused(_) => 2,
            Self::Data(_)
            | Self::Received(_)
            | Self::Shutdown { .. }
            | Self::Datagram(_)
            | Self::Injected
            | Self::Ending(_) => 1,
            Self::Skipped(..) | Self::Close | Self::Note(_) => 0,
        }
    }
}

/// Something that happened on a relayed connection, with its time.
#[derive(Clone, Debug)]
pub struct Event {
    pub stream: u64,
    /// Of its first packet.
    pub at: Stamp,
    pub kind: Kind,
}

/// The events that a reader takes at once, with their bytes.
#[derive(Debug, Default)]
pub struct Batch {
    /// Each with the length of its payload.
    events: Vec<(Event, usize)>,
    payloads: Vec<u8>,
    /// Everything before this time is in this batch or an earlier one.
    pub until_ns: i64,
    /// Datagrams and whole connections that did not fit.
    pub dropped: u64,
    pub is_last: bool,
}

impl Batch {
    fn cost(&self) -> usize {
        self.payloads.len() + self.events.len() * size_of::<(Event, usize)>()
    }

    pub fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Event, &[u8])> {
        self.events.iter().scan(self.payloads.as_slice(), |rest, (event, len)| Some((event, rest.split_off(..*len)?)))
    }
}

#[derive(Debug, Default)]
struct Inner {
    batch: Batch,
    sleeper: Option<Thread>,
}

impl Inner {
    fn wake(&mut self) {
        if let Some(sleeper) = self.sleeper.take() {
            sleeper.unpark();
        }
    }
}

/// The queue to one reader: the analysis or the recorder.
#[derive(Debug)]
pub struct Tap {
    inner: Mutex<Inner>,
    capacity: usize,
}

/// The queue, while the forwarder adds to it.
pub struct Inlet<'a> {
    inner: MutexGuard<'a, Inner>,
    capacity: usize,
}

impl Inlet<'_> {
    pub fn has_room(&self) -> bool {
        self.inner.batch.cost() < self.capacity
    }

    pub fn push(&mut self, event: Event, payload: &[u8]) {
        self.inner.batch.events.push((event, payload.len()));
        self.inner.batch.payloads.extend_from_slice(payload);
        if self.inner.batch.cost() > WAKE_BYTES {
            self.inner.wake();
        }
    }

    pub fn count_dropped(&mut self) {
        self.inner.batch.dropped += 1;
    }
}

impl Tap {
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self { inner: Mutex::default(), capacity })
    }

    pub fn inlet(&self) -> Inlet<'_> {
        Inlet { inner: self.inner.lock().unwrap_or_else(PoisonError::into_inner), capacity: self.capacity }
    }

    pub fn note(&self, at: Stamp, kind: NoteKind, text: &str, detail: &str) {
        let mut inlet = self.inlet();
        // A recording fails at most once a second, and that must never go unsaid.
        if inlet.has_room()
            || kind.consequence() == Consequence::RecordingTrouble && inlet.inner.batch.cost() < 2 * self.capacity
        {
            inlet.push(Event { stream: 0, at, kind: Kind::Note(kind) }, format!("{text}\n{detail}").as_bytes());
        }
    }

    pub fn close(&self) {
        let mut inner = self.inlet().inner;
        inner.batch.is_last = true;
        inner.wake();
    }

    /// Waits a moment, then exchanges the spent `batch` for what has come since.
    pub fn exchange(&self, batch: &mut Batch, clock: Clock) {
        self.exchange_after(if batch.is_empty() { QUIET_POLL } else { BUSY_POLL }, batch, clock);
    }

    pub fn exchange_after(&self, patience: Duration, batch: &mut Batch, clock: Clock) {
        if batch.is_empty() {
            batch.payloads.shrink_to(WAKE_BYTES);
            batch.events.shrink_to(1024);
        }
        batch.events.clear();
        batch.payloads.clear();
        batch.dropped = 0;
        let mut inner = self.inlet().inner;
        if inner.batch.cost() <= WAKE_BYTES && !inner.batch.is_last {
            inner.sleeper = Some(std::thread::current());
            drop(inner);
            std::thread::park_timeout(patience);
            inner = self.inlet().inner;
        }
        inner.sleeper = None;
        std::mem::swap(batch, &mut inner.batch);
        batch.until_ns = clock.now_ns();
        inner.batch.is_last = batch.is_last;
    }
}
