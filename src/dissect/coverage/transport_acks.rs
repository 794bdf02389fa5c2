//! When a transport acknowledged which bytes, in a fixed amount of memory.

/// When the log is full, an ACK is merged into the next one if that makes its time wrong by no more than its age
/// divided by this. If that frees too little, the next divisor is tried, and at last every other ACK is merged.
const AGE_DIVISORS: [Option<i64>; 3] = [Some(8), Some(2), None];

/// All bytes before `end` had arrived at `time_ns`.
#[derive(Clone, Copy, Debug)]
pub(super) struct TransportAck {
    end: u64,
    pub time_ns: i64,
    /// The bytes since the ACK before arrived at this very time, and not only by then.
    pub is_exact: bool,
}

/// The recent ACKs of one direction, and ever fewer of the older ones.
#[derive(Debug, Default)]
pub(super) struct TransportAckLog {
    kept: Vec<TransportAck>,
    /// Many messages can await one answer, so more ACKs are kept.
    pub is_pipelined: bool,
    /// The index of the divisor to begin with, since the finer one freed too little the last time.
    first_divisor: usize,
}

impl TransportAckLog {
    /// When so many are kept, all but the latest quarter are thinned out.
    fn capacity(&self) -> usize {
        if self.is_pipelined { 32 } else { 16 }
    }

    pub fn add(&mut self, end: u64, time_ns: i64, is_exact: bool) {
        if self.kept.last().is_some_and(|last| last.end >= end) {
            return;
        }
        if self.kept.len() >= self.capacity() {
            self.thin();
        }
        self.kept.push(TransportAck { end, time_ns, is_exact });
    }

    /// Moves the latest ACK back to `time_ns`.
    pub fn backdate(&mut self, time_ns: i64) {
        if let Some(last) = self.kept.last_mut() {
            last.time_ns = time_ns;
            last.is_exact = false;
        }
    }

    pub fn keep_latest(&mut self) {
        self.kept.drain(..self.kept.len().saturating_sub(1));
    }

    /// A merged ACK still gives an upper bound, whose error is a share of its age.
    fn thin(&mut self) {
        for (index, divisor) in AGE_DIVISORS.into_iter().enumerate().skip(self.first_divisor) {
            self.merge(divisor);
            if self.kept.len() <= self.capacity() * 3 / 4 {
                // Merging every other ACK has no bound on its error, so it is never the first choice.
                self.first_divisor = if self.kept.len() < self.capacity() / 2 { 0 } else { index.min(1) };
                return;
            }
        }
    }

    fn merge(&mut self, divisor: Option<i64>) {
        let older = self.capacity() * 3 / 4;
        let all = std::mem::replace(&mut self.kept, Vec::with_capacity(older / 3 * 4));
        let (Some(first), Some(latest)) = (all.first(), all.last()) else { return };
        // The time of the first ACK that the current one stands for, and whether it stands for any but itself.
        let mut merged_since_ns = first.time_ns;
        let mut is_merged = false;
        for (index, ack) in all.iter().enumerate() {
            let next_ns = all.get(index + 1).map_or(ack.time_ns, |next| next.time_ns);
            let is_close = |divisor: i64| {
                next_ns.wrapping_sub(merged_since_ns) <= latest.time_ns.wrapping_sub(next_ns).max(0) / divisor
            };
            if index + 1 < older && divisor.map_or(!is_merged, is_close) {
                is_merged = true;
            } else {
                self.kept.push(TransportAck { is_exact: ack.is_exact && !is_merged, ..*ack });
                merged_since_ns = next_ns;
                is_merged = false;
            }
        }
    }

    /// The first ACK that covers the bytes before `end`.
    pub fn find(&self, end: u64) -> Option<TransportAck> {
        self.kept.get(self.kept.partition_point(|ack| ack.end < end)).copied()
    }
}
