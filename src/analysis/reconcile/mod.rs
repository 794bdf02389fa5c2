//! Compares the records on the wire with what a collector or a billing database has stored.
//!
//! | File | Step |
//! |---|---|
//! | `wire`, `stored` | Read the two sides |
//! | `columns`, `spelling` | Find each column's field, and give each value one spelling |
//! | `calibration` | Learn the zone of the times, and which columns can be trusted |
//! | `matching` | Pair records with rows |
//! | `verdicts` | Name the discrepancies |

mod calibration;
mod columns;
mod matching;
mod spelling;
mod stored;
mod verdicts;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;

use self::calibration::Calibration;
use self::columns::{Cells, ColumnNames, read_files, read_value};
use self::matching::{Item, Matcher, NO_COLUMN, StoredRow};
use self::spelling::{Kind, simplified};
use self::verdicts::Verdicts;
pub(crate) use self::verdicts::{Counts, Discrepancy, Outcome, OutcomeTotal};
use self::wire::{Values, Wire, WireField};
use super::{Analysis, Summary};
use crate::util::external_sort::Sorted;
use crate::util::text::{count, cut, escape};

/// The result of a comparison.
pub(crate) struct Reconciliation {
    pub summary: Summary,
    /// The records that were compared, and the rows of the files.
    pub records: u64,
    pub rows: u64,
    pub counts: Counts,
    pub totals: BTreeMap<Outcome, OutcomeTotal>,
    /// How the files were read, and what was not compared.
    pub remarks: Vec<String>,
    /// Whether there is a discrepancy, or a whole column of usage that disagrees.
    pub differs: bool,
    discrepancies: Sorted<(Outcome, u64, (usize, u64)), Discrepancy>,
}

impl Reconciliation {
    /// In the order of their outcomes.
    pub fn discrepancies(&self) -> io::Result<impl Iterator<Item = io::Result<Discrepancy>>> {
        Ok(self.discrepancies.iter()?.map(|entry| entry.map(|(_, discrepancy)| discrepancy)))
    }
}

/// A value in its one spelling, for people.
fn shown(field: &WireField, value: &str) -> String {
    let time = value
        .parse()
        .ok()
        .filter(|_| field.kind == Kind::Time)
        .and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
    time.map_or_else(|| value.to_owned(), |time| time.to_string())
}

fn listed<'a>(names: impl Iterator<Item = &'a String>) -> String {
    cut(&names.map(|name| escape(name)).collect::<Vec<_>>().join(", "), 400)
}

/// The types of record that the files are meant to hold, and the fields that every file has if its records do.
fn coverage(wire: &Wire, calibration: &Calibration) -> (BTreeSet<usize>, BTreeSet<usize>) {
    let mut covered = BTreeSet::new();
    let mut shared = calibration.compared.clone();
    let in_any_type: BTreeSet<_> = wire.types.iter().flatten().collect();
    for layout in &calibration.reading.layouts {
        let overlap = |fields: &BTreeSet<usize>| fields.intersection(layout).count();
        let most = wire.types.iter().map(overlap).max().unwrap_or(0);
        let is_attributes_only = most == 0 && !layout.is_empty();
        for (index, fields) in wire.types.iter().enumerate() {
            if is_attributes_only || most > 0 && (overlap(fields) == most || 5 * overlap(fields) >= 4 * fields.len()) {
                covered.insert(index);
                shared.retain(|field| layout.contains(field) || in_any_type.contains(field) && !fields.contains(field));
            }
        }
    }
    (covered, shared)
}

/// Says so if no amount has a column, since the rows would agree whatever was billed.
fn remark_on_usage(wire: &Wire, calibration: &Calibration) -> Option<String> {
    let amounts = || wire.fields.values().enumerate().filter(|(_, field)| field.aggregation.is_some());
    let has_column =
        amounts().any(|(index, _)| calibration.reading.layouts.iter().any(|layout| layout.contains(&index)));
    let names = listed(amounts().map(|(_, field)| &field.label));
    (!has_column && !names.is_empty())
        .then(|| format!("no usage is compared, since the files have no column for {names}"))
}

