//! Whether a segment belongs to a connection, and what it does there.

use super::copies::Witnesses;
use super::duplex::{Duplex, EVERYTHING, GiveUp};
use super::half::{Half, Piece};
use super::segment::{Key, Placement, Segment};
use crate::capture::sequencer::EventSink;
use crate::capture::{GapCause, Side, Stamp, StreamEventKind};
use crate::util::pair::Pair;

/// Hardly any window in use is this large, so a number that far off needs a second packet's word.
pub const FAR: i64 = 1 << 24;
/// The data that a SYN can carry, or trail in the capture.
const NEAR: i64 = 1 << 16;
/// A SYN that repeats the last one this soon after the close is a stray copy.
const STRAY_SYN_NS: u64 = 1_000_000_000;
/// A copy trails its original by less than this, and a retransmission by more.
const ECHO_NS: u64 = 10_000_000;
/// No stack retransmits on a timer sooner than this.
const LEAST_TIMEOUT_NS: u64 = 190_000_000;
/// After this much silence, acknowledged data is not retransmitted any more.
const SETTLED_NS: u64 = 5_000_000_000;

/// Names a connection in the table. A slot is used again, a stream's number is not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Handle {
    pub slot: usize,
    pub stream: u64,
}

/// One TCP connection between two endpoints.
#[derive(Debug)]
pub struct Connection {
    pub key: Key,
    pub duplex: Duplex,
    pub last: Stamp,
    pub closed: bool,
    /// Who reset it. It lingers, since data can cross a reset.
    pub reset: Option<(Side, Stamp)>,
    /// The open connection between the same endpoints whose numbers did not fit this one's first
    /// segment. This is either stray, or a copy, or how that one goes on behind a hole.
    pub rival_of: Option<Handle>,
    /// A segment that did not fit came after the last that did.
    pub has_misfit: bool,
    /// It has had more than a handshake.
    pub is_established: bool,
    /// Its next segment can be predicted.
    pub is_steady: bool,
    pub deadline: Option<i64>,
    /// What to give up on at the deadline.
    pub overdue: GiveUp,
    /// The frame from which on it holds up other streams.
    pub waits_since: Option<u64>,
    /// The fingerprint of each side's first segment, if the handshake was seen. A copy must have the same.
    pub first_segments: Pair<Option<u64>>,
    /// Once it has been seen between other endpoints too: its latest segments, which every copy must repeat faithfully.
    pub witnesses: Option<Box<Witnesses>>,
    /// The first and the latest of the keep-alive probes or SYNs between which no other packet came.
    tries: Option<(Stamp, Stamp)>,
}

impl Connection {
    pub fn new(key: Key, duplex: Duplex, rival_of: Option<Handle>) -> Self {
        let last = duplex.first;
        let overdue = GiveUp::default();
        Self {
            key,
            duplex,
            last,
            closed: false,
            reset: None,
            rival_of,
            has_misfit: false,
            is_established: false,
            is_steady: false,
            deadline: None,
            overdue,
            waits_since: None,
            first_segments: Pair::default(),
            witnesses: None,
            tries: None,
        }
    }

    /// How badly a segment fits; `None` if it is not of this connection.
    pub fn misfit(&self, segment: &Segment<'_>, placement: Placement) -> Option<u64> {
        let Placement { from, seq, ack } = placement;
        let half = &self.duplex.halves[from];
        let other = &self.duplex.halves[from.other()];
        if segment.header.syn() {
            return self.accepts_syn(segment.at, placement).then_some(self.closed.into());
        }
        let lead = half.lead(seq);
        // The ACK field of a reset is often junk.
        let ack_lead = ack.filter(|_| !segment.header.rst() || lead.is_none()).and_then(|ack| other.lead(ack));
        let lead = lead.unwrap_or(0);
        let ack_lead = ack_lead.unwrap_or(0);
        if lead.abs() > FAR
            || ack_lead.abs() > FAR
            || (lead != 0 || self.closed) && segment.len > 0 && !self.accepts_data(segment, half, lead, ack_lead)
        {
            return None;
        }
        let distance = lead.unsigned_abs() + ack_lead.unsigned_abs();
        // An unused handshake must not draw the segments that follow a hole.
        Some(
            4 * distance
                + 2 * u64::from(self.closed)
                + u64::from(!self.is_established)
                + if distance > 0 && !self.is_established { 16 * FAR as u64 } else { 0 },
        )
    }

    fn accepts_syn(&self, at: Stamp, Placement { from, seq, ack }: Placement) -> bool {
        let half = &self.duplex.halves[from];
        let other = &self.duplex.halves[from.other()];
        let is_over = if self.duplex.is_announced() {
            self.closed && at.since(self.last) > STRAY_SYN_NS
        } else {
            self.closed || self.reset.is_some()
        };
        let trails = |half: &Half, wire: u32| {
            half.next == 0 || (0..NEAR).contains(&i64::from((half.next as u32).wrapping_sub(wire) as i32))
        };
        let is_own =
            half.origin.map_or_else(|| !self.duplex.started && trails(half, seq), |origin| origin as u32 == seq);
        let echoes = |ack: u32| {
            other.origin.map_or_else(|| trails(other, ack), |origin| i64::from(ack.wrapping_sub(origin as u32)) < NEAR)
        };
        !is_over && is_own && ack.is_none_or(echoes)
    }

