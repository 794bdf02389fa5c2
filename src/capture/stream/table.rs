//! The open connections: finds them by address, times their holes, and keeps their number bounded.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::{Hash, Hasher};
use std::net::{IpAddr, SocketAddr};

use foldhash::HashMap;

use super::duplex::{Duplex, EVERYTHING, GiveUp};
use crate::capture::event::{StreamSink, note};
use crate::capture::{Side, Stamp, StreamEventKind, Transport};
use crate::limits;
use crate::pair::Pair;

/// How long a packet may trail its own acknowledgement, or a reset, in the capture.
const REORDER_NS: i64 = 500_000_000;
/// How long a hole may await a retransmission when the ACKs that would tell are not captured.
const RETRANSMIT_NS: i64 = 3_000_000_000;
/// How long a closed connection is remembered, to recognise its stragglers.
const REMEMBER_NS: u64 = 60_000_000_000;
/// `follow` can afford to wait longer for missing bytes than an analysis can.
const PATIENT_FACTOR: usize = 8;

/// A connection's transport and endpoints, the same for both directions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Key {
    addresses: (u128, u128),
    ports: u64,
}

impl Key {
    #[inline]
    pub fn new(transport: Transport, a: SocketAddr, b: SocketAddr) -> Self {
        let numbers = |end: SocketAddr| match end.ip() {
            IpAddr::V4(address) => (u128::from(address.to_ipv6_mapped()), end.port()),
            IpAddr::V6(address) => (u128::from(address), end.port()),
        };
        let (a, b) = (numbers(a), numbers(b));
        let (low, high) = if a <= b { (a, b) } else { (b, a) };
        Self {
            addresses: (low.0, high.0),
            ports: (transport as u64) << 32 | u64::from(low.1) << 16 | u64::from(high.1),
        }
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u128(self.addresses.0);
        state.write_u128(self.addresses.1 ^ u128::from(self.ports) << 64);
    }
}

#[derive(Debug)]
pub(super) struct Connection {
    pub duplex: Duplex,
    pub last: Stamp,
    pub closed: bool,
    /// Who reset it. It lingers, since data can cross a reset.
    pub reset: Option<(Side, Stamp)>,
    /// What to give up on when the running timer fires.
    timer: Option<GiveUp>,
}

impl Connection {
    pub fn side_of(&self, source: SocketAddr) -> Side {
        if source == self.duplex.endpoints.0 { Side::Initiator } else { Side::Responder }
    }

    fn close(&mut self, at: Stamp, sink: &mut StreamSink<'_>) {
        if std::mem::replace(&mut self.closed, true) {
            return;
        }
        self.duplex.give_up(EVERYTHING, self.last, sink);
        if self.duplex.is_announced() {
            if let Some((from, at)) = self.reset {
                self.duplex.emit(at, StreamEventKind::Shutdown { from, reset: true }, sink);
            }
            self.duplex.emit(at, StreamEventKind::Close, sink);
        }
    }
}

#[derive(Default)]
pub(super) struct Table {
    connections: HashMap<Key, Box<Connection>>,
    timers: BinaryHeap<Reverse<(i64, u64)>>,
    /// The connections that `timers` names by their stream.
    timed: HashMap<u64, Key>,
    /// Per pair of hosts, the connection whose timer was started last.
    unsettled: HashMap<(u128, u128), Key>,
    streams: u64,
    held_cost: usize,
    sweep_at: usize,
    /// Waits for missing bytes until the connection ends, whatever the clock says.
    pub patient: bool,
}

impl Table {
    pub fn get(&self, key: &Key) -> Option<&Connection> {
        self.connections.get(key).map(Box::as_ref)
    }

