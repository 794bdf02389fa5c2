//! The sequence numbers of an account, over all its collectors. They are held without their wrap.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::Range;

use super::runs::Runs;
use crate::capture::Stamp;
use crate::dissect::coverage::Sent;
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
pub(super) struct Failover {
    pub passed: Range<u64>,
    /// How many of them the exporter said that it had dropped.
    pub admitted: u64,
    pub position: u64,
    pub connection: u32,
    pub sent: Sent,
}

#[derive(Debug, Default)]
struct Jumps {
    /// Each jump forward: whether it proves that records were skipped, and its packet.
    known: Runs<(bool, u64, i64)>,
    /// Missing and unseen numbers that are forgotten.
    written_off: (u64, u64),
}

#[derive(Debug, Default)]
pub(super) struct Sequence {
    /// Unlike `seen`, no limit makes it forget.
    pub highest_entered: Option<u64>,
    pub seen: Runs<Seen>,
    /// An unbroken sequence takes no room for them.
    jumps: Option<Box<Jumps>>,
    /// Those whose records still wait on their old connection.
    pub failovers: VecDeque<Failover>,
    /// The connection and frame of the latest record on another connection than the latest.
    pub former: Option<(u32, u64)>,
    pub latest_frame: u64,
}

impl Sequence {
    pub fn runs(&self) -> usize {
        self.seen.len() + self.jumps.as_ref().map_or(0, |jumps| jumps.known.len())
    }

    /// The highest so far.
    pub fn highest(&self) -> Option<u64> {
        self.seen.end().checked_sub(1)
    }

    /// The number of the earliest record at or behind `position`.
    pub fn first_number_from(&self, position: u64) -> Option<u64> {
        // Runs that far behind are later records too.
        self.seen.within(position..u64::MAX).take(64).map(|(run, seen)| run.start.wrapping_sub(seen.offset)).min()
    }

    pub fn jump(&mut self, range: Range<u64>, is_proven: bool, at: Stamp) {
        if range.is_empty() {
            return;
        }
        let jumps = &mut self.jumps.get_or_insert_default().known;
        for part in if is_proven { vec![range] } else { jumps.holes(range) } {
            jumps.set(part, (is_proven, at.frame, at.time_ns));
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
        let jumps = self
            .jumps
            .iter()
            .flat_map(move |jumps| jumps.known.within(range.clone()))
            .filter(move |(_, (is_proven, ..))| *is_proven == (fate == Fate::Missing));
        jumps.flat_map(move |(jump, (_, frame, time_ns))| {
            let listed = move |hole: Range<u64>| RecordRange {
                last: hole.end - 1,
                records: hole.end - hole.start,
                ..RecordRange::single(fate, hole.start, Stamp { frame, time_ns }, Vec::new())
            };
            self.seen.holes(jump).into_iter().map(listed)
        })
    }

    fn written_off(&self, fate: Fate) -> u64 {
        let (missing, unseen) = self.jumps.as_ref().map_or((0, 0), |jumps| jumps.written_off);
        if fate == Fate::Missing { missing } else { unseen }
    }

    /// Adds the missing or the unseen numbers to `ranges`, and returns how many they are.
    pub fn list_holes(&self, fate: Fate, ranges: &mut Vec<RecordRange>) -> u64 {
        self.holes(0..u64::MAX, fate).fold(self.written_off(fate), |sum, hole| {
            let sum = sum.saturating_add(hole.records);
            hole.add_to(ranges);
            sum
        })
    }

    pub fn forget_older_half(&mut self) {
        let middle = self.seen.middle().max(self.jumps.as_ref().map_or(0, |jumps| jumps.known.middle()));
        let floor = middle.min(self.seen.end().saturating_sub(1));
        let sum = |fate| {
            self.holes(0..floor, fate).fold(self.written_off(fate), |sum, hole| sum.saturating_add(hole.records))
        };
        let written_off = (sum(Fate::Missing), sum(Fate::Unseen));
        self.seen.remove(0..floor);
        if let Some(jumps) = &mut self.jumps {
            jumps.written_off = written_off;
            jumps.known.remove(0..floor);
        }
    }
}
