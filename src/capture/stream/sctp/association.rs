//! Orders the two directions of an association against each other.
//!
//! Unlike a TCP segment, a DATA chunk does not say what its sender had received. So each message
//! waits a moment for a packet that shows whether the other direction has a hole before it.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};

use super::direction::{Direction, Message};
use super::packet::{ADDRESSES, Chunk, Packet, Route};
use crate::capture::sequencer::EventSink;
use crate::capture::{GapCause, Side, Stamp, StreamEventKind, Transport};
use crate::limits;
use crate::util::pair::Pair;

/// How long anything waits for that packet, or for one that fills a hole.
pub const PATIENCE_NS: i64 = 2_000_000_000;
/// A copy trails its original by less than this, and a retransmission by more.
const ECHO_NS: u64 = 10_000_000;
/// What keeping an event costs beyond its bytes.
const OVERHEAD: usize = 128;

enum Pending {
    Message(Side, Message),
    /// The receiver of this side's data has all before this TSN.
    Acknowledged(Side, u64),
    Plain(StreamEventKind<'static>),
}

/// One SCTP association, as a stream with two directions.
pub struct Association {
    pub stream: u64,
    pub endpoints: Pair<SocketAddr>,
    pub addresses: Pair<Vec<IpAddr>>,
    /// By which each side's packets are found.
    pub routes: Pair<Option<Route>>,
    pub directions: Pair<Direction>,
    pub has_handshake: bool,
    pub first: Stamp,
    pub last: Stamp,
    /// Who aborted it. It lingers, since data can cross an abort.
    pub abort: Option<(Side, Stamp)>,
    pub is_closed: bool,
    pub deadline: Option<i64>,
    pub waits_since: Option<u64>,
    is_announced: bool,
    /// By frame, then by arrival.
    queue: BTreeMap<(u64, u64), (Stamp, Pending)>,
    arrivals: u64,
    queued_cost: usize,
    /// Per side: the last frame that showed how far it had sent.
    shown_at: Pair<u64>,
    /// Per side: the end and length of each delivered message that is not acknowledged, and their sum.
    outstanding: Pair<(VecDeque<(u64, u64)>, u64)>,
    hole_since: Option<Stamp>,
}

impl Association {
    pub fn new(stream: u64, endpoints: Pair<SocketAddr>, first: Stamp) -> Self {
        Self {
            stream,
            endpoints,
            addresses: Pair(vec![endpoints.0.ip()], vec![endpoints.1.ip()]),
            routes: Pair::default(),
            directions: Pair::default(),
            has_handshake: false,
            first,
            last: first,
            abort: None,
            is_closed: false,
            deadline: None,
            waits_since: None,
            is_announced: false,
            queue: BTreeMap::new(),
            // The first two places at each frame are for gaps.
            arrivals: 1,
            queued_cost: 0,
            shown_at: Pair::default(),
            outstanding: Pair::default(),
            hole_since: None,
        }
    }

    pub fn cost(&self) -> usize {
        self.queued_cost + self.directions.0.cost + self.directions.1.cost
    }

    pub fn add_address(&mut self, of: Side, address: IpAddr, events: &mut EventSink<'_, '_>) {
        if !self.addresses[of].contains(&address) && self.addresses[of].len() < ADDRESSES {
            self.addresses[of].push(address);
            if self.is_announced {
                let address = SocketAddr::new(address, self.endpoints[of].port());
                events.emit(self.stream, self.last, StreamEventKind::Address { of, address });
            }
        }
    }

    fn enqueue(&mut self, at: Stamp, pending: Pending) {
        self.arrivals += 1;
        self.queued_cost += pending.cost();
        self.queue.insert((at.frame, self.arrivals), (at, pending));
    }

    fn collect(&mut self, from: Side) {
        while let Some(message) = self.directions[from].ready.pop_front() {
            self.enqueue(message.at, Pending::Message(from, message));
        }
    }

