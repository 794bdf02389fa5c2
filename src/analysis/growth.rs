//! What each reading of running counters adds to its flow's usage.
//!
//! All readings are sorted by their flow, on disk if they are many. Each flow's readings are then put in the order in
//! which they were taken, and stepped through. The results are sorted back into the order of the records.

use std::io;
use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::records::UniqueRecord;
use crate::dissect::{Basis, CaptureClock, Elapsed, Flow, Reading, RecordFate, Widths};
use crate::util::external_sort::{ExternalSort, Sorted};

const HELD_READINGS: usize = 200_000;
/// A shorter interval is no silence, however often the flow is read otherwise.
const LEAST_SILENCE_MS: i64 = 3_600_000;

/// What a record with running counters adds to the usage.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Growth {
    amounts: SmallVec<[u64; 4]>,
    /// How the growth is known.
    pub basis: Basis,
    /// The length of the period that it covers, which ends at the record's time.
    pub period_ms: u64,
    /// The period is much longer than is usual for the flow.
    pub follows_silence: bool,
    /// The record was lost, but the collector can work out this growth from a later one.
    pub is_made_up: bool,
}

impl Growth {
    /// The growth of each field whose aggregation is [`Aggregation::Growth`](crate::dissect::Aggregation::Growth), in the
    /// order of the fields.
    #[must_use]
    pub fn amounts(&self) -> &[u64] {
        &self.amounts
    }
}

#[derive(Serialize, Deserialize)]
struct Entry {
    /// The record's place among those with a reading.
    ordinal: u64,
    is_lost: bool,
    reading: Reading,
}

/// What all readings of one device show.
#[derive(Default)]
struct Device {
    clock: CaptureClock,
    widths: Widths,
}

/// Takes the readings of a whole input.
pub(super) struct ReadingCollector {
    /// By the index of the device, and the flow.
    entries: ExternalSort<(u32, u64), Entry>,
    count: u64,
    devices: Vec<Device>,
    by_label: HashMap<Arc<str>, u32>,
    by_account: HashMap<u32, u32>,
}

/// The readings of one flow between two restarts of its device, each with its time after the first to arrive.
type Life<'a> = Vec<(i64, &'a Entry)>;

fn lives(entries: &[Entry]) -> Vec<Life<'_>> {
    let mut lives: Vec<Life<'_>> = Vec::new();
    for entry in entries {
        let after_latest = |&(time_ms, latest): &(i64, &Entry)| match entry.reading.clocks.since(latest.reading.clocks)
        {
            Elapsed::Milliseconds(elapsed_ms) => Some(time_ms.saturating_add(elapsed_ms)),
            Elapsed::Restart => None,
        };
        match lives.last_mut().and_then(|life| Some((life.last().and_then(after_latest)?, life))) {
            Some((time_ms, life)) => life.push((time_ms, entry)),
            None => lives.push(vec![(0, entry)]),
        }
    }
    for life in &mut lives {
        life.sort_by_key(|(time_ms, _)| *time_ms);
    }
    lives
}

/// The interval that is too long for a flow: twice its median one.
fn silence_ms(life: &Life<'_>) -> i64 {
    let mut intervals: Vec<_> =
        life.iter().zip(life.iter().skip(1)).map(|(before, after)| after.0.saturating_sub(before.0)).collect();
    intervals.sort_unstable();
    let usual = intervals.get(intervals.len().saturating_sub(1) / 2).filter(|_| intervals.len() > 1);
    usual.map_or(0, |usual| usual.saturating_mul(2)).max(LEAST_SILENCE_MS)
}

impl Device {
    /// Passes on the growth of each reading. `follows_restart` says that the flow had an earlier life.
    fn follow(
        &self,
        life: &Life<'_>,
        follows_restart: bool,
        begin_ms: i64,
        results: &mut ExternalSort<u64, Growth>,
    ) -> io::Result<()> {
        let Some(&(first_ms, Entry { reading: first, .. })) = life.first() else { return Ok(()) };
        let is_born_in_view = |age_ms: &i64| self.clock.taken_ms(first.clocks).saturating_sub(*age_ms) >= begin_ms;
        let age_ms = if follows_restart {
            first.age_ms.or(first.clocks.uptime_ms())
        } else {
            first.age_ms.filter(is_born_in_view)
        };
        let mut flow = if age_ms.is_some() { Flow::from_zero(first) } else { Flow::default() };
        let mut previous_ms = first_ms.saturating_sub(age_ms.unwrap_or(0));
        let last_billed = life.iter().rposition(|(_, entry)| !entry.is_lost);
        let silence_ms = silence_ms(life);
        for (index, &(time_ms, entry)) in life.iter().enumerate() {
            let period_ms = time_ms.saturating_sub(std::mem::replace(&mut previous_ms, time_ms));
            let (amounts, basis) = flow.advance(&entry.reading, period_ms, self.widths);
            let basis = if follows_restart && index == 0 { basis.max(Basis::Reset) } else { basis };
            results.push(
                entry.ordinal,
                Growth {
                    amounts,
                    basis,
                    period_ms: period_ms as u64,
                    follows_silence: period_ms > silence_ms,
                    is_made_up: entry.is_lost && Some(index) < last_billed,
                },
            )?;
        }
        Ok(())
    }
}

impl ReadingCollector {
    pub fn new() -> Self {
        Self {
            entries: ExternalSort::new(HELD_READINGS),
            count: 0,
            devices: Vec::new(),
            by_label: HashMap::default(),
            by_account: HashMap::default(),
        }
    }

    pub fn add(&mut self, unique: &UniqueRecord<'_>) -> io::Result<()> {
        let Some(reading) = unique.record().reading.clone() else { return Ok(()) };
        let index = *self.by_account.entry(unique.message().info.account).or_insert_with(|| {
            let label = unique
                .owner
                .and_then(|owner| owner.device.clone())
                .unwrap_or_else(|| unique.address().to_string().into());
            let next = self.by_label.len() as u32;
            *self.by_label.entry(label).or_insert(next)
        });
        self.devices.resize_with(self.by_label.len(), Device::default);
        if let Some(device) = self.devices.get_mut(index as usize) {
            device.clock.learn(reading.clocks);
            device.widths.learn(&reading);
        }
        self.count += 1;
        self.entries.push(
            (index, reading.flow),
            Entry { ordinal: self.count, is_lost: unique.fate() == RecordFate::Lost, reading },
        )
    }

    /// The growth of each record that was added, in their order. `begin_ns` is the time of the first packet.
    pub fn finish(self, begin_ns: i64) -> io::Result<Sorted<u64, Growth>> {
        let mut results = ExternalSort::new(HELD_READINGS);
        for group in self.entries.finish()?.groups()? {
            let ((device, _), entries) = group?;
            let Some(device) = self.devices.get(device as usize) else { continue };
            for (index, life) in lives(&entries).iter().enumerate() {
                device.follow(life, index > 0, begin_ns / 1_000_000, &mut results)?;
            }
        }
        results.finish()
    }
}
