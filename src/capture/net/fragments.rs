//! Joins IP fragments, within a fixed amount of memory.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use foldhash::HashMap;

use super::ip::{Datagram, Fragment};
use crate::capture::Stamp;
use crate::limits;
use crate::util::bytes::tail;

/// Linux gives up on a datagram after this long, so its ID may then name another.
const LIFETIME_NS: u64 = 30_000_000_000;
/// For this long, a copy of a fragment is taken for the mirror port's rather than a new datagram's.
const ECHO_NS: u64 = 1_000_000_000;
/// What keeping a fragment costs beyond its bytes.
const OVERHEAD: usize = 256;

type Key = (IpAddr, IpAddr, u8, u32);

#[derive(Default)]
struct Partial {
    first: Stamp,
    pieces: BTreeMap<usize, Vec<u8>>,
    frames: Vec<u64>,
    /// All before this offset has arrived.
    covered: usize,
    len: Option<usize>,
    cost: usize,
}

impl Partial {
    fn is_complete(&self) -> bool {
        self.len.is_some_and(|len| self.covered >= len)
    }

    fn add(&mut self, offset: usize, bytes: &[u8]) {
        self.pieces.insert(offset, bytes.to_vec());
        self.cost += bytes.len() + OVERHEAD;
        if offset <= self.covered {
            for (start, piece) in self.pieces.range(offset..) {
                if *start > self.covered {
                    break;
                }
                self.covered = self.covered.max(start + piece.len());
            }
        }
    }

    fn join(&self) -> Vec<u8> {
        let mut whole = Vec::with_capacity(self.covered);
        for (start, piece) in self.pieces.range(..self.covered) {
            whole.extend_from_slice(tail(piece, whole.len().saturating_sub(*start)));
        }
        whole.truncate(self.len.unwrap_or(0));
        whole
    }
}

/// The IP datagrams that still lack a fragment.
#[derive(Default)]
pub(in crate::capture) struct Fragments {
    partials: HashMap<Key, Partial>,
    /// Keys with their first frames, the oldest first.
    order: VecDeque<(Key, u64)>,
    cost: usize,
    /// Where the limit first cost a datagram.
    pub limit_reached: Option<Stamp>,
    /// Datagrams that were given up, and where the first of them began.
    abandoned: Option<(Stamp, u64)>,
}

impl Fragments {
    /// Returns the whole payload, and the frames that carried it, once the last piece is there.
    pub(super) fn add(&mut self, datagram: &Datagram<'_>, fragment: Fragment, at: Stamp) -> Option<(Vec<u8>, &[u64])> {
        self.make_room(at);
        let key = (datagram.source, datagram.destination, datagram.protocol, fragment.id);
        let bytes = datagram.payload.bytes;
        let partial = self.partials.entry(key).or_default();
        let known = partial.pieces.get(&fragment.offset).map(|piece| piece == bytes);
        if known == Some(true) && (!partial.is_complete() || at.since(partial.first) < ECHO_NS) {
            return None;
        }
        self.cost -= partial.cost;
        if partial.pieces.is_empty() || partial.is_complete() || known.is_some() {
            *partial = Partial { first: at, ..Partial::default() };
            self.order.push_back((key, at.frame));
        }
        partial.add(fragment.offset, bytes);
        partial.frames.push(at.frame);
        self.cost += partial.cost;
        if fragment.is_last {
            partial.len = Some(fragment.offset + bytes.len());
        }
        partial.is_complete().then(|| (partial.join(), partial.frames.as_slice()))
    }

    /// Where the first datagram began that never became whole, and how many did not.
    pub fn incomplete(&self) -> Option<(Stamp, u64)> {
        let waiting = self.partials.values().filter(|partial| !partial.is_complete()).map(|partial| (partial.first, 1));
        waiting.chain(self.abandoned).reduce(|(a, m), (b, n)| (if a.frame < b.frame { a } else { b }, m + n))
    }

    fn make_room(&mut self, now: Stamp) {
        while let Some(&(key, frame)) = self.order.front() {
            if let Some(oldest) = self.partials.get(&key).filter(|partial| partial.first.frame == frame) {
                let expired = now.since(oldest.first) > LIFETIME_NS;
                if !expired && self.cost + self.order.len() * size_of::<Key>() < limits::FRAGMENT_BYTES {
                    return;
                }
                if !oldest.is_complete() {
                    self.abandoned.get_or_insert((oldest.first, 0)).1 += 1;
                    self.limit_reached = self.limit_reached.or((!expired).then_some(now));
                }
                self.cost -= oldest.cost;
                self.partials.remove(&key);
            }
            self.order.pop_front();
        }
    }
}
