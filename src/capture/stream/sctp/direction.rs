//! One direction of an association: which TSNs were seen, and the messages that they make up.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use foldhash::HashMap;

use super::packet::Data;
use crate::capture::Stamp;
use crate::util::bytes::unwrap32;

/// What keeping a chunk costs beyond its bytes.
const OVERHEAD: usize = 128;

/// A message that its receiver can deliver.
#[derive(Debug)]
pub struct Message {
    pub bytes: Vec<u8>,
    /// The snaplen cut off what follows `bytes`.
    pub is_cut: bool,
    /// The TSN behind its last.
    pub end: u64,
    pub at: Stamp,
}

/// A message whose fragments are being collected.
#[derive(Debug, Default)]
struct Partial {
    /// By fragment number, or by TSN.
    fragments: BTreeMap<u64, Vec<u8>>,
    first: Option<u64>,
    last: Option<u64>,
    cut_from: Option<u64>,
    tsns: (u64, u64),
    at: Stamp,
}

impl Partial {
    fn is_whole(&self) -> bool {
        self.first
            .zip(self.last)
            .is_some_and(|(first, last)| last.checked_sub(first) == Some(self.fragments.len() as u64 - 1))
    }

    fn cost(&self) -> usize {
        self.fragments.values().map(|bytes| bytes.len() + OVERHEAD).sum()
    }
}

/// A message's stream, whether it is unordered, and its number.
type MessageKey = (u16, bool, u32);

/// The DATA chunks of one sender, put in order and joined into messages.
#[derive(Debug, Default)]
pub struct Direction {
    /// The TSN before which all were seen or given up; zero until any is known.
    pub next: u64,
    /// The TSN before which the receiver has acknowledged all.
    pub acked: u64,
    pub is_seen: bool,
    pub is_finished: bool,
    pub is_window_closed: bool,
    /// The packet after which the first hole opened, or the latest with new data.
    pub last_in_order: Stamp,
    pub cost: usize,
    beyond_hole: BTreeSet<u64>,
    partials: HashMap<MessageKey, Partial>,
    /// Whole messages that wait for an earlier one of their stream, by their first TSN.
    blocked: BTreeMap<u64, MessageKey>,
    /// The number of each stream's next message, and when its last was complete.
    streams: HashMap<u16, (u32, Stamp)>,
    pub ready: VecDeque<Message>,
}

impl Direction {
    /// The position that a TSN from the wire stands for.
    pub fn position(&mut self, tsn: u32) -> u64 {
        if self.next == 0 {
            self.next = 1 << 32 | u64::from(tsn);
        }
        unwrap32(tsn, self.next)
    }

    pub fn has_hole(&self) -> bool {
        !self.beyond_hole.is_empty() || self.is_seen && self.acked > self.next
    }

    /// Returns whether the chunk is new.
    pub fn add(&mut self, data: Data<&[u8]>, at: Stamp) -> bool {
        let tsn = self.position(data.tsn);
        if tsn < self.next || !self.beyond_hole.insert(tsn) {
            return false;
        }
        if tsn == self.next {
            self.last_in_order = at;
        }
        self.close_ranks();
        // The SSN of an unordered DATA chunk means nothing, but its fragments have consecutive TSNs.
        let is_numbered = !data.is_unordered || data.fragment.is_some();
        let key = (
            data.stream,
            data.is_unordered,
            if is_numbered {
                data.number
            } else if data.is_first && data.is_last {
                data.tsn | 1 << 31
            } else {
                0
            },
        );
        let place = data.fragment.map_or(tsn, u64::from);
        let partial = self.partials.entry(key).or_default();
        partial.tsns =
            if partial.fragments.is_empty() { (tsn, tsn) } else { (partial.tsns.0.min(tsn), partial.tsns.1.max(tsn)) };
        self.cost += data.bytes.len() + OVERHEAD;
        self.cost -=
            partial.fragments.insert(place, data.bytes.to_vec()).map_or(0, |replaced| replaced.len() + OVERHEAD);
        partial.first = data.is_first.then_some(place).or(partial.first);
        partial.last = data.is_last.then_some(place).or(partial.last);
        partial.cut_from = partial.cut_from.into_iter().chain(data.is_cut.then_some(place)).min();
        partial.at = at;
        if partial.is_whole() {
            let is_due = data.is_unordered
                || self
                    .streams
                    .get(&data.stream)
                    .is_some_and(|(number, _)| is_same(*number, data.number, data.fragment.is_some()));
            if is_due { self.deliver(key) } else { _ = self.blocked.insert(partial.tsns.0, key) }
        }
        self.unblock();
        true
    }

    fn close_ranks(&mut self) {
        while self.beyond_hole.first() == Some(&self.next) {
            self.beyond_hole.pop_first();
            self.next += 1;
        }
    }

    /// Where no TSN is missing before a message, nothing of its stream is.
    fn unblock(&mut self) {
        while let Some(first) = self.blocked.first_entry().filter(|first| *first.key() < self.next) {
            let key = first.remove();
            self.deliver(key);
        }
    }

    /// Passes on a whole message, and those of its stream that waited for it.
    fn deliver(&mut self, mut key: MessageKey) {
        while self.partials.get(&key).is_some_and(Partial::is_whole)
            && let Some(partial) = self.partials.remove(&key)
        {
            let (stream, is_unordered, number) = key;
            self.blocked.remove(&partial.tsns.0);
            self.cost -= partial.cost();
            let earlier =
                self.streams.get(&stream).map(|(_, at)| *at).filter(|at| !is_unordered && at.frame > partial.at.frame);
            let at = earlier.unwrap_or(partial.at);
            let kept = partial.fragments.range(..=partial.cut_from.unwrap_or(u64::MAX));
            let bytes = kept.flat_map(|(_, bytes)| bytes).copied().collect();
            self.ready.push_back(Message { bytes, is_cut: partial.cut_from.is_some(), end: partial.tsns.1 + 1, at });
            if is_unordered {
                return;
            }
            key.2 = number.wrapping_add(1);
            self.streams.insert(stream, (key.2, at));
        }
    }

    /// Gives up on the first hole, if it begins before `limit`. Returns whether it did.
    pub fn skip_hole(&mut self, limit: u64) -> bool {
        let end = self.beyond_hole.first().copied().unwrap_or(self.acked).min(limit);
        if end <= self.next || !self.is_seen {
            return false;
        }
        self.next = end;
        // A message that began before the end of the hole and is not whole never will be.
        self.partials.retain(|_, partial| {
            let is_lost =
                !partial.is_whole() && (partial.tsns.0 < end || partial.first.is_none() && partial.tsns.0 == end);
            self.cost -= if is_lost { partial.cost() } else { 0 };
            !is_lost
        });
        self.close_ranks();
        self.unblock();
        true
    }

    /// Returns whether there were any.
    pub fn drop_partials(&mut self) -> bool {
        self.blocked.clear();
        self.partials.clear();
        std::mem::take(&mut self.cost) > 0
    }
}

fn is_same(expected: u32, number: u32, is_wide: bool) -> bool {
    if is_wide { expected == number } else { expected as u16 == number as u16 }
}
