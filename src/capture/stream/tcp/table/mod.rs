//! The connections: finds them by address and number, and bounds their number.

mod merging;
mod waiting;

use foldhash::HashMap;
use slab::Slab;
use smallvec::SmallVec;

use super::connection::{Connection, Handle};
use super::copies::{Copies, Sighting};
use super::duplex::{Duplex, EVERYTHING};
use super::segment::{Key, Placement, Segment};
use crate::capture::sequencer::Outlet;
use crate::capture::stream::Predicted;
use crate::capture::stream::deadlines::Deadlines;
use crate::capture::{Side, Stamp, StreamEventKind};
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
struct Appearance {
    connection: Handle,
    /// Whether the initiator is the lower end of the key.
    is_ascending: bool,
    /// What turns each side's sequence numbers into the connection's own.
    shift: Pair<u32>,
}

impl Appearance {
    fn place(&self, segment: &Segment<'_>) -> Placement {
        let (header, from) = (
            &segment.header,
            if segment.is_ascending == self.is_ascending { Side::Initiator } else { Side::Responder },
        );
        Placement {
            from,
            seq: header.sequence_number().wrapping_add(header.syn().into()).wrapping_add(self.shift[from]),
            ack: header.ack().then(|| header.acknowledgment_number().wrapping_add(self.shift[from.other()])),
        }
    }
}

#[derive(Default)]
pub struct Table {
    connections: Slab<Box<Connection>>,
    /// The newest last.
    appearances: HashMap<Key, SmallVec<[Appearance; 1]>>,
    copies: Copies,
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
    pub fn add(&mut self, segment: &Segment<'_>, outlet: &mut Outlet<'_, '_>) -> u64 {
        let Some((mut handle, mut placement)) = self.find(segment).or_else(|| self.open(segment, outlet)) else {
            return 0;
        };
        if !segment.bytes.is_empty() {
            let Some(connection) = get(&self.connections, handle) else { return 0 };
            let is_new = !connection.duplex.is_announced();
            let is_rival = |other| is_rival(&self.connections, other, &segment.key);
            let copy = Sighting::of(segment, placement, handle);
            if let Some((original, copy)) =
                copy.and_then(|copy| self.copies.add(copy, segment.len, is_new, is_rival)).zip(copy)
            {
                self.merge_copies(original, copy, segment.at, outlet);
                (handle, placement) = self.find(segment).unwrap_or((handle, placement));
                // A third copy must find the connection that is left.
                if let Some(merged) = Sighting::of(segment, placement, handle) {
                    self.copies.add(merged, segment.len, is_new, |_| false);
                }
            } else if is_new && connection.duplex.handshake {
                self.close_predecessors(handle, segment.key, outlet);
            }
        }
        self.change(handle.slot, segment.at, outlet, |connection, outlet| {
            if connection.duplex.id == handle.stream {
                connection.apply(segment, placement, outlet);
            }
        });
        handle.stream
    }

