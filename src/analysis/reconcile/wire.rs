//! The records on the wire, in the form in which they are compared.

use std::collections::BTreeSet;
use std::io;

use foldhash::{HashMap, HashSet};
use indexmap::{IndexMap, IndexSet};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::spelling::{Kind, TimeReading, bare, canonical, simplified};
use crate::analysis::{Analysis, Layouts, RecordFate, Summary, UniqueRecord, labels};
use crate::dissect::{Aggregation, Value};
use crate::limits;
use crate::util::external_sort::{ExternalSort, Sorted};

/// Items that wait in memory before they are sorted on disk.
pub(super) const HELD_ITEMS: usize = 100_000;
/// The records from which the spelling of the files is learnt. Up to twice as many are kept.
const SAMPLES: usize = 1000;
/// What a protocol says about a record, and a collector may store. The others differ between transmissions.
const ATTRIBUTES: [&str; 7] = ["dsn", "document", "begin", "end", "timestamp", "service", "policy"];
/// A text or an address in a field with such a name tells whose record it is.
const EXPORTER_WORDS: [&str; 6] = ["cmtshost", "cmtsipv4", "exporter", "hostname", "nasip", "router"];

/// The values of a record or a row, in the order of the fields. One that it lacks is empty.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Values {
    joined: String,
    /// Where each value ends in `joined`.
    ends: SmallVec<[u32; 16]>,
}

impl Values {
    pub fn new<Text: AsRef<str>>(texts: impl Iterator<Item = Text>) -> Self {
        let mut values = Self { joined: String::with_capacity(256), ends: SmallVec::new() };
        for text in texts {
            values.joined.push_str(text.as_ref());
            values.ends.push(values.joined.len() as u32);
        }
        values
    }

    /// It never ends.
    pub fn iter(&self) -> impl Iterator<Item = &str> + Clone {
        (0..).map(|field| self.get(field))
    }

    pub fn get(&self, field: usize) -> &str {
        let end = |field: usize| self.ends.get(field).map(|end| *end as usize);
        let start = field.checked_sub(1).map_or(Some(0), end);
        start.zip(end(field)).and_then(|(start, end)| self.joined.get(start..end)).unwrap_or_default()
    }
}

/// A distinct record of the capture.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct WireRecord {
    pub values: Values,
    /// An index into [`Wire::types`].
    pub record_type: usize,
    pub id: String,
    pub exporter: String,
    pub frame: u64,
    pub time_ns: i64,
    /// `None` if its fate is unknown.
    pub is_delivered: Option<bool>,
    /// Its amounts or its growth, by field.
    pub usage: Vec<(usize, i128)>,
}

/// What the capture shows of one field.
#[derive(Debug)]
pub(super) struct WireField {
    pub label: String,
    pub kind: Kind,
    pub aggregation: Option<Aggregation>,
    /// The numbers of an enumeration, by their simplified names.
    pub numbers: HashMap<String, String>,
    /// All its values, if it names the exporter.
    pub exporters: Option<HashSet<String>>,
    /// The earliest and the latest of its times, in seconds.
    pub span: Option<(i64, i64)>,
    /// The sum of the seconds between its times and those of their records.
    pub distance: u64,
}

/// The fields of the capture, by their simplified names.
pub(super) type Fields = IndexMap<String, WireField>;

/// Everything on the wire.
pub(super) struct Wire {
    pub fields: Fields,
    /// Each set of fields that records have.
    pub types: IndexSet<BTreeSet<usize>>,
    /// Records from all over the capture.
    pub samples: Vec<WireRecord>,
    pub records: Sorted<u64, WireRecord>,
    pub summary: Summary,
}

/// Extends a span, given by its least and its greatest value, to hold another value.
pub(super) fn widen<T: Ord + Copy>(span: &mut Option<(T, T)>, value: T) {
    let (least, greatest) = span.unwrap_or((value, value));
    *span = Some((least.min(value), greatest.max(value)));
}

impl WireField {
    fn new(label: &str, kind: Kind, aggregation: Option<Aggregation>) -> Self {
        let name = simplified(label);
        let names_exporter =
            matches!(kind, Kind::Text | Kind::Ipv4) && EXPORTER_WORDS.iter().any(|word| name.contains(word));
        let exporters = names_exporter.then(HashSet::default);
        Self {
            label: label.to_owned(),
            kind,
            aggregation,
            numbers: HashMap::default(),
            exporters,
            span: None,
            distance: 0,
        }
    }

    /// Writes the value's one spelling into `spelt`.
    fn add(
        &mut self,
        value: &Value,
        meaning: Option<&str>,
        record_seconds: i64,
        utc: &TimeReading,
        spelt: &mut String,
    ) {
        spelt.clear();
        match (value, self.kind) {
            (Value::Unsigned(number), Kind::Integer) => spelt.push_str(itoa::Buffer::new().format(*number)),
            (Value::Signed(number), Kind::Integer) => spelt.push_str(itoa::Buffer::new().format(*number)),
            _ => {
                let plain = value.plain();
                spelt.push_str(canonical(self.kind, bare(&plain), utc).as_deref().unwrap_or(&plain));
            }
        }
        if let Some(meaning) = meaning.filter(|_| self.kind == Kind::Integer && self.numbers.len() < 256)
            && !self.numbers.values().any(|number| number == spelt)
        {
            self.numbers.insert(simplified(meaning), spelt.clone());
        }
        self.exporters.take_if(|exporters| exporters.len() > limits::ACCOUNTS);
        if let Some(exporters) = self.exporters.as_mut().filter(|exporters| !exporters.contains(spelt)) {
            exporters.insert(spelt.clone());
        }
        if self.kind == Kind::Time
            && let Ok(seconds) = spelt.parse::<i64>()
        {
            widen(&mut self.span, seconds);
            self.distance = self.distance.saturating_add(seconds.abs_diff(record_seconds));
        }
    }
}

