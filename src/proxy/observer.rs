//! Tells the taps what is forwarded, and what they have missed.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::health::Health;
use super::tap::{Clock, Event, Inlet, Kind, Tap};
use crate::capture::{NoteKind, Side, Stamp};
use crate::util::pair::Pair;

/// A recording acknowledges a one-way flow this often, so that its window never fills.
const ACK_BYTES: u64 = 16 << 20;

/// Numbers the events of all connections.
pub struct Hub {
    /// That of the analysis first.
    taps: Vec<Arc<Tap>>,
    pub clock: Clock,
    frames: Cell<u64>,
    streams: Cell<u64>,
    pub health: Arc<Health>,
}

impl Hub {
    pub fn new(taps: Vec<Arc<Tap>>, clock: Clock, health: Arc<Health>) -> Rc<Self> {
        Rc::new(Self { taps, clock, frames: Cell::new(0), streams: Cell::new(0), health })
    }

    fn event(&self, stream: u64, kind: Kind) -> Event {
        let frame = self.frames.replace(self.frames.get() + kind.frames()) + kind.frames().min(1);
        Event { stream, at: Stamp { frame, time_ns: self.clock.now_ns() }, kind }
    }

    pub fn note(&self, kind: NoteKind, text: &str, detail: &str) {
        let at = Stamp { frame: self.frames.get(), time_ns: self.clock.now_ns() };
        if let Some(analysis) = self.taps.first() {
            analysis.note(at, kind, text, detail);
        }
    }

    pub fn refused(&self, endpoints: Pair<SocketAddr>, kind: NoteKind, detail: &str) {
        self.tell(Kind::Refused(Box::new((endpoints, kind))), detail.as_bytes());
    }

    pub fn datagram(&self, endpoints: Pair<SocketAddr>, bytes: &[u8]) {
        self.tell(Kind::Datagram(Box::new(endpoints)), bytes);
    }

    fn tell(&self, kind: Kind, bytes: &[u8]) {
        let event = self.event(0, kind);
        for mut inlet in self.taps.iter().map(|tap| tap.inlet()) {
            if inlet.has_room() { inlet.push(event.clone(), bytes) } else { inlet.count_dropped() }
        }
    }
}

/// What one tap has yet to learn of a connection.
#[derive(Clone)]
struct Debt {
    open: Option<Event>,
    /// `Some` from the first byte skipped, with the bytes that the tap was not told of.
    skipped: Pair<Option<u64>>,
    shutdowns: Vec<Event>,
}

impl Debt {
    fn pay(&mut self, next: &Event, inlet: &mut Inlet<'_>) {
        if let Some(open) = self.open.take() {
            inlet.push(open, &[]);
        }
        for side in Side::BOTH {
            if let Some(len @ 1..) = self.skipped[side].take() {
                inlet.push(Event { kind: Kind::Skipped(side, len), ..*next }, &[]);
            }
        }
        self.shutdowns.drain(..).for_each(|shutdown| inlet.push(shutdown, &[]));
    }

    /// A full tap takes only a bounded number of events for each connection that it knows.
    fn defer(&mut self, event: &Event, len: u64, inlet: &mut Inlet<'_>) {
        match (&event.kind, &self.open) {
            (Kind::Data(side), open) => match &mut self.skipped[*side] {
                Some(skipped) => *skipped += len,
                skipped if open.is_some() => *skipped = Some(len),
                skipped => {
                    // At once, or the analysis would wait for an ACK that it will never be shown.
                    inlet.push(Event { kind: Kind::Skipped(*side, len), ..*event }, &[]);
                    *skipped = Some(0);
                }
            },
            (Kind::Shutdown { .. } | Kind::Ending(_) | Kind::Close, None) => {
                self.pay(event, inlet);
                inlet.push(event.clone(), &[]);
            }
            (Kind::Shutdown { .. }, Some(_)) => self.shutdowns.push(event.clone()),
            (Kind::Close, Some(_)) => inlet.count_dropped(),
            _ => {}
        }
    }
}

/// Reports one connection, up to its close when dropped.
pub struct Observer {
    hub: Rc<Hub>,
    stream: u64,
    debts: RefCell<Vec<Debt>>,
    /// What each side has sent since the other did.
    unanswered: Cell<Pair<u64>>,
    pub active_at_ns: Cell<i64>,
}

impl Observer {
    pub fn open(hub: &Rc<Hub>, endpoints: Pair<SocketAddr>) -> Self {
        let stream = hub.streams.get() + 1;
        hub.streams.set(stream);
        let open = hub.event(stream, Kind::Open(Box::new(endpoints)));
        let mut debts =
            vec![Debt { open: Some(open.clone()), skipped: Pair::default(), shutdowns: Vec::new() }; hub.taps.len()];
        for (mut inlet, debt) in
            hub.taps.iter().map(|tap| tap.inlet()).zip(&mut debts).filter(|(inlet, _)| inlet.has_room())
        {
            debt.pay(&open, &mut inlet);
        }
        Self {
            hub: Rc::clone(hub),
            stream,
            debts: RefCell::new(debts),
            unanswered: Cell::default(),
            active_at_ns: Cell::new(open.at.time_ns),
        }
    }

    fn tell(&self, kind: Kind, payload: &[u8]) {
        let event = self.hub.event(self.stream, kind);
        self.active_at_ns.set(event.at.time_ns);
        let counters = [&self.hub.health.skipped_bytes, &self.hub.health.unrecorded_bytes];
        for ((mut inlet, debt), missed) in
            self.hub.taps.iter().map(|tap| tap.inlet()).zip(self.debts.borrow_mut().iter_mut()).zip(counters)
        {
            if inlet.has_room() {
                debt.pay(&event, &mut inlet);
                inlet.push(event.clone(), payload);
            } else {
                missed.fetch_add(payload.len() as u64, Ordering::Relaxed);
                debt.defer(&event, payload.len() as u64, &mut inlet);
            }
        }
    }

    pub fn data(&self, from: Side, bytes: &[u8]) {
        self.tell(Kind::Data(from), bytes);
        let mut unanswered = Pair::default();
        unanswered[from] = self.unanswered.get()[from] + bytes.len() as u64;
        if unanswered[from] > ACK_BYTES {
            unanswered[from] = 0;
            self.tell(Kind::Received(from.other()), &[]);
        }
        self.unanswered.set(unanswered);
    }

    pub fn shutdown(&self, from: Side, reset: bool) {
        self.tell(Kind::Shutdown { from, reset }, &[]);
    }

    pub fn ending(&self, kind: NoteKind, detail: &str) {
        self.tell(Kind::Ending(kind), detail.as_bytes());
    }

    pub fn injected(&self, what: &str) {
        self.tell(Kind::Injected, what.as_bytes());
    }
}

impl Drop for Observer {
    fn drop(&mut self) {
        self.tell(Kind::Close, &[]);
    }
}
