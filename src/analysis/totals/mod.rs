//! Records and usage, per key.

mod group;
mod key;

use std::io;

use foldhash::HashMap;
pub use group::{Amount, Measure, Total};
use group::{Share, add_amount, find_measure};
pub(crate) use key::Key;
use key::Property;
pub use key::{Grouping, KeyValue};

use super::caveats::{Caveat, CaveatKind};
use super::layout::{Layouts, labels};
use super::plan::Analysis;
use super::records::UniqueRecord;
use super::summary::Summary;
use crate::dissect::{
    Aggregation, Basis, Record, RecordBuffer, RecordFate, RecordField, Secrecy, SecretKind, WantedParts,
};
use crate::filter::{field_name, is_named};
use crate::limits;
use crate::util::clock;
use crate::util::external_sort::{ExternalSort, Sorted};
use crate::util::text::{count, suggest};

const MINUTE_NS: i64 = 60_000_000_000;
const HOUR_NS: i64 = 3_600_000_000_000;
/// A longer period comes from a wrong clock, and is not spread.
const LONGEST_SPREAD_NS: i64 = 400 * 24 * HOUR_NS;

/// The result of [`Analysis::totals`]. Any number of totals takes little memory, since they wait in a temporary file.
pub struct UsageTotals {
    pub(crate) keys: Vec<Key>,
    /// What the values of each key give away. It is `None` for the exporter, whose name is secret only in part.
    pub(crate) key_secrecy: Vec<Option<Secrecy>>,
    /// The key whose distinct values are counted.
    pub(crate) counted: Option<Key>,
    measures: Vec<Measure>,
    /// One total may come in several parts, which follow one another.
    parts: Sorted<Vec<KeyValue>, Total>,
    summary: Summary,
}

impl UsageTotals {
    /// The kinds of usage, in the order in which each [`Total`] lists them.
    #[must_use]
    pub fn measures(&self) -> &[Measure] {
        &self.measures
    }

    /// The ledger, and the caveats on the totals.
    #[must_use]
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// The totals, in the order of their keys.
    ///
    /// # Errors
    /// If the temporary file cannot be read.
    #[expect(clippy::iter_not_returning_iterator, reason = "beginning to read can fail")]
    pub fn iter(&self) -> io::Result<impl Iterator<Item = io::Result<Total>>> {
        let keys = self.keys.len();
        let mut parts = self.parts.groups()?.peekable();
        Ok(std::iter::from_fn(move || {
            let mut total = Total::default();
            let mut next = Some(parts.next()?);
            while let Some(group) = next {
                let (mut by, own) = match group {
                    Ok(group) => group,
                    Err(error) => return Some(Err(error)),
                };
                total.distinct += by.drain(keys..).filter(|counted| *counted != KeyValue::Absent).count() as u64;
                for part in &own {
                    total.add(part, &self.measures);
                }
                next = parts.next_if(|next| next.as_ref().is_ok_and(|(other, _)| other.starts_with(&by)));
                total.by = by;
            }
            total.complete(&self.measures);
            Some(Ok(total))
        }))
    }
}

/// A field that is usage.
struct UsageField {
    index: usize,
    measure: usize,
    /// Its place among the record's running counters, if it is one.
    counter: Option<usize>,
}

/// Where the records that have the same fields have their keys and their usage.
struct Layout {
    /// The index of the field for each key.
    keys: Vec<Option<usize>>,
    usage: Vec<UsageField>,
}

/// What the records have shown of their fields so far.
struct Columns<'a> {
    grouping: &'a Grouping,
    measures: Vec<Measure>,
    key_secrecy: Vec<Option<Secrecy>>,
    /// The fields among the keys and sums that no record has had.
    never_found: Vec<String>,
    /// Some of the fields that records had, as suggestions for those.
    found: Vec<String>,
}