    /// A hole of nearly 4 GiB looks like a step back, which a retransmission cannot be mistaken for.
    fn accepts_data(&self, segment: &Segment<'_>, half: &Half, lead: i64, ack_lead: i64) -> bool {
        let start = half.frontier().saturating_add_signed(lead);
        let end = start + segment.len;
        if self.closed {
            return self.duplex.is_announced() && start < half.next && end >= half.floor;
        }
        let is_old = end < half.acked && ack_lead > 0 && segment.at.since(self.last) > SETTLED_NS;
        !is_old && half.origin.is_none_or(|origin| end >= origin)
    }

    pub fn apply(
        &mut self,
        segment: &Segment<'_>,
        Placement { from, seq, ack }: Placement,
        events: &mut EventSink<'_, '_>,
    ) {
        let header = &segment.header;
        let at = segment.at;
        if header.rst() {
            if from == Side::Responder && self.is_dialling() && self.reset.is_none() {
                self.tell_failed_dial(true, at, events);
            }
            return self.apply_reset(from, seq, at);
        }
        let previous = self.last;
        let quiet_ns = at.since(std::mem::replace(&mut self.last, at));
        self.has_misfit = false;
        self.is_established = self.is_established || !header.syn();
        let started = self.duplex.started;
        let (half, other) = self.duplex.halves.split(from);
        let start = half.position(seq);
        let depends_on = ack.map_or(0, |ack| other.position(ack));
        half.seen = true;
        if header.syn() && !started {
            half.origin = Some(start);
            half.next = start;
            if ack.is_some() && from == Side::Responder && other.origin.is_none() {
                other.origin = Some(depends_on);
                other.next = depends_on;
            }
        }
        // A peer that goes on has not reset the connection, whoever sent that.
        if self.reset.is_some_and(|(side, _)| side == from) && segment.len > 0 && start >= half.frontier() {
            self.reset = None;
        }
        half.sent = half.sent.max(start);
        let is_keep_alive = segment.len == 1 && !header.psh() && half.acked == start + 1 && quiet_ns > 500_000_000;
        let is_repeat =
            segment.len > 0 && start < half.next && start + segment.len > half.acked && at.since(half.last) >= ECHO_NS;
        let is_needless = segment.len > 0
            && !is_keep_alive
            && !is_repeat
            && start + segment.len <= half.acked
            && start < half.next
            && at.since(half.last) >= LEAST_TIMEOUT_NS;
        let is_probe = is_keep_alive
            || segment.len == 0 && !header.syn() && !header.fin() && half.acked == start + 1 && other.seen;
        let is_closed = header.window_size() == 0 && !header.syn();
        let has_window_changed = depends_on >= other.acked && is_closed != half.is_window_closed;
        self.duplex.acknowledge(from.other(), depends_on, at);
        if segment.len > 0 || header.syn() || header.fin() {
            self.duplex.capture(from, start + segment.len + u64::from(header.fin()), at, events);
        }
        if !started && self.duplex.is_settled() {
            self.duplex.start();
        }
        let is_cut = segment.len > segment.bytes.len() as u64;
        let piece = Piece { start, span: segment.len, bytes: segment.bytes, is_cut, is_fin: false, depends_on, at };
        if segment.len > 0 && !is_keep_alive {
            self.duplex.add(from, piece, events);
        }
        if header.fin() {
            let fin = Piece { start: piece.end(), span: 1, bytes: [].as_slice(), is_cut: false, is_fin: true, ..piece };
            self.duplex.add(from, fin, events);
        }
        if (is_repeat || has_window_changed) && self.duplex.is_announced() {
            self.tell_trouble(from, is_repeat.then_some(segment.len), has_window_changed.then_some(is_closed), events);
        }
        if is_needless && self.duplex.is_announced() {
            self.duplex.emit(at, StreamEventKind::AcknowledgementLost { from }, events);
        }
        if is_probe || header.syn() && self.is_dialling() {
            self.try_again(from, previous, events);
        }
    }

    /// Whether nothing but the initiator's SYN has been seen.
    fn is_dialling(&self) -> bool {
        self.duplex.handshake && !self.is_established && !self.duplex.halves[Side::Responder].seen
    }

    fn tell_failed_dial(&self, is_refused: bool, at: Stamp, events: &mut EventSink<'_, '_>) {
        let Pair(dialler, listener) = self.duplex.endpoints;
        events.emit(0, at, StreamEventKind::DialFailed { dialler, listener, is_refused, since: self.duplex.first });
    }

