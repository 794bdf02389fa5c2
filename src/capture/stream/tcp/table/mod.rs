//! The connections: finds them by address and number, and bounds their number.

mod merging;
mod waiting;

use foldhash::{HashMap, HashSet};
use slab::Slab;
use smallvec::SmallVec;

use super::connection::{Connection, Handle};
use super::copies::{Copies, SegmentDigest};
use super::duplex::{Duplex, EVERYTHING};
use super::segment::{Key, Placement, Segment};
use crate::capture::sequencer::EventSink;
use crate::capture::stream::Predicted;
use crate::capture::stream::deadlines::Deadlines;
use crate::capture::{NoteKind, Side, Stamp, StreamEventKind};
use crate::limits;
use crate::util::pair::Pair;

/// How long a closed connection is remembered, to recognise its stragglers.
const REMEMBER_NS: u64 = 60_000_000_000;
/// `follow` can afford to wait longer for missing bytes than an analysis can.
const PATIENT_FACTOR: usize = 8;
/// Connections between one pair of endpoints.
const PER_KEY: usize = 8;

/// A connection as it appears between one pair of endpoints.
#[derive(Clone, Copy, Debug)]
struct FlowEntry {
    connection: Handle,
    /// Whether the initiator is the lower end of the key.
    is_ascending: bool,
    /// What turns each side's sequence numbers into the connection's own.
    shift: Pair<u32>,
}

impl FlowEntry {
    fn place(&self, segment: &Segment<'_>) -> Placement {
        let header = &segment.header;
        let from = if segment.is_ascending == self.is_ascending { Side::Initiator } else { Side::Responder };
        Placement {
            from,
            seq: header.sequence_number().wrapping_add(header.syn().into()).wrapping_add(self.shift[from]),
            ack: header.ack().then(|| header.acknowledgment_number().wrapping_add(self.shift[from.other()])),
        }
    }
}

/// All TCP connections that are being followed.
#[derive(Default)]
pub struct Table {
    connections: Slab<Box<Connection>>,
    /// The newest last.
    entries: HashMap<Key, SmallVec<[FlowEntry; 1]>>,
    copies: Copies,
    /// The endpoints whose bytes have differed from those of what seemed their original.
    parted: HashSet<Key>,
    deadlines: Deadlines,
    held_cost: usize,
    sweep_at: usize,
    /// Waits for missing bytes until the connection ends, whatever the clock says.
    pub is_patient: bool,
}

fn get(connections: &Slab<Box<Connection>>, handle: Handle) -> Option<&Connection> {
    connections.get(handle.slot).map(Box::as_ref).filter(|connection| connection.duplex.id == handle.stream)
}

/// Whether a connection is open between these endpoints.
fn is_rival(connections: &Slab<Box<Connection>>, handle: Handle, key: &Key) -> bool {
    get(connections, handle).is_some_and(|other| other.key == *key && !other.closed && other.reset.is_none())
}

impl Table {
    /// Returns the stream that the segment belongs to, or zero.
    pub fn add(&mut self, segment: &Segment<'_>, events: &mut EventSink<'_, '_>) -> u64 {
        if !segment.bytes.is_empty() {
            self.part_from_copy(segment, events);
        }
        let Some((mut handle, mut placement)) = self.find(segment).or_else(|| self.open(segment, events)) else {
            return 0;
        };
        if !segment.bytes.is_empty() {
            self.note_first_segment(segment, placement, handle);
            let Some(connection) = get(&self.connections, handle) else { return 0 };
            let is_new = !connection.duplex.is_announced();
            let is_rival = |other| is_rival(&self.connections, other, &segment.key);
            let copy = SegmentDigest::of(segment, placement, handle);
            if let Some((original, copy)) =
                copy.and_then(|copy| self.copies.add(copy, segment.len, is_new, is_rival)).zip(copy)
            {
                self.merge_copies(original, copy, segment.at, events);
                (handle, placement) = self.find(segment).unwrap_or((handle, placement));
                // A third copy must find the connection that is left.
                if let Some(merged) = SegmentDigest::of(segment, placement, handle) {
                    self.copies.add(merged, segment.len, is_new, |_| false);
                }
            } else if is_new && connection.duplex.handshake {
                self.close_predecessors(handle, segment.key, events);
            }
        }
        self.change(handle.slot, segment.at, events, |connection, events| {
            if connection.duplex.id == handle.stream {
                connection.apply(segment, placement, events);
            }
        });
        handle.stream
    }

