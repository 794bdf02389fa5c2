//! Runs the analysis and packs its events for the viewer.

use std::time::{Duration, Instant};

use super::chunk::Chunk;
use super::spool::Spool;
use crate::capture::{Feed, Origin};
use crate::dissect::{Acknowledgement, Analyzer, Connection, Event, Note, Options, Rule, Transaction, Violation};
use crate::report::{Consumer, Readable, Summary};

/// Small enough that the viewer takes one in well under a frame.
const BATCH_ITEMS: usize = 4096;
const BATCH_BYTES: usize = 1 << 20;
const LEDGER_PERIOD: Duration = Duration::from_millis(250);

pub enum Update {
    Opened(Connection),
    Closed(Connection),
    Settled(Acknowledgement),
    Transaction(Transaction),
    Violation(Violation),
    Withdrawn(&'static Rule, u64),
    Note(Note),
}

#[derive(Default)]
pub struct Batch {
    pub chunk: Chunk,
    pub updates: Vec<Update>,
    pub begin_ns: Option<i64>,
    /// The ledger and the packets so far, now and then.
    pub summary: Option<Summary>,
    pub is_last: bool,
}

struct Loader<F> {
    batch: Batch,
    spool: Option<Spool>,
    /// Returns whether the viewer is still there.
    send: F,
    is_wanted: bool,
    outlives_viewer: bool,
    is_ledger_stale: bool,
    ledger_due: Instant,
    packets: u64,
}

impl<F: FnMut(Batch) -> bool> Loader<F> {
    fn flush(&mut self) {
        if !(self.batch.chunk.len() == 0 && self.batch.updates.is_empty() && self.batch.summary.is_none()) {
            let mut batch = std::mem::take(&mut self.batch);
            batch.chunk.seal(self.spool.as_mut());
            self.is_wanted &= (self.send)(batch);
        }
    }
}

impl<F: FnMut(Batch) -> bool> Consumer for Loader<F> {
    fn begin(&mut self, time_ns: i64) {
        self.batch.begin_ns = Some(time_ns);
    }

    fn event(&mut self, event: Event<'_>) {
        self.is_ledger_stale = true;
        if self.batch.chunk.len() + self.batch.updates.len() >= BATCH_ITEMS
            || self.batch.chunk.page_bytes >= BATCH_BYTES
        {
            self.flush();
        }
        let chunk = &mut self.batch.chunk;
        self.batch.updates.push(match event {
            Event::Message(message) => return chunk.push(&message),
            Event::Acknowledgement(acknowledgement) if chunk.settle(acknowledgement) => return,
            Event::Acknowledgement(acknowledgement) => Update::Settled(acknowledgement),
            Event::Opened(connection) => Update::Opened(connection.clone()),
            Event::Closed(connection) => Update::Closed(connection.clone()),
            Event::Transaction(transaction) => Update::Transaction(transaction.clone()),
            Event::Violation(violation) => Update::Violation(violation.clone()),
            Event::Withdrawn { rule, message } => Update::Withdrawn(rule, message),
            Event::Note(note) => Update::Note(note.clone()),
        });
    }

    fn idle(&mut self) {
        self.flush();
    }

    fn tick(&mut self, feed: &dyn Feed, analyzer: &Analyzer) -> bool {
        let now = Instant::now();
        if (self.is_ledger_stale || self.packets != feed.packets()) && now >= self.ledger_due {
            let origins: Vec<Origin> = feed.origins().to_vec();
            self.batch.summary =
                Some(Summary { ledger: analyzer.ledger(), packets: feed.packets(), origins, ..Summary::default() });
            // A ledger of many accounts must not take the time from loading.
            (self.is_ledger_stale, self.packets, self.ledger_due) =
                (false, feed.packets(), now + LEDGER_PERIOD.max(20 * now.elapsed()));
        }
        self.flush();
        self.is_wanted || self.outlives_viewer
    }
}

pub fn load(
    source: Readable,
    options: &Options,
    disk_capacity: u64,
    bystander: Option<&mut dyn Consumer>,
    send: impl FnMut(Batch) -> bool,
) {
    let mut loader = Loader {
        batch: Batch::default(),
        spool: Spool::new(disk_capacity),
        send,
        is_wanted: true,
        outlives_viewer: bystander.is_some(),
        is_ledger_stale: true,
        ledger_due: Instant::now(),
        packets: 0,
    };
    let summary = match bystander {
        Some(bystander) => source.drive(options.clone(), &mut (&mut loader, bystander)),
        None => source.drive(options.clone(), &mut loader),
    };
    let summary = summary.unwrap_or_default();
    (loader.batch.summary, loader.batch.is_last) = (Some(summary), true);
    loader.flush();
}
