//! The sequence numbers of a series, over all its collectors. They are held without their wrap.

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
    /// The position of each record less its number.
    pub offset: u64,
    /// The collector that got the records; `None` once they have gone to more than one.
    pub collector: Option<Collector>,
    /// The configuration in which the records were encoded; `None` if the snaplen cut their content.
    pub config: Option<u16>,
}

impl Seen {
    /// The number of the record at a position of this run.
    pub fn number_at(self, position: u64) -> u64 {
        position.wrapping_sub(self.offset)
    }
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

/// A jump forward in the sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Jump {
    /// The exporter provably skipped the records, which are then missing. Otherwise they are only unseen.
    is_proven: bool,
    at: Stamp,
}

/// The positions that were jumped over. A record may still come for any of them.
#[derive(Debug, Default)]
struct Jumps {
    known: Runs<Jump>,
    /// The counts of the positions that a limit has made the sequence forget.
    forgotten_missing: u64,
    forgotten_unseen: u64,
}

/// The last record on a connection that the series has left.
#[derive(Clone, Copy, Debug)]
pub(super) struct FormerConnection {
    pub connection: u32,
    pub last_frame: u64,
}

/// The positions of a series.
#[derive(Debug, Default)]
pub(super) struct Sequence {
    /// The highest position so far. Unlike `seen`, it is kept at any limit.
    pub highest_entered: Option<u64>,
    /// The positions at which a record was seen.
    pub seen: Runs<Seen>,
    /// An unbroken sequence has none.
    jumps: Option<Box<Jumps>>,
    /// The failovers whose passed-over records may still be acknowledged on their old connection.
    pub failovers: VecDeque<Failover>,
    /// The connection that the series used before its present one.
    pub former: Option<FormerConnection>,
    /// The packet of the latest record.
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

    /// The collector that got the highest position, unless several did.
    pub fn latest_collector(&self) -> Option<Collector> {
        self.seen.get(self.highest()?)?.collector
    }

    /// The number of the earliest record at or behind `position`.
    pub fn first_number_from(&self, position: u64) -> Option<u64> {
        // Only the nearest runs are looked at, since those far behind hold later records.
        self.seen.within(position..u64::MAX).take(64).map(|(run, seen)| seen.number_at(run.start)).min()
    }

    pub fn jump(&mut self, range: Range<u64>, is_proven: bool, at: Stamp) {
        if range.is_empty() {
            return;
        }
        let jumps = &mut self.jumps.get_or_insert_default().known;
        for part in if is_proven { vec![range] } else { jumps.holes(range) } {
            jumps.set(part, Jump { is_proven, at });
        }
    }

    /// Whether a record that `first` got goes to another collector now.
    pub fn is_other(&self, first: Option<Collector>, now: Collector) -> bool {
        let Some(first) = first else { return true };
        // A collector that reconnects does so after its last record, and a second one was there before.
        let coexisted = self
            .former
            .is_some_and(|former| former.connection == first.connection && former.last_frame > now.first_frame);
        let is_other_at_same_address = match first.label.zip(now.label) {
            Some((first_label, label)) => first_label != label && (coexisted || !now.is_label_weak),
            None => coexisted && !now.is_label_weak,
        };
        first.connection != now.connection && (first.address != now.address || is_other_at_same_address)
    }

    fn holes(&self, range: Range<u64>, fate: Fate) -> impl Iterator<Item = RecordRange> {
        let jumps = self
            .jumps
            .iter()
            .flat_map(move |jumps| jumps.known.within(range.clone()))
            .filter(move |(_, jump)| jump.is_proven == (fate == Fate::Missing));
        jumps.flat_map(move |(positions, jump)| {
            let listed = move |hole: Range<u64>| RecordRange {
                last: hole.end - 1,
                records: hole.end - hole.start,
                ..RecordRange::single(fate, hole.start, jump.at, Vec::new())
            };
            self.seen.holes(positions).into_iter().map(listed)
        })
    }

    fn written_off(&self, fate: Fate) -> u64 {
        self.jumps
            .as_ref()
            .map_or(0, |jumps| if fate == Fate::Missing { jumps.forgotten_missing } else { jumps.forgotten_unseen })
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
        let missing = sum(Fate::Missing);
        let unseen = sum(Fate::Unseen);
        self.seen.remove(0..floor);
        if let Some(jumps) = &mut self.jumps {
            jumps.forgotten_missing = missing;
            jumps.forgotten_unseen = unseen;
            jumps.known.remove(0..floor);
        }
    }
}