fn no_match(wire: &Wire, calibration: &Calibration) -> io::Error {
    let columns = |is_known| {
        calibration.reading.columns.iter().filter(move |(_, known)| **known == is_known).map(|(name, _)| name)
    };
    let fields = listed(wire.fields.values().map(|field| &field.label));
    let cause = match (calibration.reading.rows, columns(true).next()) {
        (0, _) => "the files hold no rows".to_owned(),
        (_, None) => {
            format!("no column is named like a field\n  columns: {}\n  fields: {fields}", listed(columns(false)))
        }
        (rows, Some(_)) => format!(
            "none of {} matches a record, so the files may be of another time or collector\n  compared: {}\n  not compared: {}\n  fields: {fields}",
            count(rows, "row"),
            listed(columns(true)),
            listed(columns(false)),
        ),
    };
    let remarks = calibration.remarks.iter().chain(&calibration.reading.flaws).flat_map(|remark| ["\n  ", remark]);
    io::Error::other(format!("{cause}{}\n  `--map COLUMN=FIELD` says what a column holds", remarks.collect::<String>()))
}

impl Analysis {
    /// `map` gives the fields of columns that have other names.
    pub(crate) fn reconcile(&self, files: &[PathBuf], map: &[(String, String)]) -> io::Result<Reconciliation> {
        let wire = Wire::read(self)?;
        if wire.samples.is_empty() {
            return Err(io::Error::other("the capture has no decoded record to compare; `baseview check` says why"));
        }
        let names = ColumnNames::new(&wire.fields, map)?;
        let calibration = Calibration::new(&wire, files, &names)?;
        let Calibration { reading, compared, times, .. } = &calibration;
        if let Some((column, _)) =
            map.iter().find(|(column, _)| reading.columns.keys().all(|name| simplified(name) != simplified(column)))
        {
            return Err(io::Error::other(format!(
                "no file has the column `{}`; they have {}",
                escape(column),
                listed(reading.columns.keys())
            )));
        }
        if calibration.are_other_records {
            return Err(no_match(&wire, &calibration));
        }
        let (covered, shared) = coverage(&wire, &calibration);
        let matcher = Matcher::new(&wire, &calibration, &shared);
        let mut verdicts = Verdicts::new(&wire, &matcher, files, |field| compared.contains(&field));
        let mut records = 0;
        let mut of_other_types = 0;
        let fill = |add: &mut dyn FnMut(Item) -> io::Result<()>| {
            for entry in wire.records.iter()? {
                let (_, record) = entry?;
                if covered.contains(&record.record_type) {
                    records += 1;
                    add(Item::Record(record))?;
                } else {
                    of_other_types += 1;
                }
            }
            let mut add_row = |cells: &Cells<'_>, place| {
                self.check_interruption()?;
                let values = wire.fields.values().zip(cells).enumerate().map(|(index, (field, cell))| match cell {
                    Some(text) if compared.contains(&index) => {
                        read_value(field, text, times).unwrap_or(text.as_ref().into())
                    }
                    _ => NO_COLUMN.into(),
                });
                add(Item::Row(StoredRow { values: Values::new(values), place }))
            };
            read_files(files, &names, times, &mut add_row).map(drop)
        };
        matcher.run(fill, &mut verdicts)?;
        let remark_on_absent = verdicts.remark_on_absent();
        let Verdicts { counts, totals, discrepancies, .. } = verdicts;
        if counts.found == 0 {
            return Err(no_match(&wire, &calibration));
        }
        let mut remarks = [calibration.remarks.clone(), reading.flaws.clone()].concat();
        remarks.extend(remark_on_absent);
        remarks.extend(remark_on_usage(&wire, &calibration));
        let unknown = listed(reading.columns.iter().filter(|(_, is_known)| !**is_known).map(|(name, _)| name));
        remarks.extend(
            (!unknown.is_empty())
                .then(|| format!("these columns are named like no field, and are not compared: {unknown}")),
        );
        remarks.extend(
            (of_other_types > 0).then(|| {
                format!("no file has the fields of {}, which are not compared", count(of_other_types, "record"))
            }),
        );
        Ok(Reconciliation {
            summary: wire.summary.clone(),
            records,
            rows: reading.rows,
            counts,
            differs: !totals.is_empty() || calibration.has_unfit_usage,
            totals,
            remarks,
            discrepancies: discrepancies.finish()?,
        })
    }
}
