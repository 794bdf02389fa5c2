//! Says what each pair, and each record or row without a partner, means.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::matching::{Item, Judge, Matcher, NO_COLUMN, StoredRow};
use super::shown;
use super::wire::{HELD_ITEMS, Wire, WireField, WireRecord, widen};
use crate::dissect::Aggregation;
use crate::util::external_sort::ExternalSort;

/// The places that are given for one record.
const PLACES: usize = 10;

/// How the files depart from the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Absent,
    Doubled,
    Differs,
    Stored,
    Extra,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Absent => "absent",
            Self::Doubled => "doubled",
            Self::Differs => "differs",
            Self::Stored => "stored",
            Self::Extra => "extra",
        }
    }

    pub fn meaning(self) -> &'static str {
        match self {
            Self::Absent => "acknowledged, but not in the files",
            Self::Doubled => "in the files more than once",
            Self::Differs => "in the files with another value",
            Self::Stored => "never acknowledged, yet in the files, and not to be booked again",
            Self::Extra => "in the files, but not on the wire",
        }
    }
}

/// The record that a discrepancy is about.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RecordName {
    pub id: String,
    pub exporter: String,
    pub frame: u64,
    pub time_ns: i64,
}

/// A value that the files have otherwise than the wire.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Difference {
    pub field: String,
    pub wire: Option<String>,
    pub stored: String,
}

/// One record on which the files and the wire disagree.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Discrepancy {
    pub outcome: Outcome,
    /// `None` for a row that is not on the wire.
    pub record: Option<RecordName>,
    /// How many rows hold the record, and the first of them as `file:line`.
    pub copies: u64,
    pub places: Vec<String>,
    pub differences: Vec<Difference>,
    /// What is missing from the files or too much in them, by field.
    pub usage: Vec<(String, i128)>,
}

/// How many records have one outcome, and their usage.
#[derive(Debug, Default)]
pub(crate) struct OutcomeTotal {
    pub records: u64,
    pub usage: indexmap::IndexMap<String, i128>,
}

/// What is no discrepancy.
#[derive(Debug, Default)]
pub(crate) struct Counts {
    /// Records that are in the files, rightly or not.
    pub found: u64,
    pub agreeing: u64,
    /// Records that are not in the files, and were not seen to be acknowledged.
    pub undelivered: u64,
    /// Rows from other times or exporters.
    pub outside: u64,
    /// Rows that are not on the wire, and have no time by which to tell whether they should be.
    pub undated: u64,
}

/// Collects the results.
pub(super) struct Verdicts<'a> {
    wire: &'a Wire,
    matcher: &'a Matcher<'a>,
    files: &'a [PathBuf],
    /// The field that is nearest to the time of its record.
    time: Option<(usize, &'a WireField)>,
    /// The first and the last frame of the records that are in the files, and of those that are absent.
    found_frames: Option<(u64, u64)>,
    absent_frames: Option<(u64, u64)>,
    pub counts: Counts,
    pub totals: BTreeMap<Outcome, OutcomeTotal>,
    /// By their outcome, and then in the order of the capture or of the files.
    pub discrepancies: ExternalSort<(Outcome, u64, (usize, u64)), Discrepancy>,
}

impl<'a> Verdicts<'a> {
    pub fn new(
        wire: &'a Wire,
        matcher: &'a Matcher<'a>,
        files: &'a [PathBuf],
        has_column: impl Fn(usize) -> bool,
    ) -> Self {
        let times =
            wire.fields.values().enumerate().filter(|(index, field)| field.span.is_some() && has_column(*index));
        Self {
            wire,
            matcher,
            files,
            time: times.min_by_key(|(_, field)| field.distance),
            found_frames: None,
            absent_frames: None,
            counts: Counts::default(),
            totals: BTreeMap::new(),
            discrepancies: ExternalSort::new(HELD_ITEMS),
        }
    }

    /// Says so if the files simply begin later or end earlier than the capture.
    pub fn remark_on_absent(&self) -> Option<String> {
        let ((first_found, last_found), (first_absent, last_absent)) = self.found_frames.zip(self.absent_frames)?;
        let cause = if first_absent >= last_found {
            "after the last one in the files; a later file may be missing, or the collector stopped writing"
        } else if last_absent <= first_found {
            "before the first one in the files; an earlier file may be missing"
        } else {
            return None;
        };
        Some(format!("every absent record was sent {cause}"))
    }

