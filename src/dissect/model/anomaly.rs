//! Usage that was delivered as the protocol demands, and is probably wrong.

use std::fmt;
use std::net::IpAddr;
use std::ops::Range;

use super::Sentence;

/// What is wrong with the usage of an [`Anomaly`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AnomalyKind {
    /// A clock is off, or periods overlap or leave a hole.
    Time,
    /// A value cannot be true.
    Amount,
    /// The same usage came from two sources, or again under new numbers.
    Twice,
    /// A unit has changed, or usage is no longer reported.
    Meaning,
    /// A kind from the report of a later release.
    Other,
}

impl AnomalyKind {
    pub(crate) const ALL: [Self; 5] = [Self::Time, Self::Amount, Self::Twice, Self::Meaning, Self::Other];

    /// `time`, `amount`, `twice`, `meaning` or `other`.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::Time => "time",
            Self::Amount => "amount",
            Self::Twice => "twice",
            Self::Meaning => "meaning",
            Self::Other => "other",
        }
    }
}

/// One fault in the usage, however many records show it. It breaks no rule, and displays as a sentence.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Anomaly {
    /// What is wrong.
    pub kind: AnomalyKind,
    /// When its first record was captured, in nanoseconds since 1970.
    pub begin_ns: i64,
    /// When its last record was captured.
    pub end_ns: i64,
    /// The addresses of the exporters that sent them.
    pub exporters: Vec<IpAddr>,
    /// How many records show it.
    pub records: u64,
    pub(crate) text: Sentence,
    pub(crate) at_stake: Sentence,
    pub(crate) look_alike: Sentence,
    /// The accounts of its records, each with the serials of their transmissions, in ascending order.
    pub(crate) transmissions: Vec<(u32, Range<u64>)>,
}

impl Anomaly {
    /// The customers and the usage at stake, and what harmless thing could look the same, each under its title.
    pub fn details(&self) -> impl Iterator<Item = (&'static str, String)> {
        [("At stake", self.at_stake.to_string()), ("Harmless if", self.look_alike.to_string())].into_iter()
    }

    pub(crate) fn holds(&self, account: u32, serial: u64) -> bool {
        let place = self.transmissions.partition_point(|(own, serials)| (*own, serials.end) <= (account, serial));
        self.transmissions.get(place).is_some_and(|(own, serials)| *own == account && serials.contains(&serial))
    }
}

impl fmt::Display for Anomaly {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}
