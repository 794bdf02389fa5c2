//! When a transport acknowledged which bytes, in a fixed amount of memory.

use std::cell::Cell;

/// A receipt is merged into the next while the error stays below its age, halved so many times. At last, every other
/// one is.
const SPACINGS: [Option<u32>; 3] = [Some(3), Some(1), None];

#[derive(Clone, Copy, Debug)]
pub(super) struct TransportAck {
    /// The position before which all bytes had arrived, shifted to leave the lowest bit for exactness.
    packed: u64,
    pub time_ns: i64,
}

impl TransportAck {
    fn end(self) -> u64 {
        self.packed >> 1
    }

    /// The bytes since the receipt before it arrived at this time, and not only by then.
    pub fn is_exact(self) -> bool {
        self.packed & 1 == 1
    }
}

#[derive(Debug, Default)]
pub(super) struct TransportAckLog {
    kept: Vec<TransportAck>,
    /// Many messages can await one ACK, so more receipts are kept.
    pub is_pipelined: bool,
    /// How many spacings were too fine the last time.
    too_fine: u8,
}

impl TransportAckLog {
    /// When so many are kept, all but the latest quarter are thinned out.
    fn most(&self) -> usize {
        if self.is_pipelined { 32 } else { 16 }
    }
    pub fn add(&mut self, end: u64, time_ns: i64, is_exact: bool) {
        if self.kept.last().is_some_and(|last| last.end() >= end) {
            return;
        }
        if self.kept.len() >= self.most() {
            self.thin();
        }
        self.kept.push(TransportAck { packed: end << 1 | u64::from(is_exact), time_ns });
    }

    /// Moves the latest back to `time_ns`.
    pub fn backdate(&mut self, time_ns: i64) {
        if let Some(last) = self.kept.last_mut() {
            *last = TransportAck { packed: last.packed & !1, time_ns };
        }
    }
    pub fn keep_latest(&mut self) {
        if let [first, .., last] = self.kept.as_mut_slice() {
            *first = *last;
            self.kept.truncate(1);
        }
    }

    /// What remains is an upper bound, whose error is a share of its age.
    fn thin(&mut self) {
        for (too_fine, spacing) in (0u8..).zip(SPACINGS).skip(self.too_fine.into()) {
            self.merge(spacing);
            if self.kept.len() <= self.most() * 3 / 4 {
                // Merging every other one has no bound on its error, so it is never the first choice.
                self.too_fine = if self.kept.len() < self.most() / 2 { 0 } else { too_fine.min(1) };
                return;
            }
        }
    }
    fn merge(&mut self, spacing: Option<u32>) {
        let older_len = self.most() * 3 / 4;
        let transport_acks = Cell::from_mut(self.kept.as_mut_slice()).as_slice_of_cells();
        let (Some(older), Some(last)) = (transport_acks.get(..older_len), transport_acks.last()) else { return };
        let now_ns = last.get().time_ns;
        let mut places = older.iter();
        let mut from_ns = older.first().map_or(0, |first| first.get().time_ns);
        let mut exactness = 1;
        for (ack, next) in older.iter().map(Cell::get).zip(older.iter().skip(1)) {
            let next_ns = next.get().time_ns;
            if spacing.map_or(exactness == 1, |halvings| {
                next_ns.wrapping_sub(from_ns) <= now_ns.wrapping_sub(next_ns).max(0) >> halvings
            }) {
                exactness = 0;
            } else if let Some(place) = places.next() {
                place.set(TransportAck { packed: ack.packed & (!1 | exactness), ..ack });
                from_ns = next_ns;
                exactness = 1;
            }
        }
        let freed = older.len() - places.len()..older.len() - 1;
        if let Some(first_recent) = self.kept.get_mut(freed.end) {
            first_recent.packed &= !1 | exactness;
        }
        self.kept.drain(freed);
    }

    /// The first that covers the bytes before `end`.
    pub fn find(&self, end: u64) -> Option<TransportAck> {
        match self.kept.as_slice() {
            [.., before, last] if before.end() < end => Some(*last).filter(|last| last.end() >= end),
            all => all.get(all.partition_point(|ack| ack.end() < end)).copied(),
        }
    }
}
