//! Orders the two directions of a stream against each other.
//!
//! A piece is delivered after everything that its sender had acknowledged. So a mirror port that
//! swaps an answer with its question does no harm, and a packet that the capture missed becomes a
//! gap before any reaction to it is seen.

use std::net::SocketAddr;

use super::half::{Half, Piece};
use crate::capture::stream::EventSink;
use crate::capture::{GapCause, NoteKind, Side, Stamp, StreamEventKind, Transport};
use crate::util::pair::Pair;
use crate::util::text::duration;

/// Per direction, the position up to which missing data is no longer waited for.
pub type GiveUp = Pair<u64>;
pub const EVERYTHING: GiveUp = Pair(u64::MAX, u64::MAX);
const NOTHING: GiveUp = Pair(0, 0);

/// Both directions of a TCP stream. Data waits until what it acknowledges has been delivered.
#[derive(Debug)]
pub struct Duplex {
    pub id: u64,
    pub endpoints: Pair<SocketAddr>,
    pub halves: Pair<Half>,
    pub first: Stamp,
    pub handshake: bool,
    /// Where both directions begin is settled, so data may be delivered.
    pub started: bool,
    announced: bool,
    reported_conflict: bool,
    /// What waits to be told until the stream is announced.
    untold: Option<Box<Untold>>,
}

#[derive(Debug, Default)]
struct Untold {
    aliases: Vec<(Side, SocketAddr)>,
    skew: Option<Stamp>,
}

