//! Passes on UDP datagrams, but not a mirror port's second copy of one.

use std::hash::BuildHasher;
use std::net::SocketAddr;

use super::EventSink;
use crate::capture::net::ip::{self, Datagram};
use crate::capture::{Stamp, StreamEventKind};
use crate::util::bytes::head;
use crate::util::pair::Pair;

/// A copy trails its original by less than this, and a sender's own retry by more.
const ECHO_NS: u64 = 10_000_000;
/// So much of a payload tells it from another, and bulk traffic stays cheap.
const COMPARED_BYTES: usize = 128;

/// The recent UDP datagrams, by which a copy is recognised.
#[derive(Default)]
pub(super) struct Datagrams {
    /// Fingerprints of recent datagrams. One that is overwritten only lets its copy through.
    recent: [Option<(u64, i64)>; 32],
    hasher: foldhash::quality::FixedState,
    /// The frame and endpoints of the last one.
    pub last: Option<(u64, Pair<SocketAddr>)>,
}

impl Datagrams {
    /// Returns `None` if the header is malformed.
    pub fn add(&mut self, datagram: &Datagram<'_>, at: Stamp, events: &mut EventSink<'_, '_>) -> Option<()> {
        let (source, destination, payload) = ip::udp(datagram.payload)?;
        let source = SocketAddr::new(datagram.source, source);
        let destination = SocketAddr::new(datagram.destination, destination);
        let bytes = payload.bytes;
        self.last = Some((at.frame, Pair(source, destination)));
        let fingerprint = self.hasher.hash_one((source, destination, bytes.len(), head(bytes, COMPARED_BYTES)));
        let place = fingerprint as usize % self.recent.len();
        let slot = self.recent.get_mut(place)?;
        if !slot.is_some_and(|(earlier, time_ns)| earlier == fingerprint && at.time_ns.abs_diff(time_ns) < ECHO_NS) {
            *slot = Some((fingerprint, at.time_ns));
            let kind = StreamEventKind::Datagram { source, destination, bytes, is_whole: payload.cut == 0 };
            events.emit(0, at, kind);
        }
        Some(())
    }
}
