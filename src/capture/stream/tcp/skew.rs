//! Measures how far apart the clocks are, when each direction comes from another capture point.
//!
//! Data cannot be acknowledged before it is sent. If it keeps appearing so, the acknowledging
//! side's clock is behind by at least that much.

use std::collections::VecDeque;

/// Less than this is a mirror port that swaps two packets.
const SMALLEST_NS: i64 = 2_000_000;
/// Once may be a lost packet and its needless retransmission.
const PROOFS: u8 = 2;
const REMEMBERED: usize = 256;

/// Of one direction's data against its acknowledgements.
#[derive(Debug, Default)]
pub struct Skew {
    /// The position and time of each ACK for data that has not been seen.
    early_acks: VecDeque<(u64, i64)>,
    in_a_row: u8,
    largest_ns: i64,
}

impl Skew {
    /// What must be added to the times of the acknowledging side.
    #[inline]
    pub fn offset_ns(&self) -> i64 {
        if self.in_a_row >= PROOFS { self.largest_ns } else { 0 }
    }

    /// Whether nothing hints at two clocks.
    pub fn is_absent(&self) -> bool {
        self.in_a_row == 0 && self.early_acks.is_empty()
    }

    /// How much longer than usual data should be waited for.
    pub fn suspected_ns(&self) -> i64 {
        self.largest_ns
    }

    #[inline]
    pub fn acknowledged(&mut self, position: u64, time_ns: i64, is_early: bool) {
        if is_early && self.early_acks.len() < REMEMBERED {
            self.early_acks.push_back((position, time_ns));
        } else if !is_early && self.in_a_row < PROOFS {
            (self.in_a_row, self.largest_ns) = (0, 0);
        }
    }

    /// Data up to `end` was seen for the first time. Returns whether that completes the proof.
    #[inline]
    pub fn captured(&mut self, end: u64, time_ns: i64) -> bool {
        if self.early_acks.is_empty() {
            return false;
        }
        self.early_acks.drain(..self.early_acks.partition_point(|(position, _)| *position < end));
        let lead = self.early_acks.front().map(|(_, acked_ns)| time_ns.saturating_sub(*acked_ns));
        let Some(lead) = lead.filter(|lead| *lead >= SMALLEST_NS) else { return false };
        (self.in_a_row, self.largest_ns) = (self.in_a_row.saturating_add(1), self.largest_ns.max(lead));
        self.in_a_row == PROOFS
    }
}