    pub fn add(&mut self, from: Side, packet: &Packet<'_>, events: &mut EventSink<'_, '_>) {
        let at = packet.at;
        self.last = at;
        self.directions[from].is_seen = true;
        self.add_address(from, packet.ends.0.ip(), events);
        self.add_address(from.other(), packet.ends.1.ip(), events);
        for chunk in packet.chunks() {
            match chunk {
                Chunk::Data(data) => {
                    let direction = &mut self.directions[from];
                    if direction.add(data, at) {
                        self.shown_at[from] = at.frame;
                        self.collect(from);
                    } else if direction.position(data.tsn) >= direction.acked
                        && at.since(direction.last_in_order) >= ECHO_NS
                    {
                        self.enqueue(at, Pending::Plain(StreamEventKind::Retransmitted { from, len: None }));
                    }
                }
                Chunk::Sack(tsn, window) => {
                    self.acknowledge(from.other(), tsn, at);
                    let is_closed = window == 0;
                    if std::mem::replace(&mut self.directions[from].is_window_closed, is_closed) != is_closed {
                        self.enqueue(at, Pending::Plain(StreamEventKind::Window { of: from, is_closed }));
                    }
                }
                Chunk::Shutdown(tsn) => {
                    tsn.inspect(|tsn| self.acknowledge(from.other(), *tsn, at));
                    if !std::mem::replace(&mut self.directions[from].is_finished, true) {
                        self.enqueue(at, Pending::Plain(StreamEventKind::Shutdown { from, reset: false }));
                    }
                }
                Chunk::Forward(tsn) => {
                    let limit = self.directions[from].position(tsn.wrapping_add(1));
                    self.directions[from].acked = self.directions[from].acked.max(limit);
                }
                Chunk::Abort(_) => _ = self.abort.get_or_insert((from, at)),
                _ => {}
            }
        }
        let has_hole = self.directions.0.has_hole() || self.directions.1.has_hole();
        self.hole_since = self.hole_since.or(Some(at)).filter(|_| has_hole);
    }

    fn acknowledge(&mut self, side: Side, tsn: u32, at: Stamp) {
        // Without its INIT, a direction's first TSN is unknown, and what is acknowledged first may have been missed.
        if self.directions[side].next == 0 && self.has_handshake {
            self.enqueue(at, Pending::Plain(StreamEventKind::Gap { from: side, len: None, cause: GapCause::Missed }));
        }
        let direction = &mut self.directions[side];
        let position = direction.position(tsn.wrapping_add(1));
        if position >= direction.acked {
            self.shown_at[side] = at.frame;
            if position > std::mem::replace(&mut direction.acked, position) {
                self.enqueue(at, Pending::Acknowledged(side, position));
            }
        }
    }

    /// Since when it has waited for anything.
    pub fn waiting_since(&self) -> Option<Stamp> {
        let first = self.queue.values().next().map(|(at, _)| *at);
        first
            .into_iter()
            .chain(self.hole_since)
            .chain(self.abort.map(|(_, at)| at))
            .min_by_key(|at| at.frame)
            .filter(|_| !self.is_closed)
    }

    /// Turns holes into gaps: those that will not be retransmitted or, if `is_final`, all.
    pub fn give_up(&mut self, is_final: bool) {
        self.hole_since = None;
        for from in Side::BOTH {
            let is_judged = is_final || !self.directions[from.other()].is_seen;
            let direction = &mut self.directions[from];
            let limit = if is_judged { u64::MAX } else { direction.acked };
            let before = direction.last_in_order;
            let mut has_skipped = false;
            // Where between its neighbours a hole lies is unknown, so a gap stands at both ends.
            while self.directions[from].skip_hole(limit) {
                let next = self.directions[from].ready.front().map_or(self.last, |message| message.at);
                let queued = self
                    .queue
                    .range((before.frame + 1, 0)..)
                    .next()
                    .map(|(_, (at, _))| *at)
                    .filter(|at| !has_skipped && at.frame < next.frame);
                for at in queued.into_iter().chain([next]) {
                    let gap = Pending::Plain(StreamEventKind::Gap { from, len: None, cause: GapCause::Missed });
                    self.queued_cost += gap.cost();
                    if let Some((_, twin)) = self.queue.insert((at.frame, (from == Side::Responder).into()), (at, gap))
                    {
                        self.queued_cost -= twin.cost();
                    }
                }
                self.collect(from);
                has_skipped = true;
            }
        }
    }

