//! Turns SCTP chunks into pieces of their association (RFC 9260).
//!
//! The fragments of a message have consecutive TSNs, so DATA chunks in TSN order are a byte stream
//! in which every message is whole.

use std::net::SocketAddr;

use foldhash::HashMap;

use super::half::Piece;
use super::table::{Connection, Key, Table};
use crate::bytes::{be16, be32, head, tail};
use crate::capture::event::StreamSink;
use crate::capture::net::ip::Datagram;
use crate::capture::{Side, Stamp, Transport};
use crate::limits;
use crate::pair::Pair;

const DATA: u8 = 0;
const INIT: u8 = 1;
const INIT_ACK: u8 = 2;
const SACK: u8 = 3;
const ABORT: u8 = 6;
const SHUTDOWN: u8 = 7;
const SHUTDOWN_ACK: u8 = 8;

struct Chunk<'a> {
    kind: u8,
    value: &'a [u8],
    is_cut: bool,
}

fn chunks(mut bytes: &[u8]) -> impl Iterator<Item = Chunk<'_>> {
    std::iter::from_fn(move || {
        let len = usize::from(be16(bytes, 2).filter(|len| *len >= 4)?);
        let chunk = Chunk { kind: *bytes.first()?, value: tail(head(bytes, len), 4), is_cut: len > bytes.len() };
        bytes = tail(bytes, len.next_multiple_of(4));
        Some(chunk)
    })
}

/// Finds associations by verification tag, since their packets may take several paths.
#[derive(Default)]
pub(super) struct Associations {
    /// From the ports and tag of a direction to the addresses that it first used.
    paths: HashMap<(u16, u16, u32), Pair<SocketAddr>>,
}

impl Associations {
    /// Returns the stream that the packet belongs to.
    pub fn add(
        &mut self,
        datagram: &Datagram<'_>,
        at: Stamp,
        table: &mut Table,
        sink: &mut StreamSink<'_>,
    ) -> Option<u64> {
        let packet = datagram.payload.bytes;
        let route = (be16(packet, 0)?, be16(packet, 2)?, be32(packet, 4)?);
        let path = Pair(SocketAddr::new(datagram.source, route.0), SocketAddr::new(datagram.destination, route.1));
        let Pair(source, destination) = self.paths.get(&route).copied().unwrap_or(path);
        let key = Key::new(Transport::Sctp, source, destination);
        if self.paths.len() >= 4 * limits::CONNECTIONS {
            self.paths.clear();
        }
        let mut stream = None;
        for chunk in chunks(tail(packet, 12)) {
            if starts_anew(&chunk, table.get(&key), source) {
                let endpoints =
                    if chunk.kind == INIT_ACK { Pair(destination, source) } else { Pair(source, destination) };
                table.open(Transport::Sctp, endpoints, at, sink);
            }
            stream = table.update(&key, at, sink, |connection, sink| {
                if !connection.closed {
                    apply(&chunk, connection, source, at, sink);
                }
                true
            });
            if let (INIT | INIT_ACK, Some(tag)) = (chunk.kind, be32(chunk.value, 0)) {
                self.paths.insert((route.1, route.0, tag), Pair(destination, source));
            }
        }
        if stream.is_some() && route.2 != 0 {
            self.paths.entry(route).or_insert(path);
        }
        stream
    }
}

fn starts_anew(chunk: &Chunk<'_>, connection: Option<&Connection>, source: SocketAddr) -> bool {
    let Some(connection) = connection else { return matches!(chunk.kind, DATA | INIT | INIT_ACK) };
    let half = &connection.duplex.halves[connection.side_of(source)];
    match chunk.kind {
        INIT | INIT_ACK => half.next != 0 && half.origin.map(|origin| origin as u32) != be32(chunk.value, 12),
        DATA => {
            connection.closed && be32(chunk.value, 0).is_some_and(|tsn| (half.next as u32).wrapping_sub(tsn) > 1 << 20)
        }
        _ => false,
    }
}

fn apply(
    chunk: &Chunk<'_>,
    connection: &mut Connection,
    source: SocketAddr,
    at: Stamp,
    sink: &mut StreamSink<'_>,
) -> Option<()> {
    let from: Side = connection.side_of(source);
    let duplex = &mut connection.duplex;
    let (half, other) = duplex.halves.split(from);
    half.seen = true;
    if matches!(chunk.kind, SACK | SHUTDOWN) {
        let acked = other.position(be32(chunk.value, 0)?.wrapping_add(1));
        other.acked = other.acked.max(acked);
    }
    let piece =
        Piece { start: 0, span: 1, bytes: [].as_slice(), is_cut: false, is_fin: false, depends_on: other.acked, at };
    match chunk.kind {
        INIT | INIT_ACK => {
            half.origin = Some(half.position(be32(chunk.value, 12)?));
            duplex.handshake = true;
        }
        DATA => {
            let start = half.position(be32(chunk.value, 0)?);
            duplex.add(from, Piece { start, bytes: tail(chunk.value, 12), is_cut: chunk.is_cut, ..piece }, sink);
        }
        SHUTDOWN | SHUTDOWN_ACK => {
            half.position(0);
            let start = half.next.max(half.sent).max(half.acked);
            duplex.add(from, Piece { start, is_fin: true, ..piece }, sink);
        }
        ABORT => _ = connection.reset.get_or_insert((from, at)),
        _ => {}
    }
    Some(())
}
