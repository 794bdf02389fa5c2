//! How long a connection waits for what is missing.

use super::Table;
use crate::capture::Stamp;
use crate::capture::sequencer::EventSink;
use crate::util::pair::Pair;

/// How long a packet may trail its own acknowledgement, or a reset, in the capture.
const REORDER_NS: i64 = 500_000_000;
/// How long a connection without a handshake waits, in case it is a copy of another.
const PROBATION_NS: i64 = 1_000_000_000;
/// How long a hole may await a retransmission when the ACKs that would tell are not captured.
const RETRANSMIT_NS: i64 = 3_000_000_000;

impl Table {
    pub(super) fn set_deadline(&mut self, slot: usize, since: Option<Stamp>, events: &mut EventSink<'_, '_>) {
        let Some(connection) = self.connections.get_mut(slot) else { return };
        let duplex = &connection.duplex;
        let since = since.filter(|_| !self.is_patient || connection.rival_of.is_some());
        let Pair(a, b) = &duplex.halves;
        let patience = match (duplex.started, a.seen && b.seen) {
            (false, _) => PROBATION_NS,
            (true, true) => REORDER_NS,
            (true, false) => RETRANSMIT_NS,
        };
        let patience = patience.saturating_add(a.skew.suspected_ns().max(b.skew.suspected_ns()).saturating_mul(2));
        connection.overdue = if duplex.started || a.seen && b.seen { duplex.beyond_repair() } else { Pair(0, 0) };
        self.deadlines.set(slot, &mut connection.deadline, since.map(|since| since.time_ns.saturating_add(patience)));
        let held = [a, b].into_iter().filter_map(|half| Some(half.first_held()?.at.frame));
        let frame = since
            .filter(|_| duplex.has_data())
            .map(|since| held.chain(connection.reset.map(|(_, at)| at.frame)).fold(since.frame, u64::min));
        events.wait(duplex.id, &mut connection.waits_since, frame);
    }

    /// Stops waiting for packets that are overdue at `now`.
    pub fn advance(&mut self, now: Stamp, events: &mut EventSink<'_, '_>) {
        while let Some(slot) = self.deadlines.pop_due(now) {
            self.expire(slot, now, events);
        }
    }

    fn expire(&mut self, slot: usize, now: Stamp, events: &mut EventSink<'_, '_>) {
        let Some(connection) = self.connections.get(slot) else { return };
        let last = connection.last;
        let limit = connection.overdue;
        let duplex = &connection.duplex;
        if connection.rival_of.is_some() {
            return self.resolve_rival(slot, false, events);
        }
        if connection.reset.is_some() && now.since(last) > REORDER_NS as u64 {
            return self.close(slot, events);
        }
        // The other direction may come from a capture point whose clock is ahead.
        let has_both_halves = duplex.halves.0.seen && duplex.halves.1.seen;
        let may_be_skewed = !duplex.started && !has_both_halves && now.since(duplex.first) < RETRANSMIT_NS as u64;
        if !may_be_skewed {
            self.change(slot, last, events, |connection, events| connection.duplex.give_up(limit, last, events));
        }
        // With nothing new to give up on, only a further packet can change anything.
        let waits = self.connections.get(slot).is_some_and(|connection| {
            !connection.closed
                && (connection.reset.is_some()
                    || connection.duplex.is_blocked() && connection.duplex.beyond_repair() != limit)
        });
        self.set_deadline(slot, if may_be_skewed { Some(now) } else { waits.then_some(last) }, events);
    }
}
