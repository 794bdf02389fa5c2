//! What is known of an input as a whole.

use std::collections::{BTreeMap, BTreeSet};

use super::caveats::{Caveat, CaveatKind};
use crate::capture::{NoteKind, Origin};
use crate::dissect::{Announcement, Anomaly, Event, Incident, Ledger, Rule};

/// The ledger, the incidents and the violations of a whole input, with what they leave out.
/// A filter changes none of the counts here.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    pub(crate) ledger: Ledger,
    pub(crate) packets: u64,
    /// The time of the first packet.
    pub(crate) begin_ns: Option<i64>,
    pub(crate) origins: Vec<Origin>,
    pub(crate) announcements: BTreeSet<Announcement>,
    pub(crate) definitions: crate::dissect::Definitions,
    /// Each broken rule with its count, by the rule's name.
    violations: BTreeMap<&'static str, (&'static Rule, u64)>,
    /// The gravest comes first.
    caveats: Vec<Caveat>,
}

impl Summary {
    /// What became of all records.
    #[must_use]
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// What went wrong, worst first.
    #[must_use]
    pub fn incidents(&self) -> &[Incident] {
        &self.ledger.incidents
    }

    /// The usage that is probably wrong. [`Analysis::records`](super::Analysis::records) and
    /// [`Analysis::totals`](super::Analysis::totals) look for it only if their filter asks.
    #[must_use]
    pub fn anomalies(&self) -> &[Anomaly] {
        &self.ledger.fates.anomalies
    }

    /// Each rule that was broken, with how often.
    pub fn violations(&self) -> impl Iterator<Item = (&'static Rule, u64)> {
        self.violations.values().copied().filter(|(_, count)| *count > 0)
    }

    /// What the results leave out. Show these beside any total or verdict.
    #[must_use]
    pub fn caveats(&self) -> &[Caveat] {
        &self.caveats
    }

    /// Whether any record was lost or skipped.
    #[must_use]
    pub fn has_loss(&self) -> bool {
        self.ledger.totals.unacknowledged > 0 || self.ledger.totals.missing > 0
    }

    /// Whether the fate of any record is unknown, or there may be records that were not counted.
    #[must_use]
    pub fn has_unknown(&self) -> bool {
        self.ledger.totals.unknown > 0 || self.caveats.iter().any(|caveat| caveat.kind.may_hide_records())
    }

    pub(crate) fn caveat(&self, kind: CaveatKind) -> Option<&Caveat> {
        self.caveats.iter().find(|caveat| caveat.kind == kind)
    }

    /// Whether the input is a report that may lack some of its capture's messages and violations.
    pub(crate) fn lists_only_a_part(&self) -> bool {
        self.caveat(CaveatKind::CutReport).or(self.caveat(CaveatKind::PartialReport)).is_some()
    }

    pub(crate) fn add_caveats(&mut self, caveats: impl IntoIterator<Item = Caveat>) {
        for caveat in caveats {
            if !self.caveats.contains(&caveat) {
                self.caveats.push(caveat);
            }
        }
        self.caveats.sort_by_key(|caveat| caveat.kind);
        if self.caveat(CaveatKind::CountLimit).or(self.caveat(CaveatKind::CutReport)).is_some() {
            self.ledger.accounts.iter_mut().for_each(|account| account.may_lack_records = true);
        }
    }

    /// Corrects the count of undecoded records, which a pass with more definitions has found.
    pub(crate) fn set_undecoded(&mut self, records: u64) {
        self.ledger.undecoded = records;
        self.caveats.retain(|caveat| caveat.kind != CaveatKind::Undecoded);
        self.add_caveats(Caveat::undecoded(records));
    }
}

/// Counts the events of one pass that go into its [`Summary`].
#[derive(Default)]
pub(super) struct EventCounts {
    violations: BTreeMap<&'static str, (&'static Rule, u64)>,
    /// The caveat from the first note of each kind.
    caveats: BTreeMap<Option<NoteKind>, Option<Caveat>>,
}

impl EventCounts {
    pub fn add(&mut self, event: Event<'_>) {
        match event {
            Event::Violation(violation) => {
                self.violations.entry(violation.rule.name).or_insert((violation.rule, 0)).1 += 1;
            }
            Event::Withdrawn { rule, .. } => {
                self.violations.entry(rule.name).and_modify(|(_, count)| *count = count.saturating_sub(1));
            }
            Event::Note(note) => _ = self.caveats.entry(note.known_kind()).or_insert_with(|| Caveat::of_note(note)),
            _ => {}
        }
    }

    pub fn summary(&self, ledger: Ledger) -> Summary {
        let of_ledger = Caveat::of_ledger(&ledger);
        let mut summary = Summary { ledger, violations: self.violations.clone(), ..Summary::default() };
        summary.add_caveats(self.caveats.values().flatten().cloned().chain(of_ledger));
        if summary.ledger.is_partial && summary.caveat(CaveatKind::UnreadInput).is_none() {
            summary.add_caveats([Caveat::new(CaveatKind::UnreadInput, "part of the capture could not be decoded")]);
        }
        summary
    }
}