    /// Does what [`Self::add`] would, if the segment is the next of a steady connection. Otherwise it does nothing.
    pub fn add_predicted<'a>(&mut self, segment: &Segment<'a>) -> Option<Predicted<'a>> {
        let [entry] = self.entries.get(&segment.key).filter(|_| !self.deadlines.is_due(segment.at))?.as_slice() else {
            return None;
        };
        let handle = entry.connection;
        let placement = entry.place(segment);
        let digest = SegmentDigest::of(segment, placement, handle);
        let is_rival = |other| is_rival(&self.connections, other, &segment.key);
        if digest.is_some_and(|copy| self.copies.latest.original(&copy, segment.len, is_rival).is_some()) {
            return None;
        }
        let connection = self
            .connections
            .get_mut(handle.slot)
            .filter(|connection| connection.duplex.id == handle.stream && connection.witnesses.is_none())?;
        let predicted = connection.apply_predicted(segment, placement)?;
        if let Some(digest) = digest {
            self.copies.latest.remember(digest);
        }
        Some(predicted)
    }

    /// The connection that the segment fits best.
    fn find(&self, segment: &Segment<'_>) -> Option<(Handle, Placement)> {
        let fit = |entry: &FlowEntry| {
            let placement = entry.place(segment);
            Some((get(&self.connections, entry.connection)?.misfit(segment, placement)?, entry.connection, placement))
        };
        let (_, handle, placement) =
            self.entries.get(&segment.key)?.iter().rev().filter_map(fit).min_by_key(|(misfit, ..)| *misfit)?;
        Some((handle, placement))
    }

    /// The connections with data that are open between a pair of endpoints.
    fn open_between(&self, key: Key) -> Vec<Handle> {
        let is_open = |handle: &Handle| {
            get(&self.connections, *handle)
                .is_some_and(|other| !other.closed && other.rival_of.is_none() && other.duplex.has_data())
        };
        self.entries.get(&key).into_iter().flatten().map(|entry| entry.connection).filter(is_open).collect()
    }

    fn open(&mut self, segment: &Segment<'_>, events: &mut EventSink<'_, '_>) -> Option<(Handle, Placement)> {
        let header = &segment.header;
        let Pair(source, destination) = segment.ends();
        if header.rst() {
            return None;
        }
        let rival_of = self.open_between(segment.key).pop().filter(|_| !header.syn());
        if let Some(rival) = rival_of.and_then(|rival| self.connections.get_mut(rival.slot)) {
            rival.has_misfit = true;
        }
        if !header.syn() && segment.len == 0 {
            return None;
        }
        if self.connections.len() >= self.sweep_at {
            self.sweep(segment.at, events);
        }
        let is_reply = header.syn() && header.ack();
        let mut duplex = Duplex::new(
            events.new_stream(),
            if is_reply { Pair(destination, source) } else { Pair(source, destination) },
            segment.at,
        );
        duplex.handshake = header.syn();
        let connection = Handle {
            stream: duplex.id,
            slot: self.connections.insert(Box::new(Connection::new(segment.key, duplex, rival_of))),
        };
        let entry = FlowEntry { connection, is_ascending: segment.is_ascending != is_reply, shift: Pair(0, 0) };
        let siblings = self.entries.entry(segment.key).or_default();
        siblings.retain(|sibling| get(&self.connections, sibling.connection).is_some());
        let matters = |sibling: &FlowEntry| {
            get(&self.connections, sibling.connection).is_some_and(|other| !other.closed && other.duplex.is_announced())
        };
        let evicted = (siblings.len() >= PER_KEY)
            .then(|| siblings.remove(siblings.iter().position(|sibling| !matters(sibling)).unwrap_or(0)));
        siblings.push(entry);
        if let Some(evicted) = evicted {
            self.remove(evicted.connection.slot, events);
        }
        Some((connection, entry.place(segment)))
    }

    /// A new connection carries data, so the endpoints have given up any earlier one.
    fn close_predecessors(&mut self, handle: Handle, key: Key, events: &mut EventSink<'_, '_>) {
        for earlier in self.open_between(key).into_iter().filter(|other| other.stream < handle.stream) {
            self.close(earlier.slot, events);
        }
    }

    /// Lets `apply` change an open connection, then delivers what is ready and times what is not.
    fn change(
        &mut self,
        slot: usize,
        at: Stamp,
        events: &mut EventSink<'_, '_>,
        apply: impl FnOnce(&mut Connection, &mut EventSink<'_, '_>),
    ) {
        let Some(connection) = self.connections.get_mut(slot).filter(|connection| !connection.closed) else { return };
        self.held_cost -= connection.duplex.held_cost();
        apply(connection, events);
        connection.release(at, events);
        let factor = if self.is_patient { PATIENT_FACTOR } else { 1 };
        let exceeds = |duplex: &Duplex| {
            let cost = duplex.held_cost();
            cost > 0
                && (cost > limits::HELD_BYTES * factor || self.held_cost + cost > limits::HELD_BYTES_TOTAL * factor)
        };
        let is_overfull = exceeds(&connection.duplex);
        if is_overfull && connection.rival_of.is_none() {
            make_room(&mut connection.duplex, exceeds, at, events);
        }
        if connection.duplex.halves.0.finished && connection.duplex.halves.1.finished {
            connection.close(events);
        }
        self.held_cost += connection.duplex.held_cost();
        connection.is_steady = connection.has_nothing_pending();
        let waits = !connection.closed && (connection.reset.is_some() || connection.duplex.is_blocked());
        if is_overfull && connection.rival_of.is_some() {
            self.resolve_rival(slot, true, events);
        } else if waits != connection.deadline.is_some() {
            self.set_deadline(slot, waits.then_some(at), events);
        }
    }

    fn close(&mut self, slot: usize, events: &mut EventSink<'_, '_>) {
        if let Some(last) = self.connections.get(slot).map(|connection| connection.last) {
            self.change(slot, last, events, Connection::close);
            self.set_deadline(slot, None, events);
        }
    }

    fn take(&mut self, slot: usize, events: &mut EventSink<'_, '_>) -> Option<Box<Connection>> {
        self.set_deadline(slot, None, events);
        self.connections.try_remove(slot).inspect(|connection| self.held_cost -= connection.duplex.held_cost())
    }

    fn remove(&mut self, slot: usize, events: &mut EventSink<'_, '_>) {
        if self.connections.get(slot).is_some_and(|connection| connection.rival_of.is_none()) {
            self.close(slot, events);
        }
        self.take(slot, events);
    }

    /// Forgets closed connections and, at the limit, the open ones that matter least.
    fn sweep(&mut self, now: Stamp, events: &mut EventSink<'_, '_>) {
        let is_full = self.connections.len() >= limits::CONNECTIONS;
        self.connections
            .retain(|_, connection| !connection.closed || !is_full && now.since(connection.last) < REMEMBER_NS);
        let keep = limits::CONNECTIONS * 3 / 4;
        if is_full && self.connections.len() > keep {
            let text =
                format!("the limit of {} open connections was reached; the quietest were dropped", limits::CONNECTIONS);
            events.note(now, NoteKind::ConnectionLimit, &text);
            let mut ranked: Vec<_> = self
                .connections
                .iter()
                .map(|(slot, connection)| (connection.duplex.is_announced(), connection.last.frame, slot))
                .collect();
            ranked.sort_unstable();
            for (.., slot) in ranked.iter().take(ranked.len() - keep) {
                self.remove(*slot, events);
            }
        }
        self.entries
            .retain(|_, siblings| siblings.iter().any(|sibling| get(&self.connections, sibling.connection).is_some()));
        self.parted.retain(|key| self.entries.contains_key(key));
        self.sweep_at = (2 * self.connections.len()).clamp(1024, limits::CONNECTIONS);
    }

    pub fn close_all(&mut self, events: &mut EventSink<'_, '_>) {
        let open = self.connections.iter().filter(|(_, connection)| !connection.closed);
        let mut open: Vec<_> =
            open.map(|(slot, connection)| (connection.rival_of.is_none(), connection.duplex.id, slot)).collect();
        open.sort_unstable();
        for (is_established, _, slot) in open {
            if !is_established {
                self.resolve_rival(slot, true, events);
            }
            self.close(slot, events);
        }
    }
}

fn make_room(duplex: &mut Duplex, exceeds: impl Fn(&Duplex) -> bool, at: Stamp, events: &mut EventSink<'_, '_>) {
    duplex.give_up(duplex.beyond_repair(), at, events);
    if exceeds(duplex) {
        duplex.give_up(EVERYTHING, at, events);
        let text = format!(
            "out-of-order data reached its limit of {} bytes ({} in all); the holes became gaps",
            limits::HELD_BYTES,
            limits::HELD_BYTES_TOTAL
        );
        duplex.emit(
            at,
            StreamEventKind::Note { kind: NoteKind::OutOfOrderLimit.name(), text: &text, detail: None },
            events,
        );
    }
}
