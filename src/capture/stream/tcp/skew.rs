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

/// Of one direction's data against its acknowledgements. Most never have any evidence.
#[derive(Debug, Default)]
pub struct Skew(Option<Box<Evidence>>);

#[derive(Debug, Default)]
struct Evidence {
    /// The position and time of each ACK for data that has not been seen.
    early_acks: VecDeque<(u64, i64)>,
    in_a_row: u8,
    largest_ns: i64,
}

impl Skew {
    /// What must be added to the times of the acknowledging side.
    pub fn offset_ns(&self) -> i64 {
        self.0.as_ref().filter(|evidence| evidence.in_a_row >= PROOFS).map_or(0, |evidence| evidence.largest_ns)
    }

    /// Whether nothing hints at two clocks.
    pub fn is_absent(&self) -> bool {
        self.0.as_ref().is_none_or(|evidence| evidence.in_a_row == 0 && evidence.early_acks.is_empty())
    }

    /// How much longer than usual data should be waited for.
    pub fn suspected_ns(&self) -> i64 {
        self.0.as_ref().map_or(0, |evidence| evidence.largest_ns)
    }

    pub fn acknowledged(&mut self, position: u64, time_ns: i64, is_early: bool) {
        if is_early {
            let early_acks = &mut self.0.get_or_insert_default().early_acks;
            early_acks.extend((early_acks.len() < REMEMBERED).then_some((position, time_ns)));
        } else if let Some(evidence) = self.0.as_mut().filter(|evidence| evidence.in_a_row < PROOFS) {
            evidence.in_a_row = 0;
            evidence.largest_ns = 0;
        }
    }

    /// Data up to `end` was seen for the first time. Returns whether that completes the proof.
    pub fn captured(&mut self, end: u64, time_ns: i64) -> bool {
        let Some(Evidence { early_acks, in_a_row, largest_ns }) = self.0.as_deref_mut() else { return false };
        early_acks.drain(..early_acks.partition_point(|(position, _)| *position < end));
        let lead = early_acks.front().map(|(_, acked_ns)| time_ns.saturating_sub(*acked_ns));
        let Some(lead) = lead.filter(|lead| *lead >= SMALLEST_NS) else { return false };
        *in_a_row = in_a_row.saturating_add(1);
        *largest_ns = lead.max(*largest_ns);
        *in_a_row == PROOFS
    }
}
