//! Orders the two directions of a stream against each other.
//!
//! A piece is delivered after everything that its sender had acknowledged. So a mirror port that
//! swaps an answer with its question does no harm, and a packet that the capture missed becomes a
//! gap before any reaction to it is seen.

use std::net::SocketAddr;

use super::half::{Half, Piece};
use crate::capture::event::StreamSink;
use crate::capture::{GapCause, Side, Stamp, StreamEvent, StreamEventKind, Transport};
use crate::pair::Pair;

/// Per direction, the position up to which missing data is no longer waited for.
pub(super) type GiveUp = Pair<u64>;
pub(super) const EVERYTHING: GiveUp = Pair(u64::MAX, u64::MAX);
const NOTHING: GiveUp = Pair(0, 0);

#[derive(Debug)]
pub(super) struct Duplex {
    pub id: u64,
    pub transport: Transport,
    pub endpoints: Pair<SocketAddr>,
    pub halves: Pair<Half>,
    pub first: Stamp,
    pub handshake: bool,
    /// Where both directions begin is settled, so data may be delivered.
    pub started: bool,
    announced: bool,
    reported_conflict: bool,
}

impl Duplex {
    pub fn new(id: u64, transport: Transport, endpoints: Pair<SocketAddr>, first: Stamp) -> Self {
        let halves = Pair::default();
        Self {
            id,
            transport,
            endpoints,
            halves,
            first,
            handshake: false,
            started: false,
            announced: false,
            reported_conflict: false,
        }
    }

    pub fn is_announced(&self) -> bool {
        self.announced
    }

    pub fn held_cost(&self) -> usize {
        self.halves.0.held_cost + self.halves.1.held_cost
    }

    /// Whether something waits for a packet that the capture may have missed.
    pub fn is_blocked(&self) -> bool {
        let blocked = |half: &Half| half.is_holding() || (half.acked > half.next && half.seen && !half.finished);
        blocked(&self.halves.0) || blocked(&self.halves.1)
    }

    /// What will not be retransmitted: all that was acknowledged or, with no ACKs to go by, sent.
    pub fn beyond_repair(&self) -> GiveUp {
        let limit = |half: &Half, receiver: &Half| if receiver.seen { half.acked } else { half.sent };
        Pair(limit(&self.halves.0, &self.halves.1), limit(&self.halves.1, &self.halves.0))
    }

    /// Starts delivery after a whole handshake or, if `eager`, once any held data is acknowledged.
    pub fn start_if_settled(&mut self, eager: bool) {
        let Pair(a, b) = &self.halves;
        let acknowledged = |half: &Half| half.first_held().is_some_and(|piece| half.acked > piece.start);
        self.started |=
            a.seen && b.seen && (a.origin.and(b.origin).is_some() || eager && (acknowledged(a) || acknowledged(b)));
    }

    #[inline]
    pub fn add(&mut self, from: Side, piece: Piece<&[u8]>, sink: &mut StreamSink<'_>) {
        let is_idle = self.held_cost() == 0;
        let (half, other) = self.halves.split(from);
        if !self.started && half.origin.is_none() {
            half.next = half.next.min(piece.start);
        }
        half.sent = half.sent.max(piece.end());
        let mut agrees = piece.start >= half.next || !half.contradicts(&piece);
        if piece.end() > half.next && !half.finished {
            if self.started && is_idle && piece.start <= half.next && piece.depends_on <= other.next && other.seen {
                self.deliver(from, piece, sink);
            } else {
                agrees &= half.hold(piece.from(half.next));
            }
        }
        if !agrees && self.announced && !std::mem::replace(&mut self.reported_conflict, true) {
            let text = "a retransmission disagrees with the data first sent, which is what was analysed";
            self.emit(piece.at, StreamEventKind::Note { kind: "capture.conflict", text, detail: None }, sink);
        }
    }

    /// Delivers the held pieces that have become ready.
    #[inline]
    pub fn release(&mut self, now: Stamp, sink: &mut StreamSink<'_>) {
        if self.started && self.held_cost() > 0 {
            self.give_up(NOTHING, now, sink);
        }
    }

    /// Delivers held pieces, with gaps for whatever is missing within `limit`.
    pub fn give_up(&mut self, limit: GiveUp, now: Stamp, sink: &mut StreamSink<'_>) {
        self.started = true;
        while let Some((from, split_at)) = self.next_turn(limit) {
            let Some(owned) = self.halves[from].take_first() else { break };
            let mut piece = owned.borrow();
            if let Some(position) = split_at.filter(|position| (piece.start + 1..piece.end()).contains(position)) {
                self.halves[from].hold(piece.from(position));
                piece = piece.until(position);
            }
            if piece.end() > self.halves[from].next && !self.halves[from].finished {
                let answer = self.halves[from.other()].first_held().map_or(u64::MAX, |piece| piece.start);
                self.skip_to(from.other(), piece.depends_on.min(answer), piece.at, sink);
                self.skip_to(from, piece.start, piece.at, sink);
                self.deliver(from, piece, sink);
            }
        }
        if self.held_cost() == 0 && self.announced && limit != NOTHING {
            for side in Side::BOTH {
                let half = &self.halves[side];
                self.skip_to(side, limit[side].min(half.acked.max(half.sent)), now, sink);
            }
        }
    }

