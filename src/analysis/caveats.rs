//! What a result leaves out.

use std::fmt;

use crate::capture::Consequence;
use crate::dissect::{Ledger, Note, SecretKind, Sentence, sentence};
use crate::filter::Filter;
use crate::util::text::count;

/// Why a result may be incomplete.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum CaveatKind {
    /// The input is a report that was cut short or damaged.
    CutReport,
    /// A limit was reached, which may have left records uncounted or their fates unknown.
    CountLimit,
    /// A part of the input was damaged, encrypted or not understood.
    UnreadInput,
    /// The capture has holes, or began late.
    Gap,
    /// Records are counted, but their values are not known or have no known meaning.
    Undecoded,
    /// The exporter skipped records, which were never sent and so have no values.
    Skipped,
    /// Running counters fell or leapt without a cause, so the usage of some stretches is left out.
    Doubtful,
    /// Growth over a long silence is put in the hour in which the silence ended.
    Silence,
    /// A limit was reached, which has left something unchecked or unlisted.
    Limit,
    /// The input is a report that lists only a part of its capture.
    PartialReport,
    /// The input is a report whose values are pseudonyms.
    Redacted,
    /// The input is a report from a release that did not have all of today's results.
    OldReport,
    /// A filter has chosen what is listed or added up.
    Filter,
    /// A field that was asked for is in no record, or no field is known to be usage.
    UnknownField,
}

const NAMES: &[(CaveatKind, &str)] = &[
    (CaveatKind::CutReport, "cut-report"),
    (CaveatKind::CountLimit, "count-limit"),
    (CaveatKind::UnreadInput, "unread-input"),
    (CaveatKind::Gap, "gap"),
    (CaveatKind::Undecoded, "undecoded"),
    (CaveatKind::Skipped, "skipped"),
    (CaveatKind::Doubtful, "doubtful"),
    (CaveatKind::Silence, "silence"),
    (CaveatKind::Limit, "limit"),
    (CaveatKind::PartialReport, "partial-report"),
    (CaveatKind::Redacted, "redacted"),
    (CaveatKind::OldReport, "old-report"),
    (CaveatKind::Filter, "filter"),
    (CaveatKind::UnknownField, "unknown-field"),
];

impl CaveatKind {
    /// The name that reports and metrics give it, such as `gap`.
    #[must_use]
    pub fn name(self) -> &'static str {
        NAMES.iter().find(|(kind, _)| *kind == self).map_or("", |(_, name)| name)
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        NAMES.iter().map(|(kind, _)| *kind)
    }

    /// The other kinds concern reports and filters.
    pub(crate) fn can_arise_live(self) -> bool {
        matches!(self, Self::CountLimit | Self::UnreadInput | Self::Gap | Self::Undecoded | Self::Skipped | Self::Limit)
    }

    /// Whether there may be records that the ledger has not counted at all.
    #[must_use]
    pub fn may_hide_records(self) -> bool {
        matches!(self, Self::CutReport | Self::CountLimit | Self::UnreadInput | Self::Gap)
    }
}

/// Something that a result leaves out. It displays as a sentence.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Caveat {
    /// Why the result may be incomplete.
    pub kind: CaveatKind,
    /// How many records are concerned, if that is known.
    pub records: Option<u64>,
    pub(crate) text: Sentence,
}

impl fmt::Display for Caveat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

impl Caveat {
    /// `text` must hold no secret.
    pub(crate) fn new(kind: CaveatKind, text: impl Into<String>) -> Self {
        Self { kind, records: None, text: Sentence::public(text.into()) }
    }

    pub(crate) fn about(self, records: u64) -> Self {
        Self { records: Some(records), ..self }
    }

    pub(crate) fn filter(kind: CaveatKind, what: &'static str, source: &str) -> Self {
        Self { kind, records: None, text: sentence![what, " `", Sentence::secret(SecretKind::Filter, source), "`"] }
    }

    pub(crate) fn undecoded(records: u64) -> Option<Self> {
        let text = format!(
            "{} could not be decoded, for lack of a fitting template or registration; such usage is unchecked and in \
             no total",
            count(records, "record")
        );
        (records > 0).then(|| Self::new(CaveatKind::Undecoded, text).about(records))
    }

    /// `text` may quote what the user typed.
    pub(crate) fn unknown_field(text: &str) -> Self {
        Self { kind: CaveatKind::UnknownField, records: None, text: Sentence::secret(SecretKind::Filter, text) }
    }

    fn gap() -> Self {
        Self::new(CaveatKind::Gap, "the capture has gaps or began late, so it may have missed records and violations")
    }

    /// The caveats of a filter that has been applied to a whole input.
    pub(crate) fn of_filter(filter: &Filter) -> impl Iterator<Item = Self> {
        let what = "the lists and their totals hold only what passes the filter";
        let applied = (!filter.is_empty()).then(|| Self::filter(CaveatKind::Filter, what, filter.source()));
        applied.into_iter().chain(filter.unknown_field().map(|text| Self::unknown_field(&text)))
    }

    /// The caveat that a note calls for, if any.
    pub(crate) fn of_note(note: &Note) -> Option<Self> {
        let kind = match note.consequence() {
            Consequence::Gap => return Some(Self::gap()),
            Consequence::UnreadInput => CaveatKind::UnreadInput,
            Consequence::Limit => CaveatKind::Limit,
            Consequence::CountLimit => CaveatKind::CountLimit,
            _ => return None,
        };
        Some(Self::new(kind, crate::util::text::escape(&note.text)))
    }

    /// The caveats that the ledger's own counts call for.
    pub(crate) fn of_ledger(ledger: &Ledger) -> Vec<Self> {
        let mut caveats = Vec::new();
        let unseen = ledger.accounts.iter().fold(0, |sum: u64, account| sum.saturating_add(account.unseen));
        if unseen > 0 {
            let text = format!("the capture lacks {} of the sequence", count(unseen, "record"));
            caveats.push(Self::new(CaveatKind::Gap, text).about(unseen));
        } else if ledger.accounts.iter().any(|account| !account.complete) && !ledger.is_partial {
            caveats.push(Self::gap());
        }
        caveats.extend(Self::undecoded(ledger.undecoded));
        if let skipped @ 1.. = ledger.totals.missing {
            let text = format!("{} that the exporter never sent can be in no row or total", count(skipped, "record"));
            caveats.push(Self::new(CaveatKind::Skipped, text).about(skipped));
        }
        caveats
    }
}
