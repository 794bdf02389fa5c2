//! Running counters, and their growth from one record of a flow to the next.

use foldhash::HashMap;
use hashbrown::HashTable;
use prefetch_index::prefetch_index;

use crate::dissect::model::Counted;
use crate::limits;

/// Up to so many flows of an exporter need no index.
const FEW: usize = 32;
/// The counters of one flow that are followed.
pub(crate) const COUNTERS: usize = 4;

#[derive(Clone, Copy, Debug)]
struct Flow {
    key: u64,
    values: [u64; COUNTERS],
    read_at: u32,
    is_ended: bool,
}

/// The flows of one exporter.
#[derive(Debug)]
struct Flows {
    /// In the order of their first records. Exporters keep their order, so the next is tried before the index.
    all: Vec<Flow>,
    next: usize,
    index: HashTable<u32>,
    first_read_at: u32,
}

impl Flows {
    #[inline]
    fn find(&mut self, key: u64) -> Option<&mut Flow> {
        let is_at = |place: usize| self.all.get(place).is_some_and(|flow| flow.key == key);
        let place = if is_at(self.next) {
            self.next
        } else if self.all.len() <= FEW {
            self.all.iter().position(|flow| flow.key == key)?
        } else {
            *self.index.find(key, |place| is_at(*place as usize))? as usize
        };
        self.next = place + 1;
        // Other exporters' records come between, by when the next flow has left the cache.
        prefetch_index(&self.all, place + 2);
        self.all.get_mut(place)
    }

    fn add(&mut self, flow: Flow) {
        let Self { all, index, .. } = self;

        // Doubling would leave too much unused.
        if all.len() == all.capacity() {
            all.reserve_exact(all.len() / 8 + 2);
        }
        all.push(flow);
        for (place, flow) in all.iter().enumerate().skip(index.len()).take_while(|_| all.len() > FEW) {
            index.insert_unique(flow.key, place as u32, |place| all.get(*place as usize).map_or(0, |flow| flow.key));
        }
    }
}

/// What a record adds to the usage of its flow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Reading {
    pub growth: [u64; COUNTERS],
    /// A counter fell, and no wrap explains it.
    pub has_fallen: bool,

    /// The limit on flows leaves it uncounted.
    pub is_left_out: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Counters {
    exporters: HashMap<u64, Flows>,
    flows: usize,
}

/// A counter that falls from the upper half of 32 or 64 bits has wrapped.
fn growth(before: u64, now: u64) -> Option<u64> {
    match before {
        _ if now >= before => Some(now - before),
        0x8000_0000..=0xffff_ffff => Some(now + (1 << 32) - before),
        0x8000_0000_0000_0000.. => Some(now.wrapping_sub(before)),
        _ => None,
    }
}

impl Counters {
    /// Takes each distinct record once.
    #[inline]
    pub fn read(&mut self, counted: &Counted, values: [u64; COUNTERS]) -> Reading {
        let Counted { read_at, is_last: is_ended, .. } = *counted;
        if let Some(flow) = self.exporters.get_mut(&counted.exporter).and_then(|flows| flows.find(counted.flow)) {
            let mut reading = Reading::default();
            // A record that comes late was counted with the later one.
            if read_at >= flow.read_at {
                // After a restart, a new flow may look like an old one in all else.
                if counted.created_at.is_some_and(|created_at| created_at > flow.read_at.saturating_add(1)) {
                    flow.values = [0; COUNTERS];
                }
                for ((grown, before), now) in reading.growth.iter_mut().zip(flow.values).zip(values) {
                    reading.has_fallen |= growth(before, now).map(|growth| *grown = growth).is_none();
                }
                *flow = Flow { values, read_at, is_ended, ..*flow };
            }
            return reading;
        }
        if self.flows >= limits::FLOWS
            || self.exporters.len() >= limits::ACCOUNTS && !self.exporters.contains_key(&counted.exporter)
        {
            return Reading { is_left_out: true, ..Reading::default() };
        }
        let none = || Flows { all: Vec::new(), next: 0, index: HashTable::new(), first_read_at: read_at };
        let flows = self.exporters.entry(counted.exporter).or_insert_with(none);
        flows.add(Flow { key: counted.flow, values, read_at, is_ended });
        self.flows += 1;
        // Of an older flow, the growth until its first record is unknown.
        let is_new = counted.created_at.is_some_and(|created_at| created_at > flows.first_read_at);
        Reading { growth: if is_new { values } else { [0; COUNTERS] }, ..Reading::default() }
    }

    /// Counts the flows that have no last record, and none since the time that `since` gives for their exporter.
    pub fn vanished(&self, since: impl Fn(u64) -> Option<u32>) -> u64 {
        let of_exporter = |(key, flows): (&u64, &Flows)| {
            let since = since(*key)?;
            Some(flows.all.iter().filter(|flow| !flow.is_ended && flow.read_at < since).count() as u64)
        };
        self.exporters.iter().filter_map(of_exporter).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growth_survives_wraps_falls_late_records_and_new_flows() {
        let mut counters = Counters::default();
        let mut read = |flow, read_at, created_at, value| {
            let counted = Counted { exporter: 1, flow, read_at, created_at: Some(created_at), is_last: false };
            let reading = counters.read(&counted, [value, 0, 0, 0]);
            (reading.growth[0], reading.has_fallen)
        };
        assert_eq!(read(1, 100, 5, 0xffff_ff00), (0, false));
        assert_eq!(read(1, 300, 5, 0x10), (0x110, false));
        assert_eq!(read(1, 200, 5, 0xffff_fff0), (0, false));
        assert_eq!(read(1, 400, 5, 0x08), (0, true));
        assert_eq!(read(2, 400, 350, 77), (77, false));
        assert_eq!([400, 401].map(|since| counters.vanished(|_| Some(since))), [0, 2]);
    }
}
