//! The messages that pass the filter, found a slice at a time, with their latency figures.

use std::collections::VecDeque;
use std::time::Instant;

use super::store::{Change, Store, drop_before};
use crate::filter::{Entry, Filter};
use crate::report::Latency;

/// The chart over time keeps at most so many steps, and doubles their width when it must.
const STEPS: usize = 1024;

#[derive(Default)]
pub struct Latencies {
    pub overall: Latency,
    /// The slowest message of each step of time, as its latency and ID.
    pub steps: Vec<Option<(u64, u64)>>,
    pub step_ns: u64,
    /// By the number of binary digits of the microseconds.
    pub buckets: [u64; 32],
    pub slowest: Option<(u64, u64)>,
}

impl Latencies {
    fn add(&mut self, entry: &Entry<'_>) {
        let Some(latency) = entry.ack.latency_ns() else { return };
        let (sample, elapsed) = (Some((latency, entry.message.id())), entry.elapsed_ns.max(0) as u64);
        self.overall.add(latency);
        self.slowest = self.slowest.max(sample);
        let bucket = (64 - (latency / 1000).leading_zeros() as usize).min(self.buckets.len() - 1);
        if let Some(count) = self.buckets.get_mut(bucket) {
            *count += 1;
        }
        self.step_ns = self.step_ns.max(1000);
        while elapsed / self.step_ns >= STEPS as u64 {
            self.steps = self.steps.chunks(2).map(|pair| pair.iter().copied().max().flatten()).collect();
            self.step_ns *= 2;
        }
        let step = (elapsed / self.step_ns) as usize;
        self.steps.resize(self.steps.len().max(step + 1), None);
        if let Some(slowest) = self.steps.get_mut(step) {
            *slowest = (*slowest).max(sample);
        }
    }
}

#[derive(Default)]
pub struct Selection {
    pub filter: Filter,
    pub messages: VecDeque<u64>,
    /// Those of them that begin a transaction.
    pub requests: VecDeque<u64>,
    /// Those of them that carry records.
    pub carriers: VecDeque<u64>,
    pub latencies: Latencies,
    /// Messages from this ID on have not been looked at.
    pub scanned: u64,
}

impl Selection {
    pub fn new(filter: Filter) -> Self {
        Self { filter, ..Self::default() }
    }

    pub fn contains(&self, id: u64) -> bool {
        self.messages.binary_search(&id).is_ok()
    }

    fn lists(&mut self, entry: &Entry<'_>) -> impl Iterator<Item = &mut VecDeque<u64>> {
        let head = entry.message.head;
        [(true, &mut self.messages), (head.awaits_response, &mut self.requests), (head.records > 0, &mut self.carriers)]
            .into_iter()
            .filter_map(|(is_in, list)| is_in.then_some(list))
    }

    /// Looks at new messages until `deadline`. Returns whether any are left.
    pub fn scan(&mut self, store: &Store, deadline: Instant) -> bool {
        self.scanned = self.scanned.max(store.kept.start);
        while self.scanned < store.kept.end {
            if let Some(entry) = store.entry(self.scanned).filter(|entry| self.filter.matches(entry)) {
                self.lists(&entry).for_each(|list| list.push_back(entry.message.id()));
                self.latencies.add(&entry);
            }
            self.scanned += 1;
            if self.scanned.is_multiple_of(64) && Instant::now() >= deadline {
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
            let Some(entry) = store.entry(id).filter(|_| id < self.scanned) else { continue };
            let (was_in, is_in) = (self.contains(id), self.filter.matches(&entry));
            if is_in && (*change == Change::Settled(id) || !was_in && !changes.contains(&Change::Settled(id))) {
                self.latencies.add(&entry);
            }
            for list in self.lists(&entry).filter(|_| was_in != is_in) {
                match list.binary_search(&id) {
                    Ok(index) => _ = list.remove(index),
                    Err(index) => list.insert(index, id),
                }
            }
        }
    }
}
