//! Turns TCP segments into pieces of their connection.

use std::net::SocketAddr;

use etherparse::TcpHeaderSlice;

use super::half::Piece;
use super::table::{Connection, Key, Table};
use crate::bytes::{tail, unwrap32};
use crate::capture::event::StreamSink;
use crate::capture::net::ip::Datagram;
use crate::capture::{Side, Stamp, Transport};
use crate::pair::Pair;

/// No window in use is this large, so a number that far off belongs to another connection.
const FAR: u64 = 1 << 27;
/// A SYN that repeats the last one this soon after the close is a stray copy.
const STRAY_SYN_NS: u64 = 1_000_000_000;

pub(super) struct Segment<'a> {
    source: SocketAddr,
    destination: SocketAddr,
    header: TcpHeaderSlice<'a>,
    bytes: &'a [u8],
    /// The payload's length on the wire.
    len: u64,
    at: Stamp,
}

impl<'a> Segment<'a> {
    #[inline]
    pub fn parse(datagram: &Datagram<'a>, at: Stamp) -> Option<Self> {
        let header = TcpHeaderSlice::from_slice(datagram.payload.bytes).ok()?;
        let bytes = tail(datagram.payload.bytes, header.slice().len());
        Some(Self {
            source: SocketAddr::new(datagram.source, header.source_port()),
            destination: SocketAddr::new(datagram.destination, header.destination_port()),
            len: (bytes.len() + datagram.payload.cut) as u64,
            header,
            bytes,
            at,
        })
    }

    /// Returns the stream that the segment belongs to.
    #[inline]
    pub fn add_to(&self, table: &mut Table, sink: &mut StreamSink<'_>) -> Option<u64> {
        let key = Key::new(Transport::Tcp, self.source, self.destination);
        let stream = table.update(&key, self.at, sink, |connection, sink| {
            let belongs = !self.starts_anew(connection);
            if belongs && !connection.closed {
                self.apply(connection, sink);
            }
            belongs
        });
        if stream.is_some() || self.header.rst() || !self.header.syn() && self.len == 0 {
            return stream;
        }
        let is_reply = self.header.syn() && self.header.ack();
        let endpoints =
            if is_reply { Pair(self.destination, self.source) } else { Pair(self.source, self.destination) };
        table.open(Transport::Tcp, endpoints, self.at, sink);
        table.update(&key, self.at, sink, |connection, sink| {
            connection.duplex.handshake = self.header.syn();
            self.apply(connection, sink);
            true
        })
    }

    /// The sequence number of the first payload byte.
    fn first_byte(&self) -> u32 {
        self.header.sequence_number().wrapping_add(self.header.syn().into())
    }

    /// Whether the ports are being used again, for another connection.
    #[inline]
    fn starts_anew(&self, connection: &Connection) -> bool {
        let half = &connection.duplex.halves[connection.side_of(self.source)];
        if half.next == 0 || self.header.rst() {
            return connection.closed && (self.header.syn() || self.len > 0);
        }
        let start = unwrap32(self.first_byte(), half.next);
        if self.header.syn() {
            let stale = connection.closed && self.at.since(connection.last) > STRAY_SYN_NS;
            // A SYN can trail its own first data, but not by much.
            let late = || !connection.duplex.started && start <= half.next && half.next - start < 1 << 16;
            return stale || half.origin.map_or_else(|| !late(), |origin| origin as u32 != start as u32);
        }
        self.len > 0 && (start + FAR < half.next || connection.closed && start >= half.next)
    }

    #[inline]
    fn apply(&self, connection: &mut Connection, sink: &mut StreamSink<'_>) {
        let (header, from) = (&self.header, connection.side_of(self.source));
        let started = connection.duplex.started;
        let (half, other) = connection.duplex.halves.split(from);
        half.seen = true;
        if header.rst() && half.next == 0 {
            connection.reset.get_or_insert((from, self.at));
            return;
        }
        let start = half.position(self.first_byte());
        let acked = header.ack().then(|| other.position(header.acknowledgment_number()));
        let depends_on = acked.filter(|acked| *acked < other.next + FAR).unwrap_or(0);
        other.acked = other.acked.max(depends_on);
        if header.syn() && !started {
            (half.origin, half.next) = (Some(start), start);
            if header.ack() && from == Side::Responder && other.origin.is_none() {
                (other.origin, other.next) = (Some(depends_on), depends_on);
            }
        }
        let is_near = start.abs_diff(half.next) < FAR;
        if is_near {
            half.sent = half.sent.max(start);
        }
        if header.rst() {
            // Its payload, if any, is a diagnostic and no part of the stream.
            if is_near {
                connection.reset.get_or_insert((from, self.at));
            }
            return;
        }
        let is_keep_alive =
            self.len == 1 && !header.psh() && half.acked == start + 1 && self.at.since(connection.last) > 500_000_000;
        let is_cut = self.len > self.bytes.len() as u64;
        let piece = Piece { start, span: self.len, bytes: self.bytes, is_cut, is_fin: false, depends_on, at: self.at };
        if self.len > 0 && !is_keep_alive {
            connection.duplex.add(from, piece, sink);
        }
        if header.fin() {
            let fin = Piece { start: piece.end(), span: 1, bytes: [].as_slice(), is_cut: false, is_fin: true, ..piece };
            connection.duplex.add(from, fin, sink);
        }
    }
}