    /// Does what [`Self::add`] would, if the segment is the next of a steady connection. Otherwise it does nothing.
    pub fn add_predicted<'a>(&mut self, segment: &Segment<'a>) -> Option<Predicted<'a>> {
        let [appearance] =
            self.appearances.get(&segment.key).filter(|_| !self.deadlines.is_due(segment.at))?.as_slice()
        else {
            return None;
        };
        let (handle, placement) = (appearance.connection, appearance.place(segment));
        let sighting = Sighting::of(segment, placement, handle);
        let is_rival = |other| is_rival(&self.connections, other, &segment.key);
        if sighting.is_some_and(|copy| self.copies.latest.original(&copy, segment.len, is_rival).is_some()) {
            return None;
        }
        let connection =
            self.connections.get_mut(handle.slot).filter(|connection| connection.duplex.id == handle.stream)?;
        let predicted = connection.apply_predicted(segment, placement)?;
        if let Some(sighting) = sighting {
            self.copies.latest.remember(sighting);
        }
        Some(predicted)
    }

    /// The connection that the segment fits best.
    fn find(&self, segment: &Segment<'_>) -> Option<(Handle, Placement)> {
        let fit = |appearance: &Appearance| {
            let placement = appearance.place(segment);
            Some((
                get(&self.connections, appearance.connection)?.misfit(segment, placement)?,
                appearance.connection,
                placement,
            ))
        };
        let (_, handle, placement) =
            self.appearances.get(&segment.key)?.iter().rev().filter_map(fit).min_by_key(|(misfit, ..)| *misfit)?;
        Some((handle, placement))
    }

    /// The connections with data that are open between a pair of endpoints.
    fn open_between(&self, key: Key) -> Vec<Handle> {
        let is_open = |handle: &Handle| {
            get(&self.connections, *handle)
                .is_some_and(|other| !other.closed && other.rival_of.is_none() && other.duplex.has_data())
        };
        self.appearances
            .get(&key)
            .into_iter()
            .flatten()
            .map(|appearance| appearance.connection)
            .filter(is_open)
            .collect()
    }
    fn open(&mut self, segment: &Segment<'_>, outlet: &mut Outlet<'_, '_>) -> Option<(Handle, Placement)> {
        let (header, Pair(source, destination)) = (&segment.header, segment.ends());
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
            self.sweep(segment.at, outlet);
        }
        let is_reply = header.syn() && header.ack();
        let mut duplex = Duplex::new(
            outlet.new_stream(),
            if is_reply { Pair(destination, source) } else { Pair(source, destination) },
            segment.at,
        );
        duplex.handshake = header.syn();
        let connection = Handle {
            stream: duplex.id,
            slot: self.connections.insert(Box::new(Connection::new(segment.key, duplex, rival_of))),
        };
        let appearance = Appearance { connection, is_ascending: segment.is_ascending != is_reply, shift: Pair(0, 0) };
        let siblings = self.appearances.entry(segment.key).or_default();
        siblings.retain(|sibling| get(&self.connections, sibling.connection).is_some());
        let matters = |sibling: &Appearance| {
            get(&self.connections, sibling.connection).is_some_and(|other| !other.closed && other.duplex.is_announced())
        };
        let evicted = (siblings.len() >= PER_KEY)
            .then(|| siblings.remove(siblings.iter().position(|sibling| !matters(sibling)).unwrap_or(0)));
        siblings.push(appearance);
        if let Some(evicted) = evicted {
            self.remove(evicted.connection.slot, outlet);
        }
        Some((connection, appearance.place(segment)))
    }

    /// A new connection carries data, so the endpoints have given up any earlier one.
    fn close_predecessors(&mut self, handle: Handle, key: Key, outlet: &mut Outlet<'_, '_>) {
        for earlier in self.open_between(key).into_iter().filter(|other| other.stream < handle.stream) {
            self.close(earlier.slot, outlet);
        }
    }

    /// Lets `apply` change an open connection, then delivers what is ready and times what is not.
    fn change(
        &mut self,
        slot: usize,
        at: Stamp,
        outlet: &mut Outlet<'_, '_>,
        apply: impl FnOnce(&mut Connection, &mut Outlet<'_, '_>),
    ) {
        let Some(connection) = self.connections.get_mut(slot).filter(|connection| !connection.closed) else { return };
        self.held_cost -= connection.duplex.held_cost();
        apply(connection, outlet);
        connection.release(at, outlet);
        let factor = if self.is_patient { PATIENT_FACTOR } else { 1 };
        let exceeds = |duplex: &Duplex| {
            let cost = duplex.held_cost();
            cost > 0
                && (cost > limits::HELD_BYTES * factor || self.held_cost + cost > limits::HELD_BYTES_TOTAL * factor)
        };
        let is_overfull = exceeds(&connection.duplex);
        if is_overfull && connection.rival_of.is_none() {
            make_room(&mut connection.duplex, exceeds, at, outlet);
        }
        if connection.duplex.halves.0.finished && connection.duplex.halves.1.finished {
            connection.close(outlet);
        }
        self.held_cost += connection.duplex.held_cost();
        connection.is_steady = connection.has_nothing_pending();
        let waits = !connection.closed && (connection.reset.is_some() || connection.duplex.is_blocked());
        if is_overfull && connection.rival_of.is_some() {
            self.resolve_rival(slot, true, outlet);
        } else if waits != connection.deadline.is_some() {
            self.set_deadline(slot, waits.then_some(at), outlet);
        }
    }

    fn close(&mut self, slot: usize, outlet: &mut Outlet<'_, '_>) {
        if let Some(last) = self.connections.get(slot).map(|connection| connection.last) {
            self.change(slot, last, outlet, Connection::close);
            self.set_deadline(slot, None, outlet);
        }
    }

    fn take(&mut self, slot: usize, outlet: &mut Outlet<'_, '_>) -> Option<Box<Connection>> {
        self.set_deadline(slot, None, outlet);
        self.connections.try_remove(slot).inspect(|connection| self.held_cost -= connection.duplex.held_cost())
    }

    fn remove(&mut self, slot: usize, outlet: &mut Outlet<'_, '_>) {
        if self.connections.get(slot).is_some_and(|connection| connection.rival_of.is_none()) {
            self.close(slot, outlet);
        }
        self.take(slot, outlet);
    }

    /// Forgets closed connections and, at the limit, the open ones that matter least.
    fn sweep(&mut self, now: Stamp, outlet: &mut Outlet<'_, '_>) {
        let is_full = self.connections.len() >= limits::CONNECTIONS;
        self.connections
            .retain(|_, connection| !connection.closed || !is_full && now.since(connection.last) < REMEMBER_NS);
        let keep = limits::CONNECTIONS * 3 / 4;
        if is_full && self.connections.len() > keep {
            let text =
                format!("the limit of {} open connections was reached; the quietest were dropped", limits::CONNECTIONS);
            outlet.note(now, "limit.connections", &text);
            let mut ranked: Vec<_> = self
                .connections
                .iter()
                .map(|(slot, connection)| (connection.duplex.is_announced(), connection.last.frame, slot))
                .collect();
            ranked.sort_unstable();
            for (.., slot) in ranked.iter().take(ranked.len() - keep) {
                self.remove(*slot, outlet);
            }
        }
        self.appearances
            .retain(|_, siblings| siblings.iter().any(|sibling| get(&self.connections, sibling.connection).is_some()));
        self.sweep_at = (2 * self.connections.len()).clamp(1024, limits::CONNECTIONS);
    }

    pub fn close_all(&mut self, outlet: &mut Outlet<'_, '_>) {
        let open = self.connections.iter().filter(|(_, connection)| !connection.closed);
        let mut open: Vec<_> =
            open.map(|(slot, connection)| (connection.rival_of.is_none(), connection.duplex.id, slot)).collect();
        open.sort_unstable();
        for (is_established, _, slot) in open {
            if !is_established {
                self.resolve_rival(slot, true, outlet);
            }
            self.close(slot, outlet);
        }
    }
}
fn make_room(duplex: &mut Duplex, exceeds: impl Fn(&Duplex) -> bool, at: Stamp, outlet: &mut Outlet<'_, '_>) {
    duplex.give_up(duplex.beyond_repair(), at, outlet);
    if exceeds(duplex) {
        duplex.give_up(EVERYTHING, at, outlet);
        let text = format!(
            "out-of-order data reached its limit of {} bytes ({} in all); the holes became gaps",
            limits::HELD_BYTES,
            limits::HELD_BYTES_TOTAL
        );
        duplex.emit(at, StreamEventKind::Note { kind: "limit.out-of-order", text: &text, detail: None }, outlet);
    }
}