    fn field(&self, index: usize) -> Option<&'a WireField> {
        self.wire.fields.get_index(index).map(|(_, field)| field)
    }

    fn add(
        &mut self,
        outcome: Outcome,
        record: Option<&WireRecord>,
        rows: &[StoredRow],
        differences: Vec<Difference>,
        usage: &[(usize, i128)],
    ) -> io::Result<()> {
        let usage = usage
            .iter()
            .filter(|(_, amount)| *amount != 0)
            .filter_map(|(index, amount)| Some((self.field(*index)?.label.clone(), *amount)));
        let usage: Vec<_> = usage.collect();
        let total = self.totals.entry(outcome).or_default();
        total.records += 1;
        for (name, amount) in &usage {
            let sum = total.usage.entry(name.clone()).or_default();
            *sum = sum.saturating_add(*amount);
        }
        let mut places: Vec<_> = rows.iter().map(|row| row.place).collect();
        places.sort_unstable();
        let order = (outcome, record.map_or(0, |record| record.frame), places.first().copied().unwrap_or_default());
        let spelt = |(file, line): &(usize, u64)| Some(format!("{}:{line}", self.files.get(*file)?.display()));
        let name = |record: &WireRecord| RecordName {
            id: record.id.clone(),
            exporter: record.exporter.clone(),
            frame: record.frame,
            time_ns: record.time_ns,
        };
        let places = places.iter().take(PLACES).filter_map(spelt).collect();
        self.discrepancies.push(
            order,
            Discrepancy { outcome, record: record.map(name), copies: rows.len() as u64, places, differences, usage },
        )
    }

    fn add_differences(&mut self, record: &WireRecord, row: &StoredRow) -> io::Result<()> {
        let mut differences = Vec::new();
        let mut excess = Vec::new();
        for (index, own, stored, _) in self.matcher.compare(record, row).filter(|(.., is_same)| !is_same) {
            let Some(field) = self.field(index) else { continue };
            differences.push(Difference {
                field: field.label.clone(),
                wire: Some(shown(field, own)),
                stored: shown(field, stored),
            });
            if matches!(field.aggregation, Some(Aggregation::Sum | Aggregation::Growth)) {
                let amounts = stored.parse::<i128>().ok().zip(own.parse().ok());
                excess.extend(amounts.map(|(stored, own)| (index, stored.saturating_sub(own))));
            }
        }
        self.add(Outcome::Differs, Some(record), std::slice::from_ref(row), differences, &excess)
    }

    fn add_extra(&mut self, row: &StoredRow) -> io::Result<()> {
        let values = self
            .wire
            .fields
            .values()
            .zip(row.values.iter())
            .enumerate()
            .filter(|(_, (_, value))| !["", NO_COLUMN].contains(value));
        let amounts = values.clone().filter(|(_, (field, _))| field.aggregation == Some(Aggregation::Sum));
        let usage: Vec<_> = amounts.filter_map(|(index, (_, value))| Some((index, value.parse().ok()?))).collect();
        let values = values.map(|(_, (field, value))| Difference {
            field: field.label.clone(),
            wire: None,
            stored: shown(field, value),
        });
        self.add(Outcome::Extra, None, std::slice::from_ref(row), values.collect(), &usage)
    }

    fn time_of(&self, row: &StoredRow) -> Option<i64> {
        row.values.get(self.time?.0).parse().ok()
    }

    fn is_outside(&self, row: &StoredRow) -> bool {
        let is_foreign = self.wire.fields.values().zip(row.values.iter()).any(|(field, value)| {
            !["", NO_COLUMN].contains(&value) && field.exporters.as_ref().is_some_and(|known| !known.contains(value))
        });
        // A capture that began or ended within a report lacks some records of that very time.
        let margin = i64::from(self.wire.summary.has_unknown());
        let span = self.time.and_then(|(_, field)| field.span);
        is_foreign
            || self
                .time_of(row)
                .zip(span)
                .is_some_and(|(time, (first, last))| time < first + margin || time > last - margin)
    }
}

impl Judge for Verdicts<'_> {
    fn pair(&mut self, record: &WireRecord, rows: &[StoredRow]) -> io::Result<()> {
        let altered = rows.iter().find(|row| self.matcher.compare(record, row).any(|(.., is_same)| !is_same));
        let is_lost = record.is_delivered == Some(false);
        self.counts.found += 1;
        widen(&mut self.found_frames, record.frame);
        self.counts.agreeing += u64::from(rows.len() == 1 && altered.is_none() && !is_lost);
        if let surplus @ 1.. = rows.len() as i128 - 1 {
            let usage: Vec<_> =
                record.usage.iter().map(|(field, amount)| (*field, amount.saturating_mul(surplus))).collect();
            self.add(Outcome::Doubled, Some(record), rows, Vec::new(), &usage)?;
        }
        if is_lost {
            self.add(Outcome::Stored, Some(record), rows, Vec::new(), &record.usage)?;
        }
        altered.map_or(Ok(()), |row| self.add_differences(record, row))
    }

    fn unmatched(&mut self, item: Item) -> io::Result<()> {
        match item {
            Item::Record(record) if record.is_delivered == Some(true) => {
                widen(&mut self.absent_frames, record.frame);
                return self.add(Outcome::Absent, Some(&record), &[], Vec::new(), &record.usage);
            }
            Item::Record(_) => self.counts.undelivered += 1,
            Item::Row(row) if self.is_outside(&row) => self.counts.outside += 1,
            Item::Row(row) if self.time_of(&row).is_none() => self.counts.undated += 1,
            Item::Row(row) => return self.add_extra(&row),
        }
        Ok(())
    }

    fn sets_aside(&mut self, row: &StoredRow) -> bool {
        // A row at the very edge may still be an altered record.
        let span = self.time.and_then(|(_, field)| field.span);
        let is_at_edge = self.time_of(row).zip(span).is_some_and(|(time, (first, last))| time == first || time == last);
        let is_outside = !is_at_edge && self.is_outside(row);
        self.counts.outside += u64::from(is_outside);
        is_outside
    }
}
