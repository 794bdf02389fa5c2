//! Learns how the files spell their values, from the rows that are most like some records of the wire.
//!
//! The zone of the times is the one that makes these pairs agree. A column on which most of them disagree means
//! something else than its field, and comparing it would give a wall of false discrepancies.
//!
//! A record whose own row was not looked at, or is not in the files, gets paired with another row of its customer.
//! A column is therefore judged only by the pairs that agree best in the other columns.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;

use foldhash::HashMap;
use jiff::tz::{Offset, TimeZone};

use super::columns::{Cells, ColumnNames, Reading, read_files, read_value};
use super::spelling::{Kind, StoredTime, TimeReading, bare, is_same, stored_time};
use super::wire::{Wire, WireField, WireRecord};
use crate::util::text::{cut, escape};

/// Fewer pairs cannot show that a column is at fault.
const LEAST_PAIRS: usize = 4;
/// With so many rows and pairs, only every so many rows are looked at. Those still show a change of the zone further on.
const ROWS_LOOKED_AT: u64 = 50_000;
const ENOUGH_PAIRS: usize = 200;
const THINNING: u64 = 7;
/// A value that more samples have, such as that of a site, does not help to find a row's record.
const MOST_SHARING: usize = 32;
const QUARTER_HOUR: i64 = 900;

/// A record, and the row that is most like it.
struct Pair<'a> {
    record: &'a WireRecord,
    cells: Vec<Option<String>>,
    /// How many values other than times agree, and the sum of the times' likenesses.
    likeness: (usize, usize),
}

/// How the files are compared.
pub(super) struct Calibration {
    pub times: TimeReading,
    /// The fields that have a column which can be trusted.
    pub compared: BTreeSet<usize>,
    pub reading: Reading,
    pub remarks: Vec<String>,
    /// A column of usage disagrees with the wire throughout.
    pub has_unfit_usage: bool,
    /// The times and the usage disagree, and nothing else tells one record of a customer from another. The rows are of other records.
    pub are_other_records: bool,
}

fn is_unambiguous(field: &WireField) -> bool {
    field.kind.is_plain() && field.kind != Kind::Time
}

fn tells_records_apart(field: &WireField) -> bool {
    field.kind == Kind::Time || field.aggregation.is_some() || field.label == "dsn"
}

/// The samples by the values that they have.
struct SampleIndex<'a>(Vec<HashMap<&'a str, Vec<usize>>>);

impl<'a> SampleIndex<'a> {
    fn new(wire: &'a Wire) -> Self {
        let mut by_field: Vec<HashMap<_, Vec<_>>> = wire.fields.values().map(|_| HashMap::default()).collect();
        for (index, sample) in wire.samples.iter().enumerate() {
            for (by_value, value) in
                by_field.iter_mut().zip(sample.values.iter()).filter(|(_, value)| !value.is_empty())
            {
                by_value.entry(value).or_default().push(index);
            }
        }
        Self(by_field)
    }

    /// The samples that share a rare value with a row.
    fn candidates(&self, values: &[Option<Cow<'_, str>>]) -> BTreeSet<usize> {
        let sharing = self.0.iter().zip(values).filter_map(|(by_value, value)| by_value.get(value.as_deref()?));
        sharing.filter(|samples| samples.len() <= MOST_SHARING).flatten().copied().collect()
    }
}

/// How well a stored time can be the wire's, in some zone: 2 to the second, 1 to the minute, and otherwise 0.
fn time_likeness(own: &str, stored: StoredTime) -> Option<usize> {
    let offset = own.parse::<i64>().ok()?.checked_sub(stored.seconds(&TimeZone::UTC)?)?;
    let rest = if matches!(stored, StoredTime::Instant(_)) { offset } else { offset.rem_euclid(QUARTER_HOUR) };
    Some(usize::from(rest == 0) + usize::from((0..60).contains(&rest)))
}

fn find_pairs<'a>(
    wire: &'a Wire,
    files: &[PathBuf],
    names: &ColumnNames<'_>,
    times: &TimeReading,
) -> io::Result<(Vec<Pair<'a>>, Reading)> {
    let samples = SampleIndex::new(wire);
    let mut best = BTreeMap::<usize, Pair<'a>>::new();
    let mut rows = 0;
    let reading = read_files(files, names, times, &mut |cells: &Cells<'_>, _| {
        rows += 1;
        if rows > ROWS_LOOKED_AT && best.len() >= ENOUGH_PAIRS && rows % THINNING != 0 {
            return Ok(());
        }
        let fields = || wire.fields.values().zip(cells);
        let values: Vec<_> = fields()
            .map(|(field, cell)| read_value(field, cell.as_deref().filter(|_| is_unambiguous(field))?, times))
            .collect();
        let candidates = samples.candidates(&values);
        if candidates.is_empty() {
            return Ok(());
        }
        let stored_times: Vec<_> = fields()
            .map(|(field, cell)| stored_time(bare(cell.as_deref().filter(|_| field.kind == Kind::Time)?), false))
            .collect();
        for (index, sample) in candidates.into_iter().filter_map(|index| Some((index, wire.samples.get(index)?))) {
            let agreeing =
                sample.values.iter().zip(&values).filter(|(own, value)| value.as_deref() == Some(own)).count();
            let of_times =
                sample.values.iter().zip(&stored_times).filter_map(|(own, stored)| time_likeness(own, (*stored)?));
            let likeness = (agreeing, of_times.sum());
            let is_alike = 2 * agreeing + likeness.1 >= values.iter().flatten().count();
            if is_alike && best.get(&index).is_none_or(|pair| likeness > pair.likeness) {
                let cells = cells.iter().map(|cell| cell.as_deref().map(str::to_owned)).collect();
                best.insert(index, Pair { record: sample, cells, likeness });
            }
        }
        Ok(())
    })?;
    Ok((best.into_values().collect(), reading))
}

