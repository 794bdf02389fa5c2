//! When a transport acknowledged which bytes, in a fixed amount of memory.

/// When so many are kept, the older ones are thinned out.
const KEPT: usize = 32;

#[derive(Clone, Copy, Debug)]
pub(super) struct Receipt {
    /// All bytes before this had arrived.
    end: u64,
    pub time_ns: i64,
    /// The bytes since the receipt before it arrived at this time, and not only by then.
    pub is_exact: bool,
}

#[derive(Debug, Default)]
pub(super) struct Receipts(Vec<Receipt>);

impl Receipts {
    #[inline]
    pub fn add(&mut self, end: u64, time_ns: i64, is_exact: bool) {
        if self.0.last().is_some_and(|last| last.end >= end) {
            return;
        }
        if self.0.len() >= KEPT {
            self.thin();
        }
        self.0.push(Receipt { end, time_ns, is_exact });
    }

    /// Moves the latest back to `time_ns`.
    pub fn backdate(&mut self, time_ns: i64) {
        if let Some(last) = self.0.last_mut() {
            (last.time_ns, last.is_exact) = (time_ns, false);
        }
    }

    /// What remains is an upper bound, whose error is a share of its age.
    fn thin(&mut self) {
        let now_ns = self.0.last().map_or(0, |last| last.time_ns);
        for spacing in [8, 2, 0] {
            let times: [i64; KEPT] =
                std::array::from_fn(|index| self.0.get(index).map_or(now_ns, |receipt| receipt.time_ns));
            let (mut index, mut dropped_from) = (0, None);
            self.0.retain_mut(|receipt| {
                index += 1;
                let (from, next) =
                    (dropped_from.unwrap_or(receipt.time_ns), times.get(index).copied().unwrap_or(now_ns));
                let is_close = next.saturating_sub(from).saturating_mul(spacing) <= now_ns.saturating_sub(next).max(0);
                let goes = index < KEPT * 3 / 4 && is_close && (spacing > 0 || index % 2 == 1);
                receipt.is_exact &= dropped_from.is_none();
                dropped_from = goes.then_some(from);
                !goes
            });
            if self.0.len() <= KEPT * 3 / 4 {
                return;
            }
        }
    }

    /// The first that covers the bytes before `end`.
    #[inline]
    pub fn find(&self, end: u64) -> Option<Receipt> {
        match self.0.as_slice() {
            [.., before, last] if before.end < end => Some(*last).filter(|last| last.end >= end),
            all => all.get(all.partition_point(|receipt| receipt.end < end)).copied(),
        }
    }
}
