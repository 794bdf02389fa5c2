//! `--by`: records and usage, per key.

mod group;
mod key;
mod print;

use std::io::{self, Write};

use group::{Amount, Group, Measure, measure};
pub(crate) use key::Key;
use key::{Part, Property, set_text, set_value};

use super::distiller::{Distinct, RecordSink};
use super::job::RecordsFormat;
use super::sheet::Sheet;
use super::sorted::Sorted;
use crate::dissect::{Aggregation, COUNTERS, Counters, Peer, RecordFate, RecordField, Value, Wanted};
use crate::filter::{field_name, is_named};
use crate::limits;
use crate::report::Output;
use crate::report::layout::{Layouts, labels};
use crate::report::schema::convert::Converter;
use crate::util::clock;
use crate::util::text::{count, suggest};

/// Where a record has its keys and its usage.
struct Layout {
    keys: Vec<Option<usize>>,
    /// A field, its measure, and its place among the running counters.
    usage: Vec<(usize, usize, Option<usize>)>,
}

pub(super) struct Totals {
    output: Output,
    format: RecordsFormat,
    converter: Converter,
    keys: Vec<Key>,
    sums: Vec<String>,
    /// The fields among the keys and sums that no record has had, and some that they had.
    never_found: Vec<String>,
    found: Vec<String>,
    measures: Vec<Measure>,
    layouts: Layouts<Layout>,
    counters: Counters,
    uncounted: u64,
    groups: Sorted<Vec<Part>, Group>,
    /// The start of the hour that was last asked for, and its date.
    hour: (i64, String),
}

/// The fields among the keys and the sums.
fn field_names(keys: &[Key], sums: &[String]) -> Vec<String> {
    let fields = keys.iter().filter_map(|key| if let Property::Field(name) = &key.1 { Some(name) } else { None });
    fields.chain(sums).cloned().collect()
}

impl Totals {
    pub fn new(
        output: Output,
        format: RecordsFormat,
        converter: Converter,
        keys: Vec<Key>,
        sums: Vec<String>,
        accounts: usize,
    ) -> Self {
        // A fleet needs the memory itself.
        let groups = Sorted::new(limits::GROUPS.saturating_sub(8 * accounts).max(limits::GROUPS / 5));
        let sums: Vec<_> = sums.into_iter().map(|sum| field_name(sum.trim().trim_start_matches("field."))).collect();
        let never_found = field_names(&keys, &sums);
        let (found, measures, layouts, counters) = Default::default();
        Self {
            output,
            format,
            converter,
            keys,
            sums,
            never_found,
            found,
            measures,
            layouts,
            counters,
            uncounted: 0,
            groups,
            hour: (i64::MIN, String::new()),
        }
    }

    fn warnings(&self) -> impl Iterator<Item = String> {
        let absent = self.never_found.iter().map(|name| {
            format!("no record has `field.{name}`{}", suggest(name, self.found.iter().map(String::as_str)))
        });
        let uncounted = format!(
            "the usage of {} is left out: their flows exceed the limit of {}",
            count(self.uncounted, "record"),
            limits::FLOWS
        );
        let nothing = "no load type says which values are usage; name them with `--sum`".to_owned();
        absent
            .chain((self.uncounted > 0).then_some(uncounted))
            .chain((self.measures.is_empty() && !self.found.is_empty()).then_some(nothing))
    }
}