    /// Passes on what need not wait any longer: all that came until `due_ns`, and what follows it soundly.
    pub fn release(&mut self, due_ns: i64, events: &mut EventSink<'_, '_>) {
        while let Some(first) = self.queue.first_entry() {
            let (at, pending) = first.get();
            let is_shown = match pending {
                Pending::Message(from, _) => self.shown_at[from.other()] > at.frame,
                _ => true,
            };
            if at.time_ns > due_ns && (self.hole_since.is_some() || !is_shown) {
                return;
            }
            let (at, pending) = first.remove();
            self.queued_cost -= pending.cost();
            self.emit(at, pending, events);
        }
    }

    fn emit(&mut self, at: Stamp, pending: Pending, events: &mut EventSink<'_, '_>) {
        match pending {
            Pending::Message(from, Message { bytes, is_cut, end, .. }) => {
                self.announce(events);
                if !self.directions[from.other()].is_seen {
                    events.emit(
                        self.stream,
                        at,
                        StreamEventKind::Gap { from: from.other(), len: None, cause: GapCause::OneSided },
                    );
                } else if let (messages, sum) = &mut self.outstanding[from]
                    && messages.len() < limits::WAITING
                {
                    messages.push_back((end, bytes.len() as u64));
                    *sum += bytes.len() as u64;
                }
                if !bytes.is_empty() {
                    events.emit(self.stream, at, StreamEventKind::Data { from, bytes: &bytes });
                }
                if is_cut {
                    events.emit(self.stream, at, StreamEventKind::Gap { from, len: None, cause: GapCause::Snaplen });
                }
            }
            Pending::Acknowledged(from, position) => {
                let (messages, sum) = &mut self.outstanding[from];
                let before = *sum;
                while let Some((_, len)) = messages.front().copied().filter(|(end, _)| *end <= position) {
                    messages.pop_front();
                    *sum -= len;
                }
                if *sum < before {
                    events.emit(self.stream, at, StreamEventKind::Acknowledged { from, outstanding: *sum });
                }
            }
            Pending::Plain(kind) => {
                if matches!(kind, StreamEventKind::Gap { .. }) {
                    self.announce(events);
                }
                if self.is_announced {
                    events.emit(self.stream, at, kind);
                }
            }
        }
    }

    fn announce(&mut self, events: &mut EventSink<'_, '_>) {
        if std::mem::replace(&mut self.is_announced, true) {
            return;
        }
        let Pair(initiator, responder) = self.endpoints;
        let handshake = self.has_handshake;
        let mut emit = |kind| events.emit(self.stream, self.first, kind);
        emit(StreamEventKind::Open { transport: Transport::Sctp, initiator, responder, handshake });
        for side in Side::BOTH {
            for address in self.addresses[side].iter().skip(1) {
                emit(StreamEventKind::Address {
                    of: side,
                    address: SocketAddr::new(*address, self.endpoints[side].port()),
                });
            }
            if !handshake && self.directions[side].is_seen {
                emit(StreamEventKind::Gap { from: side, len: None, cause: GapCause::LateStart });
            }
        }
    }

    /// At the limit: gives up on every hole, and on every message that is not whole.
    pub fn abandon(&mut self, events: &mut EventSink<'_, '_>) {
        self.give_up(true);
        for from in Side::BOTH {
            if self.directions[from].drop_partials() {
                self.enqueue(
                    self.last,
                    Pending::Plain(StreamEventKind::Gap { from, len: None, cause: GapCause::Missed }),
                );
            }
        }
        self.release(i64::MAX, events);
    }

    pub fn close(&mut self, events: &mut EventSink<'_, '_>) {
        if std::mem::replace(&mut self.is_closed, true) {
            return;
        }
        self.give_up(true);
        self.release(i64::MAX, events);
        self.directions = Pair::default();
        if self.is_announced {
            if let Some((from, at)) = self.abort {
                events.emit(self.stream, at, StreamEventKind::Shutdown { from, reset: true });
            }
            events.emit(self.stream, self.last, StreamEventKind::Close);
        }
    }
}

impl Pending {
    fn cost(&self) -> usize {
        OVERHEAD + if let Self::Message(_, message) = self { message.bytes.len() } else { 0 }
    }
}
