//! `--by`: records and usage, per key.

use std::io::{self, Write};
use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::distiller::{Distinct, RecordSink};
use super::job::RecordsFormat;
use super::layout::{Layouts, labels};
use super::sheet::Sheet;
use super::sorted::Sorted;
use crate::dissect::{Aggregation, COUNTERS, Counters, Peer, RecordFate, RecordField, Value};
use crate::filter::{field_name, is_spelt};
use crate::report::Output;
use crate::report::schema::convert::Converter;
use crate::report::schema::encode::{number, string};
use crate::text::{count, suggest};
use crate::{clock, limits};

#[derive(Clone, Debug, PartialEq, Eq)]
enum Property {
    Exporter,
    Address,
    Name,
    Protocol,
    Fate,
    Connection,
    Hour,
    Day,
    Field(String),
}

/// What records are grouped by, with the word that the user wrote.
#[derive(Clone, Debug)]
pub(crate) struct Key(String, Property);

impl Key {
    pub fn parse(word: &str) -> Result<Self, String> {
        use Property::{Address, Connection, Day, Exporter, Fate, Hour, Name, Protocol};
        let known = [
            ("exporter", Exporter),
            ("address", Address),
            ("name", Name),
            ("protocol", Protocol),
            ("fate", Fate),
            ("connection", Connection),
            ("hour", Hour),
            ("day", Day),
        ];
        let word = word.trim();
        let property = match word.strip_prefix("field.") {
            Some(field) if !field.is_empty() => Some(Property::Field(field_name(field))),
            _ => known.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|(_, property)| property.clone()),
        };
        let names = known.map(|(name, _)| name).join(", ");
        property
            .map(|property| Self(word.to_owned(), property))
            .ok_or_else(|| format!("`{word}` is no key; take {names} or `field.{word}`"))
    }
}

/// The value of a key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
enum Part {
    Absent,
    Flag(bool),
    Number(i128),
    Hour(i64),
    Address(IpAddr),
    Text(String),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Amount {
    Exact(i128),
    /// The bits of a float.
    Float(u64),
}

impl Amount {
    #[inline]
    fn combine(self, other: Self, aggregation: Aggregation) -> Self {
        let float = |amount| match amount {
            Self::Exact(number) => number as f64,
            Self::Float(bits) => f64::from_bits(bits),
        };
        match (self, other) {
            (Self::Exact(a), Self::Exact(b)) => Self::Exact(aggregation.combine(a, b)),
            _ => Self::Float((float(self) + float(other)).to_bits()),
        }
    }

    fn digits(self) -> String {
        match self {
            Self::Exact(number) => number.to_string(),
            Self::Float(bits) if f64::from_bits(bits).is_finite() => format!("{:?}", f64::from_bits(bits)),
            Self::Float(_) => "null".to_owned(),
        }
    }
}

/// Usage that adds up across records.
struct Measure {
    title: String,
    unit: Option<Arc<str>>,
    aggregation: Aggregation,
}

#[derive(Default, Serialize, Deserialize)]
struct Group {
    records: u64,
    lost: u64,
    unknown: u64,
    /// Per measure: of all records, and of the lost ones.
    usage: Vec<[Option<Amount>; 2]>,
}

impl Group {
    #[inline]
    fn add_usage(&mut self, measure: usize, amounts: [Option<Amount>; 2], measures: &[Measure]) {
        if self.usage.len() <= measure {
            self.usage.reserve_exact(measures.len().saturating_sub(self.usage.len()));
            self.usage.resize(measure + 1, [None; 2]);
        }
        let Some((totals, measure)) = self.usage.get_mut(measure).zip(measures.get(measure)) else { return };
        for (total, amount) in totals.iter_mut().zip(amounts) {
            *total = total
                .zip(amount)
                .map(|(total, amount)| total.combine(amount, measure.aggregation))
                .or(*total)
                .or(amount);
        }
    }

    fn add(&mut self, other: Self, measures: &[Measure]) {
        (self.records, self.lost, self.unknown) =
            (self.records + other.records, self.lost + other.lost, self.unknown + other.unknown);
        other.usage.into_iter().enumerate().for_each(|(measure, amounts)| self.add_usage(measure, amounts, measures));
    }
}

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
    parts: Vec<Part>,
    /// The start of the hour that was last asked for, and its date.
    hour: (i64, String),
}

