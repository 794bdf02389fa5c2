//! Running counters, and their growth from one record of a flow to the next.

use foldhash::HashMap;

use crate::dissect::model::Counted;
use crate::limits;

/// The counters of one flow that are followed.
pub(crate) const COUNTERS: usize = 4;

#[derive(Clone, Copy, Debug)]
struct Flow {
    values: [u64; COUNTERS],
    read_at: u32,
    exporter: u16,
    is_ended: bool,
}

/// What a record adds to the usage of its flow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Reading {
    pub growth: [u64; COUNTERS],
    /// A counter fell, and no wrap explains it.
    pub has_fallen: bool,
    /// It is the first record of an older flow, whose growth until then is unknown.
    pub is_baseline: bool,
    /// The limit on flows leaves it uncounted.
    pub is_left_out: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Counters {
    flows: HashMap<u64, Flow>,
    /// Per exporter: a number for it, and its first reading.
    exporters: HashMap<u64, (u16, u32)>,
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
        if let Some(flow) = self.flows.get_mut(&counted.flow) {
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
        if self.flows.len() >= limits::FLOWS {
            return Reading { is_left_out: true, ..Reading::default() };
        }
        let number = self.exporters.len() as u16;
        let (exporter, since) = *self.exporters.entry(counted.exporter).or_insert((number, read_at));
        self.flows.insert(counted.flow, Flow { values, read_at, exporter, is_ended });
        let is_new = counted.created_at.is_some_and(|created_at| created_at > since);
        Reading { growth: if is_new { values } else { [0; COUNTERS] }, is_baseline: !is_new, ..Reading::default() }
    }

    /// Counts the flows that have no last record, and none since the time that `since` gives for their exporter.
    pub fn vanished(&self, since: impl Fn(u64) -> Option<u32>) -> u64 {
        let since: HashMap<_, _> =
            self.exporters.iter().filter_map(|(key, (number, _))| Some((*number, since(*key)?))).collect();
        let is_gone =
            |flow: &&Flow| !flow.is_ended && since.get(&flow.exporter).is_some_and(|since| flow.read_at < *since);
        self.flows.values().filter(is_gone).count() as u64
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