impl<'a> Columns<'a> {
    fn new(grouping: &'a Grouping) -> Self {
        let secrecy = |key: &Key| match key.property {
            Property::Exporter => None,
            Property::Address => Some(Secrecy::Secret(SecretKind::Host)),
            Property::Name => Some(Secrecy::Secret(SecretKind::Name)),
            Property::Field(_) => Some(Secrecy::default()),
            Property::Protocol
            | Property::Fate
            | Property::Connection
            | Property::Minute
            | Property::Hour
            | Property::Day
            | Property::Month => Some(Secrecy::Public),
        };
        let key_secrecy = grouping.keys.iter().map(secrecy).collect();
        Self { grouping, measures: Vec::new(), key_secrecy, never_found: grouping.field_names(), found: Vec::new() }
    }

    fn lay_out(&mut self, record: &Record) -> Layout {
        let has_field = |name: &str| record.fields.iter().any(|field| is_named(field, name));
        self.never_found.retain(|name| record.attribute(name).is_none() && !has_field(name));
        let labels = labels(record);
        let room = limits::COLUMNS.saturating_sub(self.found.len());
        self.found.extend(labels.iter().take(room).map(|label| field_name(label)));

        let mut counters = 0..;
        let usage = record.fields.iter().zip(&labels).enumerate().filter_map(|(index, (field, label))| {
            let is_summed = self.grouping.sums.iter().any(|sum| is_named(field, sum));
            let aggregation = field.aggregation.or(is_summed.then_some(Aggregation::Sum))?;
            let counter = if aggregation == Aggregation::Growth { Some(counters.next()?) } else { None };
            Some(UsageField { index, measure: find_measure(&mut self.measures, label, field, aggregation)?, counter })
        });
        let usage = usage.collect();

        let keys = self.grouping.keys.iter().zip(&mut self.key_secrecy).map(|(key, secrecy)| {
            let Property::Field(name) = &key.property else { return None };
            let (index, field) = record.fields.iter().enumerate().find(|(_, field)| is_named(field, name))?;
            *secrecy = Some(Secrecy::Secret(field.secret_kind));
            Some(index)
        });
        Layout { keys: keys.collect(), usage }
    }

    fn caveats(&self) -> Vec<Caveat> {
        let absent = |name: &String| {
            format!("no record has `field.{name}`{}", suggest(name, self.found.iter().map(String::as_str)))
        };
        let mut caveats: Vec<_> = self.never_found.iter().map(|name| Caveat::unknown_field(&absent(name))).collect();
        if self.measures.is_empty() && !self.found.is_empty() {
            let text = "no load type says which values are usage; name them with `--sum`";
            caveats.push(Caveat::new(CaveatKind::UnknownField, text));
        }
        if self.measures.len() >= limits::COLUMNS {
            let text = format!("usage beyond the limit of {} kinds is left out", limits::COLUMNS);
            caveats.push(Caveat::new(CaveatKind::Limit, text));
        }
        caveats
    }
}

/// A local hour. The next record mostly lies in the same one.
struct Hour {
    start_ns: i64,
    date: String,
    /// The start of the minute that was last asked for.
    minute_ns: i64,
}

impl Hour {
    fn of(&mut self, time_ns: i64) -> &Self {
        if !(0..HOUR_NS).contains(&time_ns.saturating_sub(self.start_ns)) {
            *self = Self { start_ns: clock::hour(time_ns), date: clock::date(time_ns), minute_ns: 0 };
        }
        self.minute_ns = time_ns.saturating_sub(time_ns.rem_euclid(MINUTE_NS));
        self
    }
}

struct Adder<'a> {
    columns: Columns<'a>,
    layouts: Layouts<Layout>,
    /// The records whose growth is doubtful, and those that follow a silence.
    doubtful: u64,
    after_silence: u64,
    hour: Hour,
    /// The values of the current record's keys.
    key_values: Vec<KeyValue>,
    held: HashMap<Vec<KeyValue>, Total>,
    spilled: ExternalSort<Vec<KeyValue>, Total>,
}

