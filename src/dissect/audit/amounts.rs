//! Finds values that cannot be true, units that change, and amounts that are no longer sent.

use std::sync::Arc;

use foldhash::HashMap;

use super::Subject;
use super::tally::{Fault, Flaw, Tallies, Tally};
use crate::dissect::model::{Aggregation, RecordField, SecretKind, Sentence, Value, sentence};
use crate::limits;

/// No customer's line carries more, in bytes per second. It is 10 Tbit/s.
const GREATEST_RATE: u64 = 1_250_000_000_000;
/// So many values must look swapped, or like floats, or unconverted.
const LEAST_VALUES: u64 = 3;
/// Where a protocol does not say what a field means, these words in its name show an amount.
const AMOUNT_WORDS: [&str; 6] = ["octet", "byte", "packet", "pkts", "volume", "duration"];
/// The size of each unit of data in bits, as a power of two.
const DATA_UNITS: [(&str, f64); 6] =
    [("bits", 0.0), ("kilobits", 10.0), ("bytes", 3.0), ("kilobytes", 13.0), ("megabytes", 23.0), ("gigabytes", 33.0)];

/// The typical size of values.
#[derive(Clone, Copy, Debug, Default)]
struct Magnitude {
    values: u64,
    sum_of_logarithms: u64,
}

impl Magnitude {
    fn add(&mut self, value: u64) {
        if let Some(logarithm) = value.checked_ilog2() {
            self.values += 1;
            self.sum_of_logarithms += u64::from(logarithm);
        }
    }

    /// As a power of two.
    fn mean(self) -> Option<f64> {
        (self.values >= LEAST_VALUES).then(|| self.sum_of_logarithms as f64 / self.values as f64)
    }
}

/// What one field of one account has held.
struct History {
    name: Arc<str>,
    unit: Option<Arc<str>>,
    magnitude: Magnitude,
    latest: u64,
    /// Some of its values look swapped, or like floats. Another service may have a sound field of the same name.
    is_suspect: bool,
    /// The unit and the values before the unit changed.
    former: Option<(Arc<str>, Magnitude)>,
    /// A protocol that says nothing about its fields may stop sending this one, which looks like an amount.
    may_be_disabled: bool,
}

/// The checks on single values.
#[derive(Default)]
pub(super) struct AmountChecks {
    /// By account, and then by the definition and the field's ID.
    histories: HashMap<u32, HashMap<u64, Vec<(u32, History)>>>,
    fields: usize,
}

fn size_of_unit(unit: &str) -> Option<f64> {
    let (_, name) = unit.rsplit_once(", ")?;
    DATA_UNITS.iter().find(|(known, _)| *known == name).map(|(_, size)| *size)
}

fn secret(value: impl std::fmt::Display) -> Sentence {
    Sentence::secret(SecretKind::Value, value)
}

/// Each wrong encoding that would explain the value, with what the value would then be.
fn wrong_encodings(value: u64) -> impl Iterator<Item = (Flaw, String)> {
    let float = f64::from_bits(value);
    let as_float = (1e-3..1e15).contains(&float).then(|| (Flaw::Float, float.to_string()));
    let swapped =
        (value >= 1 << 48 && value.swap_bytes() < 1 << 40).then(|| (Flaw::Swapped, value.swap_bytes().to_string()));
    as_float.into_iter().chain(swapped)
}

fn impossible(field: &RecordField, value: u64, subject: &Subject<'_>) -> Option<(Flaw, Sentence)> {
    let unit = field.unit.as_deref()?;
    // All ones is a common way to say that a value is unknown.
    if [u8::MAX.into(), u16::MAX.into(), u32::MAX.into(), u64::MAX].contains(&value) {
        return None;
    }
    if unit.starts_with("percent") {
        return (value > 100).then(|| (Flaw::Percentage, sentence!["one reads ", secret(value)]));
    }
    if field.aggregation != Some(Aggregation::Sum) || value < GREATEST_RATE {
        return None;
    }
    if value > i64::MAX as u64 {
        let example = sentence![
            "one reads ",
            secret(value),
            ", as a negative ",
            secret(value.cast_signed()),
            " does after an underflow"
        ];
        return Some((Flaw::Impossible, example));
    }
    let begin_ns = subject.record.begin_ns?;
    let seconds = (subject.record.time_ns?.saturating_sub(begin_ns) / 1_000_000_000).max(1) as u64;
    let example = || {
        sentence!["one reads ", secret(value), Sentence::public(format!(" in {seconds} s, which exceeds 10 Tbit/s"))]
    };
    (unit.ends_with(", bytes") && value / seconds > GREATEST_RATE).then(|| (Flaw::Impossible, example()))
}

