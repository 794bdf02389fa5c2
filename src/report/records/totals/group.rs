//! The counts and the usage of the records that share their keys.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::dissect::{Aggregation, RecordField};
use crate::limits;
use crate::report::records::sorted::Total;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum Amount {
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

    pub fn digits(self) -> String {
        match self {
            Self::Exact(number) => number.to_string(),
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

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Group {
    pub records: u64,
    pub lost: u64,
    pub unknown: u64,
    /// Per measure: of all records, and of the lost ones.
    pub usage: Vec<[Option<Amount>; 2]>,
}

impl Group {
    #[inline]
    pub fn add_usage(&mut self, measure: usize, amounts: [Option<Amount>; 2], measures: &[Measure]) {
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
}

impl Total for Group {
    type Rules = [Measure];

    #[inline]
    fn add(&mut self, other: &Self, measures: &[Measure]) {
        (self.records, self.lost, self.unknown) =
            (self.records + other.records, self.lost + other.lost, self.unknown + other.unknown);
        for (measure, amounts) in other.usage.iter().enumerate().filter(|(_, [all, _])| all.is_some()) {
            self.add_usage(measure, *amounts, measures);
        }
    }

    #[inline]
    fn prefetch(&self) {
        (0..self.usage.len().min(4)).for_each(|measure| prefetch_index::prefetch_index(&self.usage, measure));
    }
}
