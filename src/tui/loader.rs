//! Runs the analysis and packs its events for the viewer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::chunk::Chunk;
use crate::analysis::{Consumer, InputSource, PassState, Summary};
use crate::dissect::{Event, Options, OwnedEvent};
use crate::util::spill::SpillFile;

/// Small enough that the viewer takes one in well under a frame.
const BATCH_ITEMS: usize = 4096;
const BATCH_BYTES: usize = 1 << 20;
const LEDGER_PERIOD: Duration = Duration::from_millis(250);

/// What the loader sends to the viewer at a time.
#[derive(Default)]
pub struct Batch {
    pub chunk: Chunk,
    pub updates: Vec<OwnedEvent>,
    pub begin_ns: Option<i64>,
    /// The ledger and the packets so far, now and then.
    pub summary: Option<Summary>,
    /// Why the analysis or the spill file has failed.
    pub failure: Option<String>,
    pub is_last: bool,
}

struct Loader<Sender> {
    batch: Batch,
    spill: Arc<SpillFile>,
    /// Beyond this size of the spill file, messages stay in memory.
    disk_capacity: u64,
    /// Returns whether the viewer is still there.
    send: Sender,
    is_wanted: bool,
    outlives_viewer: bool,
    is_ledger_stale: bool,
    ledger_due: Instant,
    packets: u64,
}

impl<Sender: FnMut(Batch) -> bool> Loader<Sender> {
    fn flush(&mut self) {
        if self.batch.chunk.len() == 0
            && self.batch.updates.is_empty()
            && self.batch.summary.is_none()
            && !self.batch.is_last
        {
            return;
        }
        let mut batch = std::mem::take(&mut self.batch);
        if self.spill.len() < self.disk_capacity
            && let Err(error) = batch.chunk.messages.spill(&self.spill)
        {
            self.disk_capacity = 0;
            batch.failure.get_or_insert_with(|| format!("messages are kept in memory: {error}"));
        }
        batch.chunk.seal();
        self.is_wanted &= (self.send)(batch);
    }
}

impl<Sender: FnMut(Batch) -> bool> Consumer for Loader<Sender> {
    fn begin(&mut self, time_ns: i64) {
        self.batch.begin_ns = Some(time_ns);
    }

    fn event(&mut self, event: Event<'_>) {
        self.is_ledger_stale = true;
        if self.batch.chunk.len() + self.batch.updates.len() >= BATCH_ITEMS
            || self.batch.chunk.messages.size() >= BATCH_BYTES
        {
            self.flush();
        }
        match event {
            Event::Message(message) => self.batch.chunk.push(&message),
            Event::Acknowledgement(acknowledgement) if self.batch.chunk.settle(acknowledgement) => {}
            other => self.batch.updates.extend(OwnedEvent::new(other)),
        }
    }

    fn idle(&mut self) {
        self.flush();
    }

    fn tick(&mut self, state: &PassState<'_>) -> bool {
        let now = Instant::now();
        if (self.is_ledger_stale || self.packets != state.packets) && now >= self.ledger_due {
            self.batch.summary = Some(state.summary());
            self.is_ledger_stale = false;
            self.packets = state.packets;
            // A ledger of many accounts must not take the time from loading.
            self.ledger_due = now + LEDGER_PERIOD.max(20 * now.elapsed());
        }
        self.flush();
        self.is_wanted || self.outlives_viewer
    }
}

/// Analyses `source` to its end. `companion` sees every event, even after the viewer has gone.
pub fn load(
    source: InputSource,
    options: &Options,
    disk_capacity: u64,
    companion: Option<&mut dyn Consumer>,
    send: impl FnMut(Batch) -> bool,
) {
    let mut loader = Loader {
        batch: Batch::default(),
        spill: Arc::default(),
        disk_capacity,
        send,
        is_wanted: true,
        outlives_viewer: companion.is_some(),
        is_ledger_stale: true,
        ledger_due: Instant::now(),
        packets: 0,
    };
    match source.run(options.clone(), None, &mut (&mut loader, companion.unwrap_or(&mut ()))) {
        Ok(summary) => loader.batch.summary = Some(summary),
        Err(error) => loader.batch.failure = Some(format!("the analysis is incomplete: {error}")),
    }
    loader.batch.is_last = true;
    loader.flush();
}