/// Of the pairs that agree best otherwise, the stored times that have no zone, each with the wire's seconds.
fn times_without_zone(wire: &Wire, pairs: &[Pair<'_>], is_month_first: bool) -> Vec<(StoredTime, i64)> {
    let mut found = Vec::new();
    let mut agreements: Vec<_> = pairs.iter().map(|pair| pair.likeness.0).collect();
    agreements.sort_unstable_by_key(|agreeing| std::cmp::Reverse(*agreeing));
    let least_agreeing = agreements.get(LEAST_PAIRS - 1).copied().unwrap_or(0);
    for Pair { record, cells, .. } in pairs.iter().filter(|pair| pair.likeness.0 >= least_agreeing) {
        let times = wire
            .fields
            .values()
            .zip(record.values.iter())
            .zip(cells)
            .filter(|((field, _), _)| field.kind == Kind::Time);
        for ((_, own), cell) in times {
            let stored = cell.as_deref().and_then(|text| stored_time(bare(text), is_month_first));
            found.extend(stored.filter(|time| matches!(time, StoredTime::WithoutZone(_))).zip(own.parse().ok()));
        }
    }
    found
}

/// The zone under which the most times agree, and how many do.
fn best_zone(times: &[(StoredTime, i64)]) -> Option<(usize, TimeZone)> {
    let offsets = times.iter().filter_map(|(stored, own)| stored.seconds(&TimeZone::UTC)?.checked_sub(*own));
    // The files may leave out the seconds.
    let offsets: BTreeSet<_> =
        offsets.map(|offset| offset.saturating_add(59).div_euclid(QUARTER_HOUR) * QUARTER_HOUR).collect();
    // Reports at each quarter of an hour may fit several offsets equally. The first wins, and most zones have whole hours.
    let mut offsets = Vec::from_iter(offsets);
    offsets.sort_by_key(|offset| (offset % 1800 != 0, offset % 3600 != 0));
    let fixed = offsets
        .into_iter()
        .filter(|offset| offset.abs() <= 14 * 3600)
        .filter_map(|offset| Offset::from_seconds(offset as i32).ok());
    let rated = |zone: TimeZone| {
        let fits = |(stored, own): &&(StoredTime, i64)| {
            stored.seconds(&zone).is_some_and(|seconds| seconds.abs_diff(*own) < 60)
        };
        (times.iter().filter(fits).count(), zone)
    };
    let better = |best: (usize, TimeZone), next: (usize, TimeZone)| if next.0 > best.0 { next } else { best };
    let best = fixed.map(TimeZone::fixed).map(rated).reduce(better)?;
    if best.0 == times.len() {
        return Some(best);
    }
    // Times from summer and from winter need a zone that has both.
    let database = jiff::tz::db();
    let named = database.available().filter_map(|name| database.get(name.as_str()).ok());
    Some([TimeZone::system()].into_iter().chain(named).map(rated).fold(best, better))
}

/// A record and its row, with the fields in which they differ.
struct Comparison<'a> {
    pair: &'a Pair<'a>,
    differing: BTreeSet<usize>,
}

impl<'a> Comparison<'a> {
    fn new(wire: &Wire, pair: &'a Pair<'a>, times: &TimeReading) -> Self {
        let Pair { record, cells, .. } = pair;
        let mut differing = BTreeSet::new();
        for (index, (field, cell)) in wire.fields.values().zip(cells).enumerate() {
            let Some(text) = cell else { continue };
            let value = read_value(field, text, times);
            if value.is_none_or(|value| !is_same(field.kind, record.values.get(index), &value, times)) {
                differing.insert(index);
            }
        }
        Self { pair, differing }
    }