    /// Follows a probe or a SYN. `previous` is the connection's packet before it.
    fn try_again(&mut self, from: Side, previous: Stamp, events: &mut EventSink<'_, '_>) {
        let at = self.last;
        let earlier = self.tries.filter(|(_, latest)| latest.frame == previous.frame);
        let since = earlier.map_or(at, |(first, _)| first);
        self.tries = Some((since, at));
        // One answer may have been lost, or missed by the capture.
        if earlier.is_none_or(|(first, latest)| latest.since(first) < LEAST_TIMEOUT_NS) {
            return;
        }
        if self.is_dialling() {
            self.tell_failed_dial(false, at, events);
        } else if self.duplex.is_announced() {
            self.duplex.emit(at, StreamEventKind::ProbeUnanswered { from, since }, events);
        }
    }

    fn tell_trouble(
        &mut self,
        from: Side,
        repeated: Option<u64>,
        window: Option<bool>,
        events: &mut EventSink<'_, '_>,
    ) {
        let at = self.duplex.aligned(from, self.last);
        if let Some(is_closed) = window {
            self.duplex.halves[from].is_window_closed = is_closed;
            self.duplex.emit(at, StreamEventKind::Window { of: from, is_closed }, events);
        }
        // A probe of a closed window is no sign of trouble in the network.
        if repeated.is_some() && !self.duplex.halves[from.other()].is_window_closed {
            self.duplex.emit(at, StreamEventKind::Retransmitted { from, len: repeated }, events);
        }
    }

    /// Stacks take a reset only at the number that they expect next (RFC 5961). Its payload, if
    /// any, is a diagnostic and no part of the stream.
    fn apply_reset(&mut self, from: Side, seq: u32, at: Stamp) {
        let half = &mut self.duplex.halves[from];
        let position = half.lead(seq).map(|lead| half.frontier().saturating_add_signed(lead));
        let lowest = if half.acked == 0 { half.next.saturating_sub(NEAR as u64) } else { half.acked.min(half.next) };
        match position {
            Some(position) if position + 1 < lowest => {}
            // Either data before it was missed, or it is stray. Whether anything follows will tell.
            Some(position) if position > half.frontier() + 1 => {
                self.has_misfit |= position - half.frontier() < NEAR as u64;
            }
            _ => {
                half.sent = half.sent.max(position.unwrap_or(0));
                half.seen = true;
                self.last = at;
                self.reset.get_or_insert((from, at));
            }
        }
    }

    /// Delivers what has become ready.
    pub fn release(&mut self, at: Stamp, events: &mut EventSink<'_, '_>) {
        self.duplex.release(at, events);
        for side in Side::BOTH {
            self.duplex.tell_acknowledged(side, self.duplex.halves[side].acked, at, events);
        }
    }

    /// Whether both sides have taken part, or one has gone on, which a stray segment does not do.
    pub fn is_confirmed(&self) -> bool {
        let goes_on = |half: &Half| {
            half.first_held().is_some_and(|first| half.acked > first.start || half.captured > first.end())
        };
        goes_on(&self.duplex.halves.0) || goes_on(&self.duplex.halves.1)
    }

    /// Takes over what `other` has not delivered. `shift` turns its numbers into this one's.
    pub fn inherit(&mut self, other: &mut Self, is_flipped: bool, shift: Pair<u32>, events: &mut EventSink<'_, '_>) {
        let own = |side: Side| if is_flipped { side.other() } else { side };
        let position = |duplex: &mut Duplex, side: Side, theirs: u64| {
            if theirs == 0 { 0 } else { duplex.halves[side].position((theirs as u32).wrapping_add(shift[side])) }
        };
        for side in Side::BOTH {
            let from = own(side);
            let theirs = &mut other.duplex.halves[side];
            self.duplex.halves[from].seen |= theirs.seen;
            let acked = position(&mut self.duplex, from, theirs.acked);
            let half = &mut self.duplex.halves[from];
            if acked > half.acked {
                half.acked = acked;
                half.acked_at = theirs.acked_at;
            }
            while let Some(piece) = theirs.take_first() {
                let start = position(&mut self.duplex, from, piece.start);
                let depends_on = position(&mut self.duplex, from.other(), piece.depends_on);
                self.duplex.add(from, Piece { start, depends_on, ..piece.borrow() }, events);
                self.duplex.halves[from].captured = self.duplex.halves[from].captured.max(start + piece.span);
            }
        }
        self.reset = self.reset.or(other.reset.map(|(side, at)| (own(side), at)));
        self.has_misfit = false;
        if other.last.frame > self.last.frame {
            self.last = other.last;
        }
    }

    pub fn close(&mut self, events: &mut EventSink<'_, '_>) {
        if std::mem::replace(&mut self.closed, true) {
            return;
        }
        self.duplex.give_up(EVERYTHING, self.last, events);
        self.release(self.last, events);
        if !self.duplex.is_announced() {
            return;
        }
        for from in Side::BOTH {
            if self.has_misfit && !self.duplex.halves[from].finished {
                self.duplex.emit(self.last, StreamEventKind::Gap { from, len: None, cause: GapCause::Missed }, events);
            }
        }
        if let Some((from, at)) = self.reset {
            self.duplex.emit(self.duplex.aligned(from, at), StreamEventKind::Shutdown { from, reset: true }, events);
        }
        self.duplex.emit(self.last, StreamEventKind::Close, events);
    }
}