impl RecordSink for Totals {
    fn add(&mut self, distinct: &Distinct<'_>) -> io::Result<()> {
        let Self { keys, sums, measures, never_found, found, .. } = self;
        let (record, fate) = (distinct.record, distinct.status.fate);
        let layout = self.layouts.get(record, || {
            never_found.retain(|name| {
                record.attribute(name).is_none() && !record.fields.iter().any(|field| is_named(field, name))
            });
            let labels = labels(record);
            found
                .extend(labels.iter().take(limits::COLUMNS.saturating_sub(found.len())).map(|label| field_name(label)));
            let mut counters = 0..COUNTERS;
            let usage = record.fields.iter().zip(&labels).enumerate().filter_map(|(index, (field, label))| {
                let aggregation =
                    field.aggregation.or(sums.iter().any(|sum| is_named(field, sum)).then_some(Aggregation::Sum))?;
                let counter = if aggregation == Aggregation::Growth { Some(counters.next()?) } else { None };
                Some((index, measure(measures, label, field, aggregation)?, counter))
            });
            let place = |key: &Key| {
                record.fields.iter().position(|field| matches!(&key.1, Property::Field(name) if is_named(field, name)))
            };
            Layout { usage: usage.collect(), keys: keys.iter().map(place).collect() }
        });
        let integer = |index: usize| record.fields.get(index)?.value.integer();
        let reading = record.counted.map(|counted| {
            let mut values = [0; COUNTERS];
            for (index, _, counter) in &layout.usage {
                if let Some(value) = counter.and_then(|counter| values.get_mut(counter)) {
                    *value = integer(*index).unwrap_or(0) as u64;
                }
            }
            self.counters.read(&counted, values)
        });
        if !distinct.is_chosen {
            return Ok(());
        }
        self.uncounted += u64::from(reading.is_some_and(|reading| reading.is_left_out));
        self.groups.add(measures, |parts, group| {
            parts.resize(keys.len(), Part::Absent);
            for ((Key(_, property), place), part) in keys.iter().zip(&layout.keys).zip(parts) {
                if let Some(time_ns) = matches!(property, Property::Hour | Property::Day).then(|| distinct.time_ns)
                    && !(0..3_600_000_000_000).contains(&time_ns.saturating_sub(self.hour.0))
                {
                    self.hour = (clock::hour(time_ns), clock::date(time_ns));
                }
                match (property, place.and_then(|index| record.fields.get(index))) {
                    (Property::Exporter, _) => set_text(part, distinct.exporter()),
                    (Property::Address, _) => {
                        *part = Part::Address(distinct.entry.connection.addresses[Peer::Exporter].ip());
                    }
                    (Property::Name, _) => {
                        *part = distinct.name().map_or(Part::Absent, |name| Part::Text(name.to_owned()));
                    }
                    (Property::Protocol, _) => set_text(part, distinct.entry.message.protocol()),
                    (Property::Fate, _) => set_text(part, fate.name()),
                    (Property::Connection, _) => *part = Part::Number(distinct.entry.connection.id.into()),
                    (Property::Hour, _) => *part = Part::Hour(self.hour.0),
                    (Property::Day, _) => set_text(part, &self.hour.1),
                    (_, Some(RecordField { meaning: Some(meaning), .. })) => set_text(part, meaning),
                    (Property::Field(name), field) => {
                        set_value(part, field.map(|field| &field.value).or_else(|| record.attribute(name)));
                    }
                }
            }
            let is_lost = fate == RecordFate::Lost;
            (group.records, group.lost, group.unknown) = (1, is_lost.into(), (fate == RecordFate::Unknown).into());
            group.usage.0.fill(None);
            group.lost_usage.0.clear();
            for (index, measure, counter) in &layout.usage {
                let amount = match (counter, record.fields.get(*index).map(|field| &field.value)) {
                    (Some(counter), _) => {
                        reading.and_then(|reading| Some(Amount::exact((*reading.growth.get(*counter)?).into())))
                    }
                    (_, Some(Value::Float(number))) => Some(Amount::Float(number.to_bits())),
                    _ => integer(*index).map(Amount::exact),
                };
                let Some(amount) = amount else { continue };
                group.usage.add(*measure, amount, measures);
                if is_lost {
                    group.lost_usage.add(*measure, amount, measures);
                }
            }
        })
    }

    fn shows_meanings(&self) -> bool {
        self.keys.iter().any(|key| matches!(key.1, Property::Field(_)))
    }

    fn wanted_values(&self) -> Option<Wanted> {
        let names = field_names(&self.keys, &self.sums);
        Some(Box::new(move |field| field.aggregation.is_some() || names.iter().any(|name| is_named(field, name))))
    }

    fn finish(&mut self) -> io::Result<Vec<String>> {
        let (mut sheet, mut groups) =
            (Sheet::new(self.format == RecordsFormat::Csv), std::mem::replace(&mut self.groups, Sorted::new(0)));
        let mut output = std::mem::replace(&mut self.output, Output::stdout());
        let titles = self.keys.iter().map(|key| key.0.clone()).chain(["records", "lost", "unknown"].map(str::to_owned));
        let usage = ["", "lost "]
            .into_iter()
            .flat_map(|prefix| self.measures.iter().map(move |measure| format!("{prefix}{}", measure.title)));
        let columns = sheet.columns(titles.chain(usage));
        let is_json = self.format == RecordsFormat::Ndjson;
        groups.drain(&self.measures, |parts, group| {
            if is_json {
                output.write_all(&self.json(&parts, &group))
            } else {
                self.row(&parts, &group, &columns, &mut sheet)
            }
        })?;
        let warnings = if is_json { output.flush().map(|()| Vec::new()) } else { sheet.finish(&mut output) }?;
        Ok(warnings.into_iter().chain(self.warnings()).collect())
    }
}
