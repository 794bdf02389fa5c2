//! The counts and the usage of the records that share their keys.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::key::KeyValue;
use crate::dissect::{Aggregation, RecordField, Value};
use crate::limits;

/// The usage of several records.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Amount {
    /// An exact total.
    Integer(i128),
    /// A total to which a floating-point value has contributed.
    Float(f64),
}

impl Amount {
    pub(super) fn of(value: &Value) -> Option<Self> {
        if let Value::Float(number) = value { Some(Self::Float(*number)) } else { value.integer().map(Self::Integer) }
    }

    fn approximately(self) -> f64 {
        match self {
            Self::Integer(number) => number as f64,
            Self::Float(number) => number,
        }
    }

    fn combine(self, other: Self, aggregation: Aggregation) -> Self {
        match (self, other, aggregation) {
            (Self::Integer(a), Self::Integer(b), _) => Self::Integer(aggregation.combine(a, b)),
            (.., Aggregation::Maximum) => Self::Float(self.approximately().max(other.approximately())),
            (.., Aggregation::Minimum) => Self::Float(self.approximately().min(other.approximately())),
            _ => Self::Float(self.approximately() + other.approximately()),
        }
    }
}

/// The part of a period between two times, which count from the period's beginning.
#[derive(Clone, Copy, Debug)]
pub(super) struct Share {
    pub from: i64,
    pub until: i64,
    pub whole: i64,
}

impl Share {
    pub const WHOLE: Self = Self { from: 0, until: 1, whole: 1 };

    /// The shares of an integer add up to it exactly. A maximum or a minimum holds for each part.
    pub fn of(self, amount: Amount, aggregation: Aggregation) -> Amount {
        let is_divided =
            self.until - self.from < self.whole && matches!(aggregation, Aggregation::Sum | Aggregation::Growth);
        match amount {
            _ if !is_divided => amount,
            Amount::Integer(number) => {
                let by = |time: i64| number * i128::from(time) / i128::from(self.whole);
                Amount::Integer(by(self.until) - by(self.from))
            }
            Amount::Float(number) => Amount::Float(number * (self.until - self.from) as f64 / self.whole as f64),
        }
    }
}

/// One kind of usage that adds up across records.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Measure {
    /// The name of its field, with the unit if that name has two meanings.
    pub title: String,
    /// What it measures, in words.
    pub unit: Option<Arc<str>>,
    /// How the values of several records are combined.
    pub aggregation: Aggregation,
}

/// The index of a field's measure, which is added if it is new. `None` at the limit.
pub(super) fn find_measure(
    measures: &mut Vec<Measure>,
    label: &str,
    field: &RecordField,
    aggregation: Aggregation,
) -> Option<usize> {
    let is_same = |measure: &Measure| measure.unit == field.unit && measure.aggregation == aggregation;
    let is_taken = ["records", "lost", "unknown"].contains(&label)
        || measures.iter().any(|measure| measure.title == label && !is_same(measure));
    let unit = field.unit.as_deref().unwrap_or(aggregation.name());
    let title = if is_taken { format!("{label} ({unit})") } else { label.to_owned() };
    let index = measures.iter().position(|measure| measure.title == title).unwrap_or(measures.len());
    if index == measures.len() && index < limits::COLUMNS {
        measures.push(Measure { title, unit: field.unit.clone(), aggregation });
    }
    (index < measures.len()).then_some(index)
}

/// The distinct records that share the values of their keys.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Total {
    /// The value of each key.
    pub by: Vec<KeyValue>,
    /// How many they are.
    pub records: u64,
    /// How many of them were lost.
    pub lost: u64,
    /// How many of them have an unknown fate.
    pub unknown: u64,
    /// How many of them have a counter whose growth is doubtful, and so is left out.
    pub doubtful: u64,
    /// How many different values they have for the key that is counted.
    pub(crate) distinct: u64,
    /// Their usage, for each measure that any of them has.
    pub usage: Vec<Option<Amount>>,
    /// The part of that usage which the lost records carry, and which no other record makes up for.
    pub lost_usage: Vec<Option<Amount>>,
}

pub(super) fn add_amount(usage: &mut Vec<Option<Amount>>, measure: usize, amount: Amount, measures: &[Measure]) {
    if usage.len() <= measure {
        usage.resize(measure + 1, None);
    }
    if let Some((total, measure)) = usage.get_mut(measure).zip(measures.get(measure)) {
        *total = Some(total.map_or(amount, |total| total.combine(amount, measure.aggregation)));
    }
}

impl Total {
    pub(super) fn add(&mut self, other: &Self, measures: &[Measure]) {
        self.records += other.records;
        self.lost += other.lost;
        self.unknown += other.unknown;
        self.doubtful += other.doubtful;
        for (own, other) in [(&mut self.usage, &other.usage), (&mut self.lost_usage, &other.lost_usage)] {
            for (measure, amount) in other.iter().enumerate() {
                if let Some(amount) = amount {
                    add_amount(own, measure, *amount, measures);
                }
            }
        }
    }

    /// Gives both lists an entry for each measure. Of usage that adds up, none was lost unless a record says so.
    pub(super) fn complete(&mut self, measures: &[Measure]) {
        self.usage.resize(measures.len(), None);
        self.lost_usage.resize(measures.len(), None);
        for ((usage, lost), measure) in self.usage.iter().zip(&mut self.lost_usage).zip(measures) {
            if usage.is_some() && matches!(measure.aggregation, Aggregation::Sum | Aggregation::Growth) {
                lost.get_or_insert(Amount::Integer(0));
            }
        }
    }
}