    /// The wire's value and the stored text.
    fn values(&self, field: usize) -> Option<(&'a str, &'a str)> {
        let Pair { record, cells, .. } = self.pair;
        Some((record.values.get(field), cells.get(field)?.as_deref()?))
    }

    fn difference(&self, field: usize) -> Option<(&'a str, &'a str)> {
        self.values(field).filter(|_| self.differing.contains(&field))
    }

    /// Zeros agree in any unit, so they say nothing about a column.
    fn tells_of(&self, field: usize) -> bool {
        self.values(field).is_some_and(|(own, _)| !["", "0"].contains(&own) || self.differing.contains(&field))
    }

    fn other_differences(&self, field: usize) -> usize {
        self.differing.len() - usize::from(self.differing.contains(&field))
    }
}

/// Says how a column fails to fit its field, if it does.
fn misfit(index: usize, field: &WireField, comparisons: &[Comparison<'_>]) -> Option<String> {
    let telling = comparisons.iter().filter(|comparison| comparison.tells_of(index));
    // A spreadsheet turns a long number into one such as 1.23E+11, and its digits are gone.
    let is_rounded = |(_, text): &(&str, &str)| field.kind == Kind::Integer && text.to_uppercase().contains("E+");
    let rounded = telling.clone().filter_map(|comparison| comparison.difference(index)).find(is_rounded);

    let mut distances: Vec<_> = telling.clone().map(|comparison| comparison.other_differences(index)).collect();
    distances.sort_unstable();
    let greatest_distance = *distances.get(LEAST_PAIRS - 1).or(distances.last())?;
    let nearest: Vec<_> =
        telling.filter(|comparison| comparison.other_differences(index) <= greatest_distance).collect();
    let compared = nearest.len();
    let differing: Vec<_> = nearest.into_iter().filter_map(|comparison| comparison.difference(index)).collect();
    // Amounts do not agree by chance, so a tenth that do show that the unit is right.
    let least_differing = if field.aggregation.is_some() { compared * 9 / 10 } else { compared / 2 };
    let is_unfit = compared >= LEAST_PAIRS && differing.len() > least_differing;
    let (own, text) = rounded.or(differing.first().copied().filter(|_| is_unfit))?;
    Some(format!(
        "the column for `{}` is not compared, because it differs in {} of {compared} sampled rows, such as `{}` for `{}`",
        escape(&field.label),
        differing.len(),
        cut(&escape(text), 60),
        cut(&escape(&super::shown(field, own)), 60),
    ))
}

impl Calibration {
    pub fn new(wire: &Wire, files: &[PathBuf], names: &ColumnNames<'_>) -> io::Result<Self> {
        let mut times = TimeReading { zone: TimeZone::system(), is_month_first: false };
        let (pairs, reading) = find_pairs(wire, files, names, &times)?;
        let mut remarks = Vec::new();
        let rated =
            |is_month_first| Some((best_zone(&times_without_zone(wire, &pairs, is_month_first))?, is_month_first));
        if let Some(((_, zone), is_month_first)) =
            [true, false].into_iter().filter_map(rated).max_by_key(|((fitting, _), _)| *fitting)
        {
            let name = zone
                .to_fixed_offset()
                .map_or_else(|_| zone.iana_name().unwrap_or("local time").to_owned(), |offset| format!("UTC{offset}"));
            let order = if is_month_first { ", with the month before the day" } else { "" };
            remarks.push(format!("times without a zone are read as {name}{order}, which makes them fit"));
            times = TimeReading { zone, is_month_first };
        }
        let mut compared: BTreeSet<_> = reading.layouts.iter().flatten().copied().collect();
        let mut has_unfit_usage = false;
        let comparisons: Vec<_> = pairs.iter().map(|pair| Comparison::new(wire, pair, &times)).collect();
        for (index, field) in wire.fields.values().enumerate() {
            if let Some(remark) = misfit(index, field, &comparisons) {
                compared.remove(&index);
                has_unfit_usage |= field.aggregation.is_some();
                remarks.push(remark);
            }
        }
        let field = |index: &usize| wire.fields.get_index(*index).map(|(_, field)| field);
        let has_times = reading.layouts.iter().flatten().filter_map(field).any(|field| field.kind == Kind::Time);
        let are_other_records =
            has_times && has_unfit_usage && !compared.iter().filter_map(field).any(tells_records_apart);
        Ok(Self { times, compared, reading, remarks, has_unfit_usage, are_other_records })
    }
}
