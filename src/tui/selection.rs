//! The messages that pass the filter, found a slice at a time, with their figures.

use std::collections::VecDeque;
use std::time::Instant;

use foldhash::HashSet;

use super::heat::Figures;
use super::store::{Change, Store, drop_before};
use crate::dissect::RecordFate;
use crate::filter::{Entry, Filter};

/// A filter, and what has been found to pass it so far.
#[derive(Default)]
pub struct Selection {
    pub filter: Filter,
    pub messages: VecDeque<u64>,
    /// Those of them that begin a transaction.
    pub requests: VecDeque<u64>,
    /// The messages with a record that passes on its own.
    pub carriers: VecDeque<u64>,
    pub connections: HashSet<u32>,
    pub figures: Figures,
    /// Messages from this ID on have not been looked at.
    pub scanned: u64,
    tells_records_apart: bool,
}

impl Selection {
    pub fn new(filter: Filter) -> Self {
        Self { tells_records_apart: filter.tells_records_apart(), filter, ..Self::default() }
    }

    pub fn contains(&self, id: u64) -> bool {
        self.messages.binary_search(&id).is_ok()
    }

    /// The indices of a carrier's records that pass.
    pub fn records(&self, entry: &Entry<'_>, store: &Store) -> Vec<usize> {
        let all = 0..usize::from(entry.message.info.records);
        if !self.tells_records_apart {
            return all.collect();
        }
        let records = store.records(&entry.message);
        all.filter(|index| records.get(*index).is_some_and(|record| self.filter.matches_record(entry, *index, record)))
            .collect()
    }

    /// Whether the message passes, and how many of its records do, and are lost.
    fn judge(&self, entry: &Entry<'_>, store: &Store) -> (bool, u64, u64) {
        let is_in = self.filter.matches(entry);
        let info = entry.message.info;
        if info.records == 0 || self.filter.is_empty() || !is_in && !self.tells_records_apart {
            return (is_in, if is_in { info.records.into() } else { 0 }, 0);
        }
        let is_lost = |index: &&usize| {
            Some(self.filter.context.fates.status(info, **index))
                .is_some_and(|status| status.fate == RecordFate::Lost && !status.is_repeat)
        };
        let records = self.records(entry, store);
        (is_in, records.len() as u64, records.iter().filter(is_lost).count() as u64)
    }

    fn lists(&mut self, entry: &Entry<'_>, is_in: bool, records: u64) -> [(bool, &mut VecDeque<u64>); 3] {
        [
            (is_in, &mut self.messages),
            (is_in && entry.message.info.awaits_response, &mut self.requests),
            (records > 0, &mut self.carriers),
        ]
    }

    fn count(&mut self, entry: &Entry<'_>, records: u64, lost: u64) {
        if !self.filter.is_empty() {
            self.connections.insert(entry.connection.id);
        }
        if let Some(exporter) = self.figures.exporter(entry) {
            exporter.records += records;
            exporter.lost += lost;
        }
        self.figures.add_latency(entry);
    }

    /// Looks at new messages until `deadline`. Returns whether any are left.
    pub fn scan(&mut self, store: &Store, deadline: Instant) -> bool {
        self.scanned = self.scanned.max(store.kept.start);
        while self.scanned < store.kept.end {
            let entry = store.entry(self.scanned);
            if let Some(entry) = &entry {
                let (is_in, records, lost) = self.judge(entry, store);
                self.lists(entry, is_in, records)
                    .into_iter()
                    .filter(|(belongs, _)| *belongs)
                    .for_each(|(_, list)| list.push_back(entry.message.id()));
                if is_in || records > 0 {
                    self.count(entry, records, lost);
                }
            }
            self.scanned += 1;
            if (self.scanned.is_multiple_of(64) || entry.is_some_and(|entry| entry.message.info.records > 50))
                && Instant::now() >= deadline
            {
                break;
            }
        }
        self.scanned < store.kept.end
    }

    /// An ACK, a response or a violation can change whether a message passes.
    pub fn revisit(&mut self, store: &Store, changes: &[Change]) {
        for list in [&mut self.messages, &mut self.requests, &mut self.carriers] {
            drop_before(list, store.kept.start);
        }
        for change in changes {
            let (Change::Settled(id) | Change::Judged(id)) = *change;
            let Some(entry) = (id < self.scanned).then(|| store.entry(id)).flatten() else { continue };
            let was_in = self.contains(id);
            let (is_in, records, lost) = self.judge(&entry, store);
            if is_in && !was_in {
                self.count(&entry, records, lost);
            } else if is_in && *change == Change::Settled(id) {
                self.figures.add_latency(&entry);
            }
            for (belongs, list) in self.lists(&entry, is_in, records) {
                match (belongs, list.binary_search(&id)) {
                    (false, Ok(index)) => _ = list.remove(index),
                    (true, Err(index)) => list.insert(index, id),
                    _ => {}
                }
            }
        }
    }
}