    /// Opens a connection, in place of any earlier one between the same endpoints.
    pub fn open(&mut self, transport: Transport, endpoints: Pair<SocketAddr>, at: Stamp, sink: &mut StreamSink<'_>) {
        let key = Key::new(transport, endpoints.0, endpoints.1);
        // A peer that reconnects is judged by how its last connection ended, so that goes first.
        if let Some(earlier) = self.unsettled.remove(&key.addresses) {
            self.with(&earlier, |connection| {
                if connection.reset.is_some() {
                    connection.close(connection.last, sink);
                }
            });
        }
        self.with(&key, |earlier| earlier.close(earlier.last, sink));
        if self.connections.len() >= self.sweep_at {
            self.sweep(at, sink);
        }
        self.streams += 1;
        let duplex = Duplex::new(self.streams, transport, endpoints, at);
        self.connections
            .insert(key, Box::new(Connection { duplex, last: at, closed: false, reset: None, timer: None }));
    }

    fn with<T>(&mut self, key: &Key, change: impl FnOnce(&mut Connection) -> T) -> Option<T> {
        let connection = self.connections.get_mut(key)?;
        self.held_cost -= connection.duplex.held_cost();
        let result = change(connection);
        self.held_cost += connection.duplex.held_cost();
        Some(result)
    }

