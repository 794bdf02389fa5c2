//! Follows the live flows of one exporter as their records arrive, to tell of those that misbehave or vanish.

use indexmap::IndexMap;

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
    flows: IndexMap<u64, Watched, foldhash::fast::RandomState>,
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
        self.flows.retain(|_, watched| {
            let is_kept =
                now_ms.saturating_sub(watched.latest.seen_ms) < if watched.has_ended { ENDED_MS } else { SILENT_MS };
            if !is_kept && !watched.has_ended {
                self.silent += 1;
                self.last_silent = Some(watched.name);
            }
            is_kept
        });
    }

    /// Takes each distinct record once. A new flow is followed only if the caller `has_room`.
    pub fn observe(&mut self, reading: &Reading, name: FlowName, has_room: bool) -> Observation {
        if reading.clocks.seen_ms.saturating_sub(self.swept_ms) > HOUR_MS {
            self.sweep(reading.clocks.seen_ms);
        }
        self.widths.learn(reading);
        if !has_room && !self.flows.contains_key(&reading.flow) {
            return Observation::NoRoom;
        }
        let watched = self.flows.entry(reading.flow).or_insert_with(|| Watched {
            flow: Flow::default(),
            latest: reading.clocks,
            has_ended: false,
            name,
        });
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
        let mut vanished = self.flows.values().filter(|watched| !watched.has_ended).filter(is_older);
        (
            self.silent + vanished.clone().count() as u64,
            vanished.next().map(|watched| watched.name).or(self.last_silent),
        )
    }
}