fn is_named(field: &RecordField, wanted: &str) -> bool {
    field.name.as_deref().is_some_and(|name| is_spelt(name, wanted)) || wanted.parse() == Ok(field.id)
}

fn set_text(part: &mut Part, text: &str) {
    match part {
        Part::Text(own) => text.clone_into(own),
        _ => *part = Part::Text(text.to_owned()),
    }
}

fn set_value(part: &mut Part, value: Option<&Value>) {
    *part = match value {
        None => Part::Absent,
        Some(Value::Bool(flag)) => Part::Flag(*flag),
        Some(Value::Address(address)) => Part::Address(*address),
        Some(value) => match value.integer() {
            Some(number) => Part::Number(number),
            None => return set_text(part, &value.plain()),
        },
    }
}

impl Totals {
    pub fn new(output: Output, format: RecordsFormat, converter: Converter, keys: Vec<Key>, sums: Vec<String>) -> Self {
        let sums: Vec<_> = sums.into_iter().map(|sum| field_name(sum.trim().trim_start_matches("field."))).collect();
        let fields =
            keys.iter().filter_map(|key| if let Property::Field(name) = &key.1 { Some(name.clone()) } else { None });
        let (never_found, parts) = (fields.chain(sums.clone()).collect(), vec![Part::Absent; keys.len()]);
        let (found, measures, layouts, counters, groups) = Default::default();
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
            parts,
            hour: (i64::MIN, String::new()),
        }
    }

    fn show(&self, key: &Key, part: &Part) -> Option<(String, bool)> {
        let (text, is_bare) = match part {
            Part::Absent => return None,
            Part::Flag(flag) => (flag.to_string(), true),
            Part::Number(number) => (number.to_string(), true),
            Part::Hour(time_ns) => (clock::rfc3339(*time_ns), false),
            Part::Address(address) => (address.to_string(), false),
            Part::Text(text) => (text.clone(), false),
        };
        let kind = match (&key.1, part) {
            (_, Part::Address(_)) => "host",
            (Property::Exporter, _) => "account",
            (Property::Name, _) => "name",
            (Property::Field(_), _) => "value",
            _ => return Some((text, is_bare)),
        };
        Some((self.converter.secret(kind, text).into_owned(), is_bare && !self.converter.recipe().redact))
    }

    /// Each measure's title with its total, of all records or of the lost ones.
    fn usage<'a>(&'a self, group: &'a Group, is_lost: bool) -> impl Iterator<Item = (&'a str, (String, bool))> {
        group.usage.iter().zip(&self.measures).filter_map(move |([all, lost], measure)| {
            let nothing = all
                .filter(|_| matches!(measure.aggregation, Aggregation::Sum | Aggregation::Growth))
                .map(|_| Amount::Exact(0));
            let digits = if is_lost { lost.or(nothing) } else { *all }?.digits();
            Some((
                measure.title.as_str(),
                (self.converter.secret("value", digits).into_owned(), !self.converter.recipe().redact),
            ))
        })
    }

    fn json(&self, parts: &[Part], group: &Group) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        let object =
            |line: &mut Vec<u8>, name: &str, members: &mut dyn Iterator<Item = (&str, Option<(String, bool)>)>| {
                line.extend_from_slice(name.as_bytes());
                for (index, (key, value)) in members.enumerate() {
                    string(line, if index == 0 { "" } else { "," }, key);
                    match value.unwrap_or(("null".to_owned(), true)) {
                        (bare, true) => write!(line, ":{bare}")?,
                        (text, false) => string(line, ":", &text),
                    }
                }
                line.write_all(b"}")
            };
        object(
            &mut line,
            "{\"by\":{",
            &mut self.keys.iter().zip(parts).map(|(key, part)| (key.0.as_str(), self.show(key, part))),
        )?;
        number(&mut line, ",\"records\":", group.records);
        number(&mut line, ",\"lost\":", group.lost);
        number(&mut line, ",\"unknown\":", group.unknown);
        for (name, is_lost) in [(",\"usage\":{", false), (",\"lost_usage\":{", true)] {
            object(&mut line, name, &mut self.usage(group, is_lost).map(|(title, value)| (title, Some(value))))?;
        }
        line.extend_from_slice(b"}\n");
        Ok(line)
    }

    fn row(&self, parts: &[Part], group: &Group, sheet: &mut Sheet) -> io::Result<()> {
        let keys = self.keys.iter().zip(parts).filter_map(|(key, part)| Some((key.0.clone(), self.show(key, part)?)));
        let counts = [("records", group.records), ("lost", group.lost), ("unknown", group.unknown)]
            .map(|(title, n)| (title.to_owned(), (n.to_string(), true)));
        let usage = self.usage(group, false).map(|(title, value)| (title.to_owned(), value));
        for (title, (text, is_bare)) in keys
            .chain(counts)
            .chain(usage)
            .chain(self.usage(group, true).map(|(title, value)| (format!("lost {title}"), value)))
        {
            let column = sheet.column(&title);
            if is_bare { sheet.number(column, &text) } else { sheet.text(column, &text) }
        }
        sheet.end_row()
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

/// The index of a measure. One name with two meanings gives two.
fn measure(measures: &mut Vec<Measure>, label: &str, field: &RecordField, aggregation: Aggregation) -> Option<usize> {
    let is_same = |measure: &Measure| (&measure.unit, measure.aggregation) == (&field.unit, aggregation);
    let is_taken = ["records", "lost", "unknown"].contains(&label)
        || measures.iter().any(|measure| measure.title == label && !is_same(measure));
    let title = if is_taken {
        format!("{label} ({})", field.unit.as_deref().unwrap_or(aggregation.name()))
    } else {
        label.to_owned()
    };
    let index = measures.iter().position(|measure| measure.title == title).unwrap_or(measures.len());
    if index == measures.len() && index < limits::COLUMNS {
        measures.push(Measure { title, unit: field.unit.clone(), aggregation });
    }
    (index < measures.len()).then_some(index)
}

impl RecordSink for Totals {
    fn add(&mut self, distinct: &Distinct<'_>) -> io::Result<()> {
        let Self { keys, sums, measures, never_found, found, .. } = self;
        let (record, fate) = (distinct.record, distinct.standing.fate);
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
        for ((Key(_, property), place), part) in keys.iter().zip(&layout.keys).zip(&mut self.parts) {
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
                (Property::Name, _) => *part = distinct.name().map_or(Part::Absent, |name| Part::Text(name.to_owned())),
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
        let change = |group: &mut Group| {
            (group.records, group.lost, group.unknown) = (
                group.records + 1,
                group.lost + u64::from(is_lost),
                group.unknown + u64::from(fate == RecordFate::Unknown),
            );
            for (index, measure, counter) in &layout.usage {
                let amount = match (counter, record.fields.get(*index).map(|field| &field.value)) {
                    (Some(counter), _) => {
                        reading.and_then(|reading| Some(Amount::Exact((*reading.growth.get(*counter)?).into())))
                    }
                    (_, Some(Value::Float(number))) => Some(Amount::Float(number.to_bits())),
                    _ => integer(*index).map(Amount::Exact),
                };
                group.add_usage(*measure, [amount, amount.filter(|_| is_lost)], measures);
            }
        };
        self.groups.update(&self.parts, change, |group, other| group.add(other, measures))
    }

    fn finish(&mut self) -> io::Result<Vec<String>> {
        let (mut sheet, mut groups) = (Sheet::new(self.format == RecordsFormat::Csv), std::mem::take(&mut self.groups));
        let mut output = std::mem::replace(&mut self.output, Output::stdout());
        let titles = self.keys.iter().map(|key| key.0.clone()).chain(["records", "lost", "unknown"].map(str::to_owned));
        let usage = ["", "lost "]
            .into_iter()
            .flat_map(|prefix| self.measures.iter().map(move |measure| format!("{prefix}{}", measure.title)));
        titles.chain(usage).for_each(|title| _ = sheet.column(&title));
        let is_json = self.format == RecordsFormat::Ndjson;
        groups.drain(
            |group, other| group.add(other, &self.measures),
            |parts, group| {
                if is_json {
                    output.write_all(&self.json(&parts, &group)?)
                } else {
                    self.row(&parts, &group, &mut sheet)
                }
            },
        )?;
        let warnings = if is_json { output.flush().map(|()| Vec::new()) } else { sheet.finish(&mut output) }?;
        Ok(warnings.into_iter().chain(self.warnings()).collect())
    }
}