    /// Lets `apply` add a packet to its connection, then delivers what is ready. Returns the
    /// stream, or `None` if there is no connection or `apply` says that the packet is not its own.
    #[inline]
    pub fn update(
        &mut self,
        key: &Key,
        at: Stamp,
        sink: &mut StreamSink<'_>,
        apply: impl FnOnce(&mut Connection, &mut StreamSink<'_>) -> bool,
    ) -> Option<u64> {
        let connection = self.connections.get_mut(key)?;
        let cost_before = connection.duplex.held_cost();
        if !apply(connection, sink) {
            return None;
        }
        let id = connection.duplex.id;
        if connection.closed {
            return Some(id);
        }
        connection.last = at;
        let duplex = &mut connection.duplex;
        if !duplex.started {
            duplex.start_if_settled(!self.patient);
        }
        duplex.release(at, sink);
        self.held_cost -= cost_before;
        if duplex.held_cost() > 0 {
            enforce_limits(duplex, self.held_cost, if self.patient { PATIENT_FACTOR } else { 1 }, at, sink);
        }
        if duplex.halves.0.finished && duplex.halves.1.finished {
            connection.close(at, sink);
        }
        self.held_cost += connection.duplex.held_cost();
        if connection.timer.is_none() && (connection.reset.is_some() || connection.duplex.is_blocked()) {
            self.start_timer(key, at);
        }
        Some(id)
    }

    fn start_timer(&mut self, key: &Key, now: Stamp) {
        let Some(connection) = self.connections.get_mut(key).filter(|connection| !connection.closed && !self.patient)
        else {
            return;
        };
        let duplex = &connection.duplex;
        let one_sided = duplex.started && !(duplex.halves.0.seen && duplex.halves.1.seen);
        let deadline = now.time_ns.saturating_add(if one_sided { RETRANSMIT_NS } else { REORDER_NS });
        connection.timer = Some(if duplex.started || duplex.halves.0.seen && duplex.halves.1.seen {
            duplex.beyond_repair()
        } else {
            Pair(0, 0)
        });
        if self.timers.len() >= 2 * limits::CONNECTIONS {
            // Time stands still or runs backwards, and most timers name connections that are gone.
            self.timed
                .retain(|id, key| self.connections.get(key).is_some_and(|connection| connection.duplex.id == *id));
            self.timers.retain(|Reverse((_, id))| self.timed.contains_key(id));
            self.unsettled.clear();
        }
        let id = self.stream_of(key);
        self.timers.push(Reverse((deadline, id)));
        self.timed.insert(id, *key);
        self.unsettled.insert(key.addresses, *key);
    }

    fn stream_of(&self, key: &Key) -> u64 {
        self.get(key).map_or(0, |connection| connection.duplex.id)
    }

    /// Stops waiting for packets that are overdue at `now`.
    #[inline]
    pub fn advance(&mut self, now: Stamp, sink: &mut StreamSink<'_>) {
        while let Some(&Reverse((_, id))) = self.timers.peek().filter(|Reverse((deadline, _))| *deadline < now.time_ns)
        {
            self.timers.pop();
            let Some(key) = self.timed.remove(&id).filter(|key| self.stream_of(key) == id) else { continue };
            self.unsettled.remove(&key.addresses);
            let again = self.with(&key, |connection| expire(connection, now, sink));
            if let Some(Some(from)) = again {
                self.start_timer(&key, from);
            }
        }
    }

    /// Forgets closed connections and, at the limit, the open ones that matter least.
    fn sweep(&mut self, now: Stamp, sink: &mut StreamSink<'_>) {
        let full = self.connections.len() >= limits::CONNECTIONS;
        self.connections
            .retain(|_, connection| !connection.closed || !full && now.since(connection.last) < REMEMBER_NS);
        let keep = limits::CONNECTIONS * 3 / 4;
        if full && self.connections.len() > keep {
            let text =
                format!("the limit of {} open connections was reached; the quietest were dropped", limits::CONNECTIONS);
            note(sink, now, "limit.connections", &text);
            let mut ranked: Vec<_> =
                self.connections.iter().map(|(key, c)| ((c.duplex.is_announced(), c.last.frame), *key)).collect();
            ranked.sort_unstable_by_key(|(rank, _)| *rank);
            for (_, key) in ranked.iter().take(ranked.len() - keep) {
                self.with(key, |connection| connection.close(connection.last, sink));
                self.connections.remove(key);
            }
        }
        self.sweep_at = (2 * self.connections.len()).clamp(1024, limits::CONNECTIONS);
    }

    /// Closes every connection, as observed until `end`.
    pub fn finish(&mut self, end: Stamp, sink: &mut StreamSink<'_>) {
        let mut open: Vec<_> =
            self.connections.drain().map(|(_, connection)| connection).filter(|c| !c.closed).collect();
        open.sort_unstable_by_key(|connection| connection.duplex.id);
        for connection in &mut open {
            connection.close(end, sink);
        }
    }
}

/// Handles a timer. Returns when the next one starts, if the connection still waits.
fn expire(connection: &mut Connection, now: Stamp, sink: &mut StreamSink<'_>) -> Option<Stamp> {
    let limit = connection.timer.take().filter(|_| !connection.closed)?;
    let quiet = now.since(connection.last) > REORDER_NS as u64;
    if connection.reset.is_some() && quiet {
        connection.close(connection.last, sink);
        return None;
    }
    connection.duplex.give_up(limit, connection.last, sink);
    if connection.duplex.halves.0.finished && connection.duplex.halves.1.finished {
        connection.close(connection.last, sink);
        return None;
    }
    // With nothing new to give up on, only a further packet can change anything.
    let waits =
        connection.reset.is_some() || connection.duplex.is_blocked() && connection.duplex.beyond_repair() != limit;
    waits.then_some(connection.last)
}

fn enforce_limits(duplex: &mut Duplex, held_by_others: usize, factor: usize, at: Stamp, sink: &mut StreamSink<'_>) {
    let (own, total) = (limits::HELD_BYTES * factor, limits::HELD_BYTES_TOTAL * factor);
    let exceeds = |duplex: &Duplex| {
        duplex.held_cost() > own || duplex.held_cost() > 0 && held_by_others + duplex.held_cost() > total
    };
    if exceeds(duplex) {
        duplex.give_up(duplex.beyond_repair(), at, sink);
    }
    if exceeds(duplex) {
        duplex.give_up(EVERYTHING, at, sink);
        let text =
            format!("out-of-order data reached its limit of {own} bytes ({total} in all); the holes became gaps");
        duplex.emit(at, StreamEventKind::Note { kind: "limit.out-of-order", text: &text, detail: None }, sink);
    }
}
