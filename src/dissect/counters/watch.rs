//! Follows the live flows of one exporter as their records arrive, to tell of those that misbehave or vanish.

use std::hash::BuildHasher;

use hashbrown::HashTable;

use super::clocks::Elapsed;
use super::flow::{Basis, Flow, Widths};
use crate::dissect::audit::FlowName;
use crate::dissect::model::{Clocks, Reading};

const HOUR_MS: i64 = 3_600_000;
/// An ended flow is kept so long, since an earlier reading of it may still come in another session.
const ENDED_MS: i64 = HOUR_MS;
/// A flow that has been silent for three of the longest intervals has vanished.
const SILENT_MS: i64 = 3 * 24 * HOUR_MS;

#[derive(Debug)]
struct Watched {
    /// The [`Reading::flow`] of its readings.
    key: u64,
    flow: Flow,
    latest: Clocks,
    has_ended: bool,
    name: FlowName,
}

/// What a reading has shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Observation {
    Nothing,
    Doubtful,
    NoRoom,
}

/// The live flows of one exporter.
#[derive(Debug, Default)]
pub(crate) struct FlowWatch {
    flows: Vec<Watched>,
    /// The place of each flow in `flows`. An `IndexMap` would take 13 more bytes for each, which is a tenth of the
    /// memory of `check` on millions of flows.
    places: HashTable<u32>,
    hasher: foldhash::fast::RandomState,
    widths: Widths,
    /// When the flows were last searched for those that can be freed.
    swept_ms: i64,
    /// The flows that were freed for their silence.
    silent: u64,
    last_silent: Option<FlowName>,
}

impl FlowWatch {
    pub fn len(&self) -> usize {
        self.flows.len()
    }

    fn sweep(&mut self, now_ms: i64) {
        self.swept_ms = now_ms;
        self.flows.retain(|watched| {
            let is_kept =
                now_ms.saturating_sub(watched.latest.seen_ms) < if watched.has_ended { ENDED_MS } else { SILENT_MS };
            if !is_kept && !watched.has_ended {
                self.silent += 1;
                self.last_silent = Some(watched.name);
            }
            is_kept
        });
        self.places.clear();
        (0..self.flows.len()).for_each(|place| self.enter(place));
    }

    fn enter(&mut self, place: usize) {
        let hash = |place: &u32| self.flows.get(*place as usize).map_or(0, |flow| self.hasher.hash_one(flow.key));
        self.places.insert_unique(hash(&(place as u32)), place as u32, hash);
    }

    fn place(&self, key: u64) -> Option<usize> {
        let has_key = |place: &u32| self.flows.get(*place as usize).is_some_and(|flow| flow.key == key);
        self.places.find(self.hasher.hash_one(key), has_key).map(|place| *place as usize)
    }

    fn add(&mut self, reading: &Reading, name: FlowName) -> usize {
        let place = self.flows.len();
        self.flows.push(Watched {
            key: reading.flow,
            flow: Flow::default(),
            latest: reading.clocks,
            has_ended: false,
            name,
        });
        self.enter(place);
        place
    }

    /// Takes each distinct record once. A new flow is followed only if the caller `has_room`.
    pub fn observe(&mut self, reading: &Reading, name: FlowName, has_room: bool) -> Observation {
        if reading.clocks.seen_ms.saturating_sub(self.swept_ms) > HOUR_MS {
            self.sweep(reading.clocks.seen_ms);
        }
        self.widths.learn(reading);
        let place = self.place(reading.flow).or_else(|| has_room.then(|| self.add(reading, name)));
        let Some(watched) = place.and_then(|place| self.flows.get_mut(place)) else {
            return Observation::NoRoom;
        };
        let elapsed_ms = match reading.clocks.since(watched.latest) {
            Elapsed::Milliseconds(..0) => return Observation::Nothing,
            Elapsed::Milliseconds(elapsed_ms) => elapsed_ms,
            Elapsed::Restart => {
                watched.flow = Flow::default();
                0
            }
        };
        watched.latest = reading.clocks;
        watched.has_ended = reading.is_last;
        match watched.flow.advance(reading, elapsed_ms, self.widths) {
            (_, Basis::Doubtful) => Observation::Doubtful,
            _ => Observation::Nothing,
        }
    }

    /// Counts the flows that have no last record, and no reading since `since`. Also names one of them.
    pub fn vanished(&self, since: Clocks) -> (u64, Option<FlowName>) {
        let is_older = |watched: &&Watched| !matches!(since.since(watched.latest), Elapsed::Milliseconds(..=0));
        let mut vanished = self.flows.iter().filter(|watched| !watched.has_ended).filter(is_older);
        (
            self.silent + vanished.clone().count() as u64,
            vanished.next().map(|watched| watched.name).or(self.last_silent),
        )
    }
}

#[test]
fn a_flow_is_still_followed_after_earlier_ones_were_freed() {
    let mut watch = FlowWatch::default();
    let mut observe = |flow, hours, octets, is_last| {
        let clocks = Clocks { uptime: None, wall_ms: None, seen_ms: hours * HOUR_MS };
        let values = [(crate::dissect::model::Counter::OCTETS, octets)].into_iter().collect();
        watch.observe(&Reading { flow, clocks, age_ms: None, is_last, values }, FlowName::new(flow, 0), true)
    };
    for flow in 0..100 {
        assert_eq!(observe(flow, 0, 1000 + flow, flow % 2 == 0), Observation::Nothing);
    }
    for flow in (1..100).step_by(2) {
        assert_eq!(observe(flow, 2, 999 + flow, false), Observation::Doubtful);
    }
    assert_eq!(watch.len(), 50);
}
