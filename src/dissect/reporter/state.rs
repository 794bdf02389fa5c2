//! What the reporters of all connections share.

use foldhash::HashMap;

use super::aliases::Aliases;
use crate::capture::{NoteKind, Stamp};

use crate::dissect::audit::Auditor;
use crate::dissect::coverage::CaptureContinuity;
use crate::dissect::delivery::Delivery;
use crate::dissect::incidents::Symptoms;
use crate::dissect::model::{Announcement, Event, Note};
use crate::dissect::reporter::Sink;
use crate::dissect::templates::{Definitions, Interner};
use crate::limits;

/// The notes of one kind.
#[derive(Default)]
struct Notes {
    reported: u64,
    reported_until_ns: i64,
    folded: u64,
    last_folded: Stamp,
}

/// What is counted across connections.
#[derive(Default)]
pub(crate) struct ReporterState {
    pub(super) messages: u64,
    notes: HashMap<NoteKind, Notes>,
    pub continuity: CaptureContinuity,
    pub delivery: Delivery,
    pub definitions: Definitions,
    pub interner: Interner,
    pub aliases: Aliases,
    pub symptoms: Symptoms,
    /// `None` if the caller shows no anomalies.
    pub audit: Option<Box<Auditor>>,
    /// As in the options.
    pub skips_counters: bool,
    pub omits_messages: bool,
    pub skips_fast_paths: bool,
    /// Collected only on request.
    pub announcements: Option<std::collections::BTreeSet<Announcement>>,
}

impl ReporterState {
    pub fn note(
        &mut self,
        kind: NoteKind,
        connection: Option<u32>,
        at: Stamp,
        describe: impl FnOnce() -> (String, Option<String>),
        sink: &mut Sink<'_>,
    ) {
        const MINUTE_NS: i64 = 60_000_000_000;
        let notes = self.notes.entry(kind).or_default();
        let is_due = at.time_ns.saturating_sub(notes.reported_until_ns) >= MINUTE_NS
            && notes.reported < 100 * limits::NOTES_PER_KIND;
        if notes.reported >= limits::NOTES_PER_KIND && !is_due {
            notes.folded += 1;
            notes.last_folded = at;
        } else {
            notes.reported += 1;
            notes.reported_until_ns = notes.reported_until_ns.max(at.time_ns);
            let (text, detail) = describe();
            sink(Event::Note(&Note { kind: kind.name(), connection, at, text, detail }));
        }
    }

    /// Counts the notes that were too many to report singly.
    pub fn report_folded(&self, sink: &mut Sink<'_>) {
        let mut folded: Vec<_> = self.notes.iter().filter(|(_, notes)| notes.folded > 0).collect();
        folded.sort_by_key(|(kind, _)| **kind);
        for (kind, notes) in folded {
            let text = format!("{} more notes of this kind, the last at this frame", notes.folded);
            sink(Event::Note(&Note { kind: kind.name(), connection: None, at: notes.last_folded, text, detail: None }));
        }
    }
}
