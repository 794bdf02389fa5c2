//! The sequence numbers of an account, over all its collectors. They are held without their wrap.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::Range;

use super::runs::Runs;
use crate::capture::Stamp;
use crate::dissect::kit::coverage::Sent;
use crate::dissect::model::{Fate, RecordRange};

/// The far end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Collector {
    pub address: IpAddr,
    /// What tells apart collectors at one address, if it announced any such thing.
    pub label: Option<u64>,
    /// A collector may announce another label each time, so it counts only between connections that overlap.
    pub is_label_weak: bool,
    pub connection: u32,
    pub first_frame: u64,
}

/// What is known of a run of sequence numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Seen {
    /// From a record's number to its sequence number.
    pub offset: u64,
    /// `None` once it has gone to more than one.
    pub collector: Option<Collector>,
    /// The configuration in which it was encoded.
    pub config: u16,
}

/// The record with which delivery turned to another connection, and those that it passed over.
#[derive(Clone, Debug)]
pub(super) struct Turn {
    pub passed: Range<u64>,
    /// How many of them the exporter said that it had dropped.
    pub admitted: u64,
    pub position: u64,
    pub connection: u32,
    pub sent: Sent,
}

#[derive(Debug, Default)]
pub(super) struct Sequence {
    /// Unlike `seen`, no limit makes it forget.
    pub highest_entered: Option<u64>,
    pub seen: Runs<Seen>,
    /// Each jump forward: whether it proves that records were skipped, and its packet.
    jumps: Runs<(bool, u64, i64)>,
    /// Those whose records still wait on their old connection.
    pub turns: VecDeque<Turn>,
    /// The connection and frame of the latest record on another connection than the latest.
    pub former: Option<(u32, u64)>,
    pub latest_frame: u64,
    /// Missing and unseen ones that are forgotten.
    written_off: (u64, u64),
}

impl Sequence {
    #[inline]
    pub fn runs(&self) -> usize {
        self.seen.len() + self.jumps.len()
    }

    /// The highest so far.
    #[inline]
    pub fn highest(&self) -> Option<u64> {
        self.seen.end().checked_sub(1)
    }

    /// The number of the earliest record at or behind `position`.
    pub fn first_number_from(&self, position: u64) -> Option<u64> {
        // Runs that far behind are later records too.
        self.seen.within(position..u64::MAX).take(64).map(|(run, seen)| run.start.wrapping_sub(seen.offset)).min()
    }

    pub fn jump(&mut self, range: Range<u64>, is_proven: bool, at: Stamp) {
        for part in if is_proven { vec![range] } else { self.jumps.holes(range) } {
            self.jumps.set(part, (is_proven, at.frame, at.time_ns));
        }
    }

    /// Whether a record that `first` got goes to another collector now.
    pub fn is_other(&self, first: Option<Collector>, now: Collector) -> bool {
        let Some(first) = first else { return true };
        // A collector that reconnects does so after its last record, and a second one was there before.
        let coexisted =
            self.former.is_some_and(|(connection, frame)| connection == first.connection && frame > now.first_frame);
        first.connection != now.connection
            && (first.address != now.address
                || first
                    .label
                    .zip(now.label)
                    .map_or(coexisted && !now.is_label_weak, |(a, b)| a != b && (coexisted || !now.is_label_weak)))
    }

    fn holes(&self, range: Range<u64>, fate: Fate) -> impl Iterator<Item = RecordRange> {
        let jumps = self.jumps.within(range).filter(move |(_, (is_proven, ..))| *is_proven == (fate == Fate::Missing));
        jumps.flat_map(move |(jump, (_, frame, time_ns))| {
            let listed = move |hole: Range<u64>| RecordRange {
                last: hole.end - 1,
                records: hole.end - hole.start,
                ..RecordRange::single(fate, hole.start, Stamp { frame, time_ns }, Vec::new())
            };
            self.seen.holes(jump).into_iter().map(listed)
        })
    }

    /// Adds the missing or the unseen numbers to `ranges`, and returns how many they are.
    pub fn list_holes(&self, fate: Fate, ranges: &mut Vec<RecordRange>) -> u64 {
        let written_off = if fate == Fate::Missing { self.written_off.0 } else { self.written_off.1 };
        self.holes(0..u64::MAX, fate).fold(written_off, |sum, hole| {
            let sum = sum.saturating_add(hole.records);
            hole.add_to(ranges);
            sum
        })
    }

    pub fn forget_older_half(&mut self) {
        let floor = self.seen.middle().max(self.jumps.middle()).min(self.seen.end().saturating_sub(1));
        let sum =
            |fate, before: u64| self.holes(0..floor, fate).fold(before, |sum, hole| sum.saturating_add(hole.records));
        self.written_off = (sum(Fate::Missing, self.written_off.0), sum(Fate::Unseen, self.written_off.1));
        self.seen.remove(0..floor);
        self.jumps.remove(0..floor);
    }
}