/// The index of a field, which is added if it is new and there is room.
fn place_of(fields: &mut Fields, label: &str, new: impl FnOnce(&str) -> WireField) -> Option<usize> {
    let local = label.rsplit(':').next().unwrap_or(label);
    let name = simplified(local);
    // A field whose name differs from another only by its namespace keeps that.
    let is_taken =
        fields.get(&name).is_some_and(|field| field.label != label && field.label.contains(':') && local != label);
    let name = if is_taken { simplified(label) } else { name };
    if fields.len() < limits::COLUMNS && !fields.contains_key(&name) {
        fields.insert(name.clone(), new(label));
    }
    fields.get_index_of(&name)
}

struct Collector {
    fields: Fields,
    types: IndexSet<BTreeSet<usize>>,
    /// The type of the records with some fields, and the index of each of those.
    layouts: Layouts<(usize, Vec<Option<usize>>)>,
    attributes: HashMap<&'static str, Option<usize>>,
    utc: TimeReading,
    /// The values of the current record, by field. Their memory is used again.
    values: Vec<String>,
}

impl Collector {
    fn convert(&mut self, unique: &UniqueRecord<'_>) -> WireRecord {
        let record = unique.record();
        let Self { fields, types, layouts, attributes, utc, values } = self;
        let (record_type, places) = layouts.get(record, || {
            let places: Vec<_> = labels(record)
                .iter()
                .zip(&record.fields)
                .map(|(label, field)| {
                    place_of(fields, label, |label| {
                        WireField::new(label, Kind::of(&field.value, field.data_type), field.aggregation)
                    })
                })
                .collect();
            (types.insert_full(places.iter().flatten().copied().collect()).0, places)
        });
        let mut found = Vec::with_capacity(record.attributes.len() + record.fields.len());
        for (name, value) in record.attributes.iter().filter(|(name, _)| ATTRIBUTES.contains(name)) {
            let new = || place_of(fields, name, |label| WireField::new(label, Kind::of(value, name), None));
            found.push((*attributes.entry(name).or_insert_with(new), value, None));
        }
        found.extend(
            places.iter().zip(&record.fields).map(|(place, field)| (*place, &field.value, field.meaning.as_deref())),
        );
        values.iter_mut().for_each(String::clear);
        values.resize(fields.len(), String::new());
        for (place, value, meaning) in found {
            if let Some(((_, field), slot)) =
                place.and_then(|place| fields.get_index_mut(place).zip(values.get_mut(place)))
            {
                field.add(value, meaning, unique.time_ns() / 1_000_000_000, utc, slot);
            }
        }
        let mut growths = unique.growth().into_iter().flat_map(crate::analysis::Growth::amounts);
        let usage = places.iter().zip(&record.fields).filter_map(|(place, field)| match field.aggregation? {
            Aggregation::Sum => place.zip(field.value.integer()),
            Aggregation::Growth => place.zip(growths.next().map(|growth| i128::from(*growth))),
            Aggregation::Maximum | Aggregation::Minimum => None,
        });
        WireRecord {
            values: Values::new(values.iter()),
            record_type: *record_type,
            id: record.id.clone(),
            exporter: unique.exporter().to_owned(),
            frame: unique.message().at().frame,
            time_ns: unique.time_ns(),
            is_delivered: (unique.fate() != RecordFate::Unknown).then(|| unique.fate() == RecordFate::Delivered),
            usage: usage.collect(),
        }
    }
}

impl Wire {
    /// Takes the records whose values are known.
    pub fn read(analysis: &Analysis) -> io::Result<Self> {
        let mut collector = Collector {
            fields: Fields::new(),
            types: IndexSet::new(),
            layouts: Layouts::default(),
            attributes: HashMap::default(),
            utc: TimeReading { zone: jiff::tz::TimeZone::UTC, is_month_first: false },
            values: Vec::new(),
        };
        let mut records = ExternalSort::new(HELD_ITEMS);
        let mut samples = Vec::new();
        let mut stride = 1;
        let mut count = 0u64;
        let summary = analysis.records(|unique| {
            if !unique.record().is_decoded {
                return Ok(());
            }
            let record = collector.convert(unique);
            if samples.len() >= 2 * SAMPLES {
                samples = samples.drain(..).step_by(2).collect();
                stride *= 2;
            }
            samples.extend(count.is_multiple_of(stride).then(|| record.clone()));
            count += 1;
            records.push(count, record)
        })?;
        Ok(Self { fields: collector.fields, types: collector.types, samples, records: records.finish()?, summary })
    }
}
