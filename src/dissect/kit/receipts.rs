//! When a transport acknowledged which bytes, in a fixed amount of memory.

use std::cell::Cell;

/// When so many are kept, the older ones are thinned out.
const KEPT: usize = 32;

/// By how much a receipt's age must exceed the error of merging it, from the finest. Zero merges every other one.
const SPACINGS: [i64; 3] = [8, 2, 0];

#[derive(Clone, Copy, Debug)]
pub(super) struct Receipt {
    /// The position before which all bytes had arrived, shifted to leave the lowest bit for exactness.
    packed: u64,
    pub time_ns: i64,
}

impl Receipt {
    #[inline]
    fn end(self) -> u64 {
        self.packed >> 1
    }

    /// The bytes since the receipt before it arrived at this time, and not only by then.
    #[inline]
    pub fn is_exact(self) -> bool {
        self.packed & 1 == 1
    }
}

#[derive(Debug, Default)]
pub(super) struct Receipts {
    kept: Vec<Receipt>,
    /// How many spacings were too fine the last time.
    too_fine: u8,
}

impl Receipts {
    #[inline(always)]
    pub fn add(&mut self, end: u64, time_ns: i64, is_exact: bool) {
        if self.kept.last().is_some_and(|last| last.end() >= end) {
            return;
        }
        if self.kept.len() >= KEPT {
            self.thin();
        }
        self.kept.push(Receipt { packed: end << 1 | u64::from(is_exact), time_ns });
    }

    /// Moves the latest back to `time_ns`.
    #[inline]
    pub fn backdate(&mut self, time_ns: i64) {
        if let Some(last) = self.kept.last_mut() {
            *last = Receipt { packed: last.packed & !1, time_ns };
        }
    }

    /// What remains is an upper bound, whose error is a share of its age.
    #[inline(never)]
    fn thin(&mut self) {
        for (too_fine, spacing) in (0u8..).zip(SPACINGS).skip(self.too_fine.into()) {
            self.merge(spacing);
            if self.kept.len() <= KEPT * 3 / 4 {
                // Merging every other one has no bound on its error, so it is never the first choice.
                self.too_fine = if self.kept.len() < KEPT / 2 { 0 } else { too_fine.min(1) };
                return;
            }
        }
    }

    fn merge(&mut self, spacing: i64) {
        let receipts = Cell::from_mut(self.kept.as_mut_slice()).as_slice_of_cells();
        let now_ns = receipts.last().map_or(0, |last| last.get().time_ns);
        let (mut len, mut merged_from) = (0, None);
        for (index, receipt) in receipts.iter().map(Cell::get).enumerate() {
            let from = merged_from.unwrap_or(receipt.time_ns);
            let is_close = |next: &Cell<Receipt>| match next.get().time_ns {
                _ if spacing == 0 => index % 2 == 0,
                next => next.wrapping_sub(from).saturating_mul(spacing) <= now_ns.wrapping_sub(next).max(0),
            };
            if index + 1 < KEPT * 3 / 4 && receipts.get(index + 1).is_some_and(is_close) {
                merged_from = Some(from);
            } else if let Some(place) = receipts.get(len) {
                place.set(Receipt { packed: receipt.packed & !u64::from(merged_from.take().is_some()), ..receipt });
                len += 1;
            }
        }
        self.kept.truncate(len);
    }

    /// The first that covers the bytes before `end`.
    #[inline]
    pub fn find(&self, end: u64) -> Option<Receipt> {
        match self.kept.as_slice() {
            [.., before, last] if before.end() < end => Some(*last).filter(|last| last.end() >= end),
            all => all.get(all.partition_point(|receipt| receipt.end() < end)).copied(),
        }
    }
}
