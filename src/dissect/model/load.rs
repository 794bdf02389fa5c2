//! Usage, and how that of several records is combined.

use std::sync::Arc;

/// How the values of several records make one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Aggregation {
    /// Amounts add up.
    Sum,
    /// A maximum stays a maximum.
    Maximum,
    /// A minimum stays a minimum.
    Minimum,
    /// A running counter gives its growth from one record of a flow to the next.
    Growth,
}

impl Aggregation {
    pub(crate) fn from_name(name: &str) -> Option<Self> {
        [Self::Sum, Self::Maximum, Self::Minimum, Self::Growth].into_iter().find(|known| known.name() == name)
    }

    /// `sum`, `maximum`, `minimum` or `growth`.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::Sum => "sum",
            Self::Maximum => "maximum",
            Self::Minimum => "minimum",
            Self::Growth => "growth",
        }
    }

    pub(crate) fn combine(self, a: i128, b: i128) -> i128 {
        match self {
            Self::Sum | Self::Growth => a.saturating_add(b),
            Self::Maximum => a.max(b),
            Self::Minimum => a.min(b),
        }
    }
}

/// What a load value measures.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Measure {
    /// In words.
    pub unit: Arc<str>,
    /// `None` for an average, a percentage, a rate or a level, of which no total means anything.
    pub aggregation: Option<Aggregation>,
}

/// One load parameter over several records. Those that have no meaningful total are left out.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Load {
    /// The parameter's name.
    pub name: Arc<str>,
    /// What it measures, in words.
    pub unit: Arc<str>,
    /// The values, combined as `aggregation` says.
    pub total: i128,
    /// How they were combined.
    pub aggregation: Aggregation,
}

impl Load {
    pub(crate) fn add_to(self, loads: &mut Vec<Self>) {
        match loads.iter_mut().find(|other| other.name == self.name && other.unit == self.unit) {
            Some(other) => other.total = self.aggregation.combine(other.total, self.total),
            None => loads.push(self),
        }
    }
}