impl Duplex {
    pub fn new(id: u64, endpoints: Pair<SocketAddr>, first: Stamp) -> Self {
        let halves = Pair::default();
        Self {
            id,
            endpoints,
            untold: None,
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

    pub fn has_data(&self) -> bool {
        self.announced || self.held_cost() > 0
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

    /// Whether a whole handshake has shown where both directions begin.
    pub fn is_settled(&self) -> bool {
        let Pair(a, b) = &self.halves;
        a.seen && b.seen && a.origin.and(b.origin).is_some()
    }

    pub fn start(&mut self) {
        if !std::mem::replace(&mut self.started, true) {
            for side in Side::BOTH {
                let half = &mut self.halves[side];
                half.floor = half.next;
                half.told = half.next;
            }
        }
    }

    /// Notes that the receiver of `side`'s data has acknowledged it up to `position`.
    pub fn acknowledge(&mut self, side: Side, position: u64, at: Stamp) {
        let half = &mut self.halves[side];
        if position > half.acked {
            half.acked = position;
            half.acked_at = at;
            half.skew.acknowledged(position, at.time_ns, position > half.captured);
        }
    }

    /// Notes that `side`'s data up to `end` is in the capture.
    pub fn capture(&mut self, side: Side, end: u64, at: Stamp, events: &mut EventSink<'_, '_>) {
        let half = &mut self.halves[side];
        if end > half.captured {
            half.captured = end;
            if half.skew.captured(end, at.time_ns) {
                self.untold.get_or_insert_default().skew = Some(at);
                self.tell_pending(at, events);
            }
        }
    }

    pub fn add_alias(&mut self, of: Side, address: SocketAddr, at: Stamp, events: &mut EventSink<'_, '_>) {
        if address != self.endpoints[of] {
            self.untold.get_or_insert_default().aliases.push((of, address));
            self.tell_pending(at, events);
        }
    }

    fn tell_pending(&mut self, at: Stamp, events: &mut EventSink<'_, '_>) {
        let Some(untold) = self.untold.take_if(|_| self.announced) else { return };
        for (of, address) in untold.aliases {
            self.emit(at, StreamEventKind::Address { of, address }, events);
        }
        if let Some(at) = untold.skew {
            let skew = self.halves.0.skew.offset_ns().max(self.halves.1.skew.offset_ns());
            let text = format!(
                "the two directions were stamped by clocks that differ by about {}; they were aligned, so latencies are rough",
                duration(skew as u64)
            );
            self.emit(at, StreamEventKind::Note { kind: NoteKind::Skew.name(), text: &text, detail: None }, events);
        }
    }

    /// A packet of `from`, on the clock of the other direction if its own is behind.
    pub fn aligned(&self, from: Side, at: Stamp) -> Stamp {
        Stamp { time_ns: at.time_ns.saturating_add(self.halves[from.other()].skew.offset_ns()), ..at }
    }

    /// Passes on how much of `from`'s data was acknowledged, up to `position` and by the packet `at`.
    pub fn tell_acknowledged(&mut self, from: Side, position: u64, at: Stamp, events: &mut EventSink<'_, '_>) {
        let half = &mut self.halves[from];
        let end = half.next - u64::from(half.finished);
        if position.min(end) > half.told && half.has_delivered && self.announced {
            half.told = position.min(end);
            let outstanding = end - half.told;
            let at = if half.acked_at.frame < at.frame { half.acked_at } else { at };
            events.emit(self.id, self.aligned(from.other(), at), StreamEventKind::Acknowledged { from, outstanding });
        }
    }

    /// Goes on at `wire` after a hole too large to be told from a stray packet.
    pub fn jump(&mut self, side: Side, wire: u32, at: Stamp, events: &mut EventSink<'_, '_>) {
        let next = self.halves[side].next;
        self.skip_to(side, next + u64::from(wire.wrapping_sub(next as u32)), at, events);
    }

    pub fn add(&mut self, from: Side, piece: Piece<&[u8]>, events: &mut EventSink<'_, '_>) {
        let is_idle = self.held_cost() == 0;
        let (half, other) = self.halves.split(from);
        if !self.started && half.origin.is_none() {
            half.next = half.next.min(piece.start);
        }
        half.sent = half.sent.max(piece.end());
        let mut agrees = piece.start >= half.next || !half.contradicts(&piece);
        if piece.end() > half.next && !half.finished {
            if self.started && is_idle && piece.start <= half.next && piece.depends_on <= other.next && other.seen {
                self.deliver(from, piece, events);
            } else {
                agrees &= half.hold(piece.from(half.next));
            }
        }
        if !agrees && self.announced && !std::mem::replace(&mut self.reported_conflict, true) {
            let text = "a retransmission disagrees with the data first sent, which is what was analysed";
            self.emit(piece.at, StreamEventKind::Note { kind: NoteKind::Conflict.name(), text, detail: None }, events);
        }
    }

    /// Delivers the held pieces that have become ready.
    pub fn release(&mut self, now: Stamp, events: &mut EventSink<'_, '_>) {
        if self.started && self.held_cost() > 0 {
            self.give_up(NOTHING, now, events);
        }
    }

    /// Delivers held pieces, with gaps for whatever is missing within `limit`.
    pub fn give_up(&mut self, limit: GiveUp, now: Stamp, events: &mut EventSink<'_, '_>) {
        self.start();
        while let Some((from, split_at)) = self.next_turn(limit) {
            let Some(owned) = self.halves[from].take_first() else { break };
            let mut piece = owned.borrow();
            if let Some(position) = split_at.filter(|position| (piece.start + 1..piece.end()).contains(position)) {
                self.halves[from].hold(piece.from(position));
                piece = piece.until(position);
            }
            if piece.end() > self.halves[from].next && !self.halves[from].finished {
                let answer = self.halves[from.other()].first_held().map_or(u64::MAX, |piece| piece.start);
                self.skip_to(from.other(), piece.depends_on.min(answer), piece.at, events);
                self.skip_to(from, piece.start, piece.at, events);
                self.deliver(from, piece, events);
            }
        }
        if self.held_cost() == 0 && self.announced && limit != NOTHING {
            for side in Side::BOTH {
                let half = &self.halves[side];
                self.skip_to(side, limit[side].min(half.acked.max(half.sent)), now, events);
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
        let piece = first(later)?;
        let other = first(later.other())?;
        let circular = piece.depends_on > other.start && other.depends_on > piece.start;
        (circular && reachable(later, piece.start) && reachable(later.other(), other.start))
            .then_some((later, Some(other.depends_on)))
    }

    fn skip_to(&mut self, side: Side, position: u64, at: Stamp, events: &mut EventSink<'_, '_>) {
        let half = &mut self.halves[side];
        let missing = position.saturating_sub(half.next);
        let finished = half.finished;
        half.next = half.next.max(position);
        let cause = match half {
            Half { seen: false, .. } => GapCause::OneSided,
            _ if missing == 0 || finished => return,
            Half { origin: None, has_delivered: false, .. } if !self.announced => return,
            _ => GapCause::Missed,
        };
        let len = (cause == GapCause::Missed).then_some(missing);
        self.emit(at, StreamEventKind::Gap { from: side, len, cause }, events);
    }

    fn deliver(&mut self, from: Side, piece: Piece<&[u8]>, events: &mut EventSink<'_, '_>) {
        self.tell_acknowledged(from.other(), piece.depends_on, piece.at, events);
        let half = &mut self.halves[from];
        half.remember(piece.start, piece.bytes);
        let piece = piece.from(half.next);
        half.next = piece.end();
        half.has_delivered = true;
        half.finished = piece.is_fin;
        if piece.at.frame > half.last.frame {
            half.last = piece.at;
        }
        let at = self.aligned(from, self.halves[from].last);
        if !piece.bytes.is_empty() {
            self.emit(at, StreamEventKind::Data { from, bytes: piece.bytes }, events);
        }
        if piece.is_cut {
            let len = Some(piece.span - piece.bytes.len() as u64);
            self.emit(at, StreamEventKind::Gap { from, len, cause: GapCause::Snaplen }, events);
        }
        if piece.is_fin && self.announced {
            self.emit(at, StreamEventKind::Shutdown { from, reset: false }, events);
        }
    }

    /// A stream is announced with its first event, so that connections without data cost nothing.
    pub fn emit(&mut self, at: Stamp, kind: StreamEventKind<'_>, events: &mut EventSink<'_, '_>) {
        if !self.announced {
            self.announce(events);
        }
        events.emit(self.id, at, kind);
    }

    fn announce(&mut self, events: &mut EventSink<'_, '_>) {
        self.announced = true;
        let Pair(initiator, responder) = self.endpoints;
        let transport = Transport::Tcp;
        let handshake = self.handshake;
        self.emit(self.first, StreamEventKind::Open { transport, initiator, responder, handshake }, events);
        for from in Side::BOTH {
            if self.halves[from].origin.is_none() && self.halves[from].seen {
                self.emit(self.first, StreamEventKind::Gap { from, len: None, cause: GapCause::LateStart }, events);
            }
        }
        self.tell_pending(self.first, events);
        // One side may have finished before the other sent any data.
        for from in Side::BOTH {
            if self.halves[from].finished {
                self.emit(self.halves[from].last, StreamEventKind::Shutdown { from, reset: false }, events);
            }
        }
    }
}