fn set_key_value(value: &mut KeyValue, key: &Key, field: Option<&RecordField>, unique: &UniqueRecord<'_>, hour: &Hour) {
    match &key.property {
        Property::Exporter => value.set_text(unique.exporter()),
        Property::Address => *value = KeyValue::Address(unique.address()),
        Property::Name => match unique.exporter_name() {
            Some(name) => value.set_text(name),
            None => *value = KeyValue::Absent,
        },
        Property::Protocol => value.set_text(unique.message().protocol()),
        Property::Fate => value.set_text(unique.fate().name()),
        Property::Connection => *value = KeyValue::Number(unique.message().connection().into()),
        Property::Hour => *value = KeyValue::Hour(hour.start_ns),
        Property::Minute => *value = KeyValue::Minute(hour.minute_ns),
        Property::Day => value.set_text(&hour.date),
        Property::Month => value.set_text(hour.date.rsplit_once('-').map_or("", |(month, _)| month)),
        Property::Field(name) => match field {
            Some(RecordField { meaning: Some(meaning), .. }) => value.set_text(meaning),
            Some(field) => value.set_value(Some(&field.value)),
            None => value.set_value(unique.record().attribute(name)),
        },
    }
}

/// When the period began whose usage a record gives, if the record tells.
fn period_begin_ns(unique: &UniqueRecord<'_>) -> Option<i64> {
    if let Some(growth) = unique.growth() {
        return unique.time_ns().checked_sub(i64::try_from(growth.period_ms).ok()?.checked_mul(1_000_000)?);
    }
    let attribute = unique.message().info.protocol.attributes.iter().find(|attribute| attribute.is_period_begin)?;
    clock::parse_rfc3339(&unique.record().attribute(attribute.name)?.plain())
}

impl Adder<'_> {
    fn add(&mut self, unique: &UniqueRecord<'_>) -> io::Result<()> {
        let end_ns = unique.time_ns();
        let is_sensible = |begin_ns: &i64| (1..=LONGEST_SPREAD_NS).contains(&end_ns.saturating_sub(*begin_ns));
        let begin_ns = self.columns.grouping.spreads.then(|| period_begin_ns(unique)).flatten().filter(is_sensible);
        self.doubtful += u64::from(unique.growth().is_some_and(|growth| growth.basis == Basis::Doubtful));
        self.after_silence +=
            u64::from(unique.growth().is_some_and(|growth| growth.follows_silence) && begin_ns.is_none());
        let Some(begin_ns) = begin_ns else { return self.add_share(unique, end_ns, Share::WHOLE, true) };
        let mut from_ns = begin_ns;
        while from_ns < end_ns {
            let hour = self.hour.of(from_ns);
            let next_ns = if self.columns.grouping.has_minutes() {
                hour.minute_ns.saturating_add(MINUTE_NS)
            } else {
                hour.start_ns.saturating_add(HOUR_NS)
            };
            let until_ns = next_ns.clamp(from_ns + 1, end_ns);
            let share = Share { from: from_ns - begin_ns, until: until_ns - begin_ns, whole: end_ns - begin_ns };
            self.add_share(unique, from_ns, share, until_ns == end_ns)?;
            from_ns = until_ns;
        }
        Ok(())
    }

    /// Adds a share of the usage to the hour of `time_ns`. The record itself is counted with its last share.
    fn add_share(&mut self, unique: &UniqueRecord<'_>, time_ns: i64, share: Share, is_last: bool) -> io::Result<()> {
        if self.held.len() >= limits::GROUPS {
            self.spill()?;
        }
        let record = unique.record();
        let growth = unique.growth();
        let layout = self.layouts.get(record, || self.columns.lay_out(record));
        let hour = self.hour.of(time_ns);
        for ((key, index), value) in self.columns.grouping.keys.iter().zip(&layout.keys).zip(&mut self.key_values) {
            set_key_value(value, key, index.and_then(|index| record.fields.get(index)), unique, hour);
        }
        let total = match self.held.get_mut(&self.key_values) {
            Some(total) => total,
            None => self.held.entry(self.key_values.clone()).or_default(),
        };
        let is_lost = unique.fate() == RecordFate::Lost;
        if is_last {
            total.records += 1;
            total.lost += u64::from(is_lost);
            total.unknown += u64::from(unique.fate() == RecordFate::Unknown);
            total.doubtful += u64::from(growth.is_some_and(|growth| growth.basis == Basis::Doubtful));
        }
        for field in &layout.usage {
            let (amount, is_made_up) = match field.counter {
                Some(counter) => (
                    growth.and_then(|growth| Some(Amount::Integer((*growth.amounts().get(counter)?).into()))),
                    growth.is_some_and(|growth| growth.is_made_up),
                ),
                None => (record.fields.get(field.index).and_then(|field| Amount::of(&field.value)), false),
            };
            let Some((amount, measure)) = amount.zip(self.columns.measures.get(field.measure)) else { continue };
            let amount = share.of(amount, measure.aggregation);
            add_amount(&mut total.usage, field.measure, amount, &self.columns.measures);
            if is_lost && !is_made_up {
                add_amount(&mut total.lost_usage, field.measure, amount, &self.columns.measures);
            }
        }
        Ok(())
    }

    fn caveats(&self) -> Vec<Caveat> {
        let mut caveats = self.columns.caveats();
        if self.doubtful > 0 {
            let text = format!(
                "in {} a counter fell or leapt without a cause, and adds no usage; `check` names the modems",
                count(self.doubtful, "record")
            );
            caveats.push(Caveat::new(CaveatKind::Doubtful, text).about(self.doubtful));
        }
        if self.after_silence > 0 && self.columns.grouping.has_time() {
            let text = format!(
                "the growth of {} covers a long silence, but is put where that ended; `--spread` shares it out",
                count(self.after_silence, "record")
            );
            caveats.push(Caveat::new(CaveatKind::Silence, text).about(self.after_silence));
        }
        caveats
    }

    fn spill(&mut self) -> io::Result<()> {
        self.held.drain().try_for_each(|(key, total)| self.spilled.push(key, total))
    }
}

