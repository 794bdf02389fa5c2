//! The counts and the usage of the records that share their keys.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::dissect::{Aggregation, RecordField};
use crate::limits;
use crate::report::records::sorted::Total;

/// Aligned as it is by itself, it would make each total a third larger.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[repr(Rust, packed(8))]
pub(super) struct Integer(i128);

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum Amount {
    Exact(Integer),
    /// The bits of a float.
    Float(u64),
}

impl Amount {
    pub fn exact(number: i128) -> Self {
        Self::Exact(Integer(number))
    }
    fn combine(self, other: Self, aggregation: Aggregation) -> Self {
        let float = |amount| match amount {
            Self::Exact(Integer(number)) => number as f64,
            Self::Float(bits) => f64::from_bits(bits),
        };
        match (self, other) {
            (Self::Exact(Integer(a)), Self::Exact(Integer(b))) => Self::exact(aggregation.combine(a, b)),
            _ => Self::Float((float(self) + float(other)).to_bits()),
        }
    }

    pub fn digits(self) -> String {
        match self {
            Self::Exact(Integer(number)) => number.to_string(),
            Self::Float(bits) if f64::from_bits(bits).is_finite() => format!("{:?}", f64::from_bits(bits)),
            Self::Float(_) => "null".to_owned(),
        }
    }
}

/// Usage that adds up across records.
pub(super) struct Measure {
    pub title: String,
    pub unit: Option<Arc<str>>,
    pub aggregation: Aggregation,
}

/// The index of a measure. One name with two meanings gives two.
pub(super) fn measure(
    measures: &mut Vec<Measure>,
    label: &str,
    field: &RecordField,
    aggregation: Aggregation,
) -> Option<usize> {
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

/// By measure.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Usage(pub Vec<Option<Amount>>);

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Group {
    pub records: u64,
    pub lost: u64,
    pub unknown: u64,
    pub usage: Usage,
    pub lost_usage: Usage,
}

impl Usage {
    pub fn add(&mut self, measure: usize, amount: Amount, measures: &[Measure]) {
        if self.0.len() <= measure {
            self.0.reserve_exact(measures.len().saturating_sub(self.0.len()));
            self.0.resize(measure + 1, None);
        }
        if let Some((total, measure)) = self.0.get_mut(measure).zip(measures.get(measure)) {
            *total = Some(total.map_or(amount, |total| total.combine(amount, measure.aggregation)));
        }
    }
    fn add_all(&mut self, other: &Self, measures: &[Measure]) {
        for (measure, amount) in other.0.iter().enumerate() {
            if let Some(amount) = amount {
                self.add(measure, *amount, measures);
            }
        }
    }
}

impl Total for Group {
    type Rules = [Measure];
    fn add(&mut self, other: &Self, measures: &[Measure]) {
        (self.records, self.lost, self.unknown) =
            (self.records + other.records, self.lost + other.lost, self.unknown + other.unknown);
        self.usage.add_all(&other.usage, measures);
        self.lost_usage.add_all(&other.lost_usage, measures);
    }
    fn prefetch(&self) {
        for measure in [0, 2, 3] {
            prefetch_index::prefetch_index(&self.usage.0, measure);
        }
    }
}