impl History {
    fn new(field: &RecordField) -> Self {
        let name: Arc<str> = field.label().into();
        let lower = name.to_lowercase();
        let may_be_disabled = field.unit.is_none() && AMOUNT_WORDS.iter().any(|word| lower.contains(word));
        Self {
            name,
            unit: field.unit.clone(),
            magnitude: Magnitude::default(),
            latest: 0,
            is_suspect: false,
            former: None,
            may_be_disabled,
        }
    }

    fn check(&mut self, field: &RecordField, value: u64, subject: &Subject<'_>, tallies: &mut Tallies) {
        if self.unit != field.unit {
            let before = std::mem::replace(self, Self::new(field));
            self.former = before.unit.map(|unit| (unit, before.magnitude)).filter(|_| before.name == self.name);
            tallies.remove(subject.account, Fault::Value(self.name.clone(), Flaw::UnitChanged));
        }
        self.magnitude.add(value);
        let mut add = |flaw, example: &dyn Fn() -> Sentence| {
            tallies.add(Fault::Value(self.name.clone(), flaw), subject, example);
        };
        // A value that never changes, or has few bits set, may be an ID or a mask.
        let is_varied = std::mem::replace(&mut self.latest, value) != value && value.count_ones() > 2;
        for (flaw, right) in wrong_encodings(value).filter(|_| is_varied || field.unit.is_some()) {
            self.is_suspect = true;
            add(flaw, &|| sentence!["one reads ", secret(value), ", and would be ", secret(&right)]);
        }
        if let Some((flaw, example)) = impossible(field, value, subject) {
            add(flaw, &|| example.clone());
        }
        if let Some(((former, _), unit)) = self.former.as_ref().zip(self.unit.as_ref()) {
            add(Flaw::UnitChanged, &|| Sentence::public(format!("it was \"{former}\", and is \"{unit}\"")));
        }
    }

    /// Whether the values have kept their size, although their unit has changed its own.
    fn ignores_new_unit(&self) -> Option<bool> {
        let (former_unit, former) = self.former.as_ref()?;
        let expected = size_of_unit(former_unit)? - size_of_unit(self.unit.as_ref()?)?;
        let found = self.magnitude.mean()? - former.mean()?;
        Some(found.abs() < expected.abs() / 3.0)
    }
}

impl AmountChecks {
    pub fn is_full(&self) -> bool {
        self.fields >= limits::AUDITED_FIELDS
    }

    pub fn check(&mut self, subject: &Subject<'_>, tallies: &mut Tallies) {
        let has_room = !self.is_full();
        let definitions = self.histories.entry(subject.account).or_default();
        if !has_room && !definitions.contains_key(&subject.definition) {
            return;
        }
        let histories = definitions.entry(subject.definition).or_default();
        let is_numbered = subject.record.content_hash.is_some();
        let fields = subject.record.fields.iter().take(limits::AUDITED_FIELDS_OF_RECORD);
        for field in fields.clone().filter(|field| field.is_wanted && (is_numbered || field.unit.is_some())) {
            let Value::Unsigned(value) = field.value else { continue };
            let place = histories.partition_point(|(id, _)| *id < field.id);
            if has_room && histories.get(place).is_none_or(|(id, _)| *id != field.id) {
                histories.insert(place, (field.id, History::new(field)));
                self.fields += 1;
            }
            if let Some((_, history)) = histories.get_mut(place).filter(|(id, _)| *id == field.id) {
                history.check(field, value, subject, tallies);
            }
        }
        // A record that keeps one of its amounts may still be billed.
        let mut amounts =
            histories.iter().filter(|(_, history)| history.may_be_disabled && history.magnitude.values > 0);
        if amounts.clone().all(|(id, _)| fields.clone().all(|field| field.id != *id))
            && let Some((_, history)) = amounts.next()
        {
            tallies.add(Fault::Value(history.name.clone(), Flaw::Disabled), subject, Sentence::default);
        }
    }

    pub fn proves(&self, account: u32, name: &Arc<str>, flaw: Flaw, tally: &Tally, tallies: &Tallies) -> bool {
        let all = self.histories.get(&account).into_iter().flat_map(HashMap::values).flatten();
        let mut histories = all.map(|(_, history)| history).filter(|history| history.name == *name);
        let values: u64 =
            histories.clone().filter(|history| history.is_suspect).map(|history| history.magnitude.values).sum();
        let is_nearly_all = |records: u64| records >= LEAST_VALUES && records >= values - values / 10;
        let has = |flaw| is_nearly_all(tallies.records(account, Fault::Value(name.clone(), flaw)));
        match flaw {
            Flaw::Float => has(Flaw::Float),
            // The low bytes of a whole number's float are zero too.
            Flaw::Swapped => has(Flaw::Swapped) && !has(Flaw::Float),
            Flaw::Impossible | Flaw::Percentage => !has(Flaw::Float) && !has(Flaw::Swapped),
            Flaw::UnitChanged => histories.any(|history| history.ignores_new_unit() == Some(true)),
            Flaw::Disabled => tally.records >= LEAST_VALUES,
        }
    }
}