    /// The direction whose first held piece goes next, and where to split that piece.
    fn next_turn(&self, limit: GiveUp) -> Option<(Side, Option<u64>)> {
        let reachable = |side: Side, position: u64| {
            let half = &self.halves[side];
            position <= half.next.max(limit[side]) || !half.seen || half.finished
        };
        let first = |side: Side| self.halves[side].first_held();
        let is_ready = |side: &Side| {
            first(*side).is_some_and(|piece| {
                let waits = first(side.other()).is_some_and(|other| piece.depends_on > other.start);
                !waits && reachable(*side, piece.start) && reachable(side.other(), piece.depends_on)
            })
        };
        let frame = |side: &Side| first(*side).map(|piece| piece.at.frame);
        if let Some(side) = Side::BOTH.into_iter().filter(is_ready).min_by_key(frame) {
            return Some((side, None));
        }
        // Each may depend on the other: then the later is a retransmission with a newer ACK number.
        let later = Side::BOTH.into_iter().max_by_key(frame)?;
        let (piece, other) = (first(later)?, first(later.other())?);
        let circular = piece.depends_on > other.start && other.depends_on > piece.start;
        (circular && reachable(later, piece.start) && reachable(later.other(), other.start))
            .then_some((later, Some(other.depends_on)))
    }

    fn skip_to(&mut self, side: Side, position: u64, at: Stamp, sink: &mut StreamSink<'_>) {
        let half = &mut self.halves[side];
        let (missing, finished) = (position.saturating_sub(half.next), half.finished);
        half.next = half.next.max(position);
        let cause = match half {
            Half { seen: false, .. } => GapCause::OneSided,
            _ if missing == 0 || finished => return,
            Half { origin: None, has_delivered: false, .. } if !self.announced => return,
            _ => GapCause::Missed,
        };
        let len = (self.transport == Transport::Tcp && cause == GapCause::Missed).then_some(missing);
        self.emit(at, StreamEventKind::Gap { from: side, len, cause }, sink);
    }

    #[inline]
    fn deliver(&mut self, from: Side, piece: Piece<&[u8]>, sink: &mut StreamSink<'_>) {
        let half = &mut self.halves[from];
        half.remember(&piece);
        let piece = piece.from(half.next);
        half.next = piece.end();
        half.has_delivered = true;
        half.finished = piece.is_fin;
        if piece.at.frame > half.last.frame {
            half.last = piece.at;
        }
        let at = half.last;
        if !piece.bytes.is_empty() {
            self.emit(at, StreamEventKind::Data { from, bytes: piece.bytes }, sink);
        }
        if piece.is_cut {
            let len = (self.transport == Transport::Tcp).then(|| piece.span - piece.bytes.len() as u64);
            self.emit(at, StreamEventKind::Gap { from, len, cause: GapCause::Snaplen }, sink);
        }
        if piece.is_fin && self.announced {
            self.emit(at, StreamEventKind::Shutdown { from, reset: false }, sink);
        }
    }

    /// A stream is announced with its first event, so that connections without data cost nothing.
    #[inline]
    pub fn emit(&mut self, at: Stamp, kind: StreamEventKind<'_>, sink: &mut StreamSink<'_>) {
        if !self.announced {
            self.announce(sink);
        }
        sink(StreamEvent { stream: self.id, at, kind });
    }

    #[cold]
    fn announce(&mut self, sink: &mut StreamSink<'_>) {
        self.announced = true;
        let (Pair(initiator, responder), transport, handshake) = (self.endpoints, self.transport, self.handshake);
        self.emit(self.first, StreamEventKind::Open { transport, initiator, responder, handshake }, sink);
        for from in Side::BOTH {
            if self.halves[from].origin.is_none() && self.halves[from].seen {
                self.emit(self.first, StreamEventKind::Gap { from, len: None, cause: GapCause::LateStart }, sink);
            }
        }
        // One side may have finished before the other sent any data.
        for from in Side::BOTH {
            if self.halves[from].finished {
                self.emit(self.halves[from].last, StreamEventKind::Shutdown { from, reset: false }, sink);
            }
        }
    }
}
