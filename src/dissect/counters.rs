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

/// The bit of a flow's key that says that its last record has come. A hash table uses the bits at both ends.
const ENDED: u64 = 1 << 32;

/// By flow, the upper halves of the last two counters. It stays empty while they have 32 bits, as in every DOCSIS schema.
type Overflows = HashMap<u64, [u32; 2]>;

/// A fleet has hundreds of thousands, so it has no padding.
#[derive(Clone, Copy, Debug)]
#[repr(Rust, packed(4))]
struct Flow {
    marked_key: u64,
    long: [u64; 2],
    short: [u32; 2],
    read_at: u32,
}

impl Flow {
    fn new(counted: &Counted, [first, second, third, fourth]: [u64; COUNTERS], overflows: &mut Overflows) -> Self {
        if (third | fourth) >> 32 > 0 || !overflows.is_empty() {
            overflows.insert(counted.flow & !ENDED, [(third >> 32) as u32, (fourth >> 32) as u32]);
        }
        let marked_key = counted.flow & !ENDED | if counted.is_last { ENDED } else { 0 };
        Self { marked_key, long: [first, second], short: [third as u32, fourth as u32], read_at: counted.read_at }
    }
    fn key(&self) -> u64 {
        self.marked_key & !ENDED
    }

    fn is_ended(&self) -> bool {
        self.marked_key & ENDED != 0
    }
    fn values(&self, overflows: &Overflows) -> [u64; COUNTERS] {
        let Self { long: [first, second], short: [third, fourth], .. } = *self;
        let [above_third, above_fourth] = overflows.get(&self.key()).copied().unwrap_or_default();
        let join = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        [first, second, join(above_third, third), join(above_fourth, fourth)]
    }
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
    fn find(&mut self, key: u64) -> Option<&mut Flow> {
        let is_at = |place: usize| self.all.get(place).is_some_and(|flow| flow.key() == key);
        let place = if is_at(self.next) {
            self.next
        } else if self.all.len() <= FEW {
            self.all.iter().position(|flow| flow.key() == key)?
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
            index.insert_unique(flow.key(), place as u32, |place| all.get(*place as usize).map_or(0, Flow::key));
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

/// The latest reading of each flow.
#[derive(Debug, Default)]
pub(crate) struct Counters {
    exporters: HashMap<u64, Flows>,
    flows: usize,
    overflows: Overflows,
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
    pub fn read(&mut self, counted: &Counted, values: [u64; COUNTERS]) -> Reading {
        let read_at = counted.read_at;
        if let Some(flow) =
            self.exporters.get_mut(&counted.exporter).and_then(|flows| flows.find(counted.flow & !ENDED))
        {
            let mut reading = Reading::default();
            // A record that comes late was counted with the later one.
            if read_at >= flow.read_at {
                // After a restart, a new flow may look like an old one in all else.
                let is_new = counted.created_at.is_some_and(|created_at| created_at > flow.read_at.saturating_add(1));
                let earlier = if is_new { [0; COUNTERS] } else { flow.values(&self.overflows) };
                for ((grown, before), now) in reading.growth.iter_mut().zip(earlier).zip(values) {
                    reading.has_fallen |= growth(before, now).map(|growth| *grown = growth).is_none();
                }
                *flow = Flow::new(counted, values, &mut self.overflows);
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
        flows.add(Flow::new(counted, values, &mut self.overflows));
        self.flows += 1;
        // Of an older flow, the growth until its first record is unknown.
        let is_new = counted.created_at.is_some_and(|created_at| created_at > flows.first_read_at);
        Reading { growth: if is_new { values } else { [0; COUNTERS] }, ..Reading::default() }
    }

    /// Counts the flows that have no last record, and none since the time that `since` gives for their exporter.
    pub fn vanished(&self, since: impl Fn(u64) -> Option<u32>) -> u64 {
        let of_exporter = |(key, flows): (&u64, &Flows)| {
            let since = since(*key)?;
            Some(flows.all.iter().filter(|flow| !flow.is_ended() && flow.read_at < since).count() as u64)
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

    #[test]
    fn every_counter_may_have_64_bits() {
        let mut counters = Counters::default();
        let mut read = |read_at, value| {
            let counted = Counted { exporter: 1, flow: 10, read_at, created_at: None, is_last: false };
            counters.read(&counted, [value, value + 1, value + 2, value + 3]).growth
        };
        let growth = [(1, 7), (2, 7 + (1 << 40)), (3, 9 + (1 << 40))].map(|(read_at, value)| read(read_at, value));
        assert_eq!(growth, [[0; 4], [1 << 40; 4], [2; 4]]);
    }
}