impl Analysis {
    /// Adds up the distinct records that pass the filter, and their usage. Amounts are added, a maximum stays a
    /// maximum, and a running counter gives its growth.
    ///
    /// # Errors
    /// If the input is no readable capture, or a temporary file cannot be written.
    pub fn totals(&self, grouping: &Grouping) -> io::Result<UsageTotals> {
        let mut adder = Adder {
            columns: Columns::new(grouping),
            layouts: Layouts::default(),
            doubtful: 0,
            after_silence: 0,
            hour: Hour { start_ns: i64::MIN, date: String::new(), minute_ns: 0 },
            key_values: vec![KeyValue::Absent; grouping.keys.len()],
            held: HashMap::default(),
            spilled: ExternalSort::new(limits::GROUPS),
        };
        // A filter may ask for any part of a record.
        let buffer = if self.active_filter().is_empty() && !grouping.spreads {
            wanted_by(grouping)
        } else {
            RecordBuffer::default()
        };
        let mut summary = self.visit_records(buffer, &mut |record| adder.add(record))?;
        adder.spill()?;
        summary.add_caveats(adder.caveats());
        let Columns { measures, key_secrecy, .. } = adder.columns;
        let mut keys = grouping.keys.clone();
        let counted = keys.pop_if(|_| grouping.counts_last_key);
        Ok(UsageTotals { keys, counted, key_secrecy, measures, parts: adder.spilled.finish()?, summary })
    }
}

/// A buffer that decodes only the keys and the usage.
fn wanted_by(grouping: &Grouping) -> RecordBuffer {
    let names = grouping.field_names();
    let attributes = names.clone();
    let is_wanted =
        move |field: &RecordField| field.aggregation.is_some() || names.iter().any(|name| is_named(field, name));
    RecordBuffer::only(WantedParts { field: Box::new(is_wanted), attributes })
}
