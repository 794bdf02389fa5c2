//! The order of a table.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::dissect::Value;
use crate::limits;

/// A message, and one of its records.
pub type Place = (u64, usize);

/// The value of a cell, for sorting.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Number(i128),
    Address(std::net::IpAddr),
    Text(String),
}

impl Key {
    pub fn number(number: impl Into<i128>) -> Self {
        Self::Number(number.into())
    }

    pub fn text(text: &str) -> Self {
        Self::Text(crate::util::text::cut(text, 64))
    }

    pub fn of(value: &Value) -> Self {
        match value {
            Value::Float(number) => Self::Number((number * 1e6) as i128),
            Value::Address(address) => Self::Address(*address),
            Value::Time(time) => Self::number(crate::util::clock::parse_rfc3339(time).unwrap_or(0)),
            other => other.integer().map_or_else(|| Self::text(&other.plain()), Self::Number),
        }
    }
}

/// The column that a table is sorted by, and the direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Order {
    pub column: usize,
    pub is_descending: bool,
}

/// Rows without a value come last either way.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    Up(Key),
    Down(Reverse<Key>),
    Absent,
}

impl Order {
    pub fn rank(self, key: Option<Key>) -> Rank {
        key.map_or(Rank::Absent, |key| if self.is_descending { Rank::Down(Reverse(key)) } else { Rank::Up(key) })
    }
}

/// Sorts a short table.
pub fn sort<T>(rows: &mut [T], order: Option<Order>, key: impl Fn(&T, usize) -> Option<Key>) {
    if let Some(order) = order {
        rows.sort_by_cached_key(|row| order.rank(key(row, order.column)));
    }
}

/// The first rows of a list of any length, found a slice at a time.
#[derive(Default)]
pub struct Sorted {
    best: BTreeSet<(Rank, Place)>,
    pub places: Vec<Place>,
    /// Messages from this ID on have not been looked at.
    pub scanned: u64,
    pub is_cut: bool,
    is_stale: bool,
}

impl Sorted {
    pub fn add(&mut self, rank: Rank, place: Place) {
        self.is_cut |= self.best.len() >= limits::SORTED_ROWS;
        if !self.is_cut || self.best.last().is_some_and(|(last, _)| rank < *last) && self.best.pop_last().is_some() {
            self.is_stale |= self.best.insert((rank, place));
        }
    }

    pub fn publish(&mut self) {
        if std::mem::take(&mut self.is_stale) {
            self.places = self.best.iter().map(|(_, place)| *place).collect();
        }
    }
}
