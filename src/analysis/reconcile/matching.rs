//! Pairs records with rows, in rounds from the surest key to the loosest.
//!
//! Each round sorts both sides by a hash of some fields, on disk, and passes what finds no partner to the next.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash, Hasher};
use std::io;

use serde::{Deserialize, Serialize};

use super::calibration::Calibration;
use super::spelling::{Kind, is_same};
use super::wire::{HELD_ITEMS, Values, Wire, WireRecord};
use crate::limits;
use crate::util::external_sort::ExternalSort;

/// With more pairs than this, a key tells too little for a search by likeness.
const MOST_PAIRS: usize = 100_000;
/// Marks a field for which a row has no column.
pub(super) const NO_COLUMN: &str = "\u{1e}";

/// A row of the files.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct StoredRow {
    pub values: Values,
    /// The index of its file, and its line.
    pub place: (usize, u64),
}

/// One side of the comparison.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Item {
    Record(WireRecord),
    Row(StoredRow),
}

/// The fields by which one round matches.
#[derive(Debug)]
struct Round {
    key: BTreeSet<usize>,
    /// The key alone proves that a row is a record. Otherwise half of all values must agree too.
    is_proof: bool,
}

/// Takes the results.
pub(super) trait Judge {
    fn pair(&mut self, record: &WireRecord, rows: &[StoredRow]) -> io::Result<()>;
    fn unmatched(&mut self, item: Item) -> io::Result<()>;
    /// Whether a row is from another time or exporter, so that it cannot be an altered record of this capture.
    fn sets_aside(&mut self, row: &StoredRow) -> bool;
}

/// Compares records and rows.
pub(super) struct Matcher<'a> {
    wire: &'a Wire,
    calibration: &'a Calibration,
    rounds: Vec<Round>,
}

impl<'a> Matcher<'a> {
    /// `shared` are the fields that every file has, if its records have them.
    pub fn new(wire: &'a Wire, calibration: &'a Calibration, shared: &BTreeSet<usize>) -> Self {
        let named = |name: &str| wire.fields.get_index_of(name).filter(|index| shared.contains(index));
        let number = named("dsn");
        let document = named("document");
        let content = |is_wanted: fn(Kind) -> bool| -> BTreeSet<usize> {
            let fields =
                wire.fields.values().enumerate().filter(|(_, field)| field.kind.is_plain() && is_wanted(field.kind));
            fields
                .map(|(index, _)| index)
                .filter(|index| shared.contains(index) && ![number, document].contains(&Some(*index)))
                .collect()
        };
        let by_number = match (number, document) {
            (Some(number), Some(document)) => [number, document].into(),
            (Some(number), None) => content(|_| true).into_iter().chain([number]).collect(),
            (None, _) => BTreeSet::new(),
        };
        let rounds = [
            Round { key: by_number, is_proof: true },
            Round { key: content(|_| true), is_proof: true },
            Round { key: number.into_iter().collect(), is_proof: false },
            Round { key: content(|kind| kind != Kind::Integer), is_proof: false },
            Round { key: content(|kind| kind == Kind::Integer), is_proof: false },
        ];
        Self { wire, calibration, rounds: rounds.into_iter().filter(|round| !round.key.is_empty()).collect() }
    }

    /// For each field that both have: its index, the wire's value, the stored one, and whether they mean the same.
    pub fn compare<'v>(
        &'v self,
        record: &'v WireRecord,
        row: &'v StoredRow,
    ) -> impl Iterator<Item = (usize, &'v str, &'v str, bool)> {
        let values = self.wire.fields.values().zip(record.values.iter().zip(row.values.iter())).enumerate();
        values.filter(|(_, (_, (own, stored)))| *stored != NO_COLUMN && !own.is_empty()).map(
            |(index, (field, (own, stored)))| {
                // A row that was booked by hand has no number.
                let is_unnumbered = stored.is_empty() && ["dsn", "document"].contains(&field.label.as_str());
                (index, own, stored, is_unnumbered || is_same(field.kind, own, stored, &self.calibration.times))
            },
        )
    }

    fn key(round: &Round, item: &Item) -> u64 {
        let (Item::Record(WireRecord { values, .. }) | Item::Row(StoredRow { values, .. })) = item;
        let mut hasher = foldhash::quality::FixedState::default().build_hasher();
        for index in &round.key {
            let value = values.get(*index);
            if !value.is_empty() && value != NO_COLUMN {
                (index, value).hash(&mut hasher);
            }
        }
        hasher.finish()
    }

    /// The index of the record that is most like the row, and of equal ones of that with the fewest rows.
    fn most_alike(&self, round: &Round, records: &[(WireRecord, Vec<StoredRow>)], row: &StoredRow) -> Option<usize> {
        let rated = |(index, (record, rows)): (usize, &(WireRecord, Vec<StoredRow>))| {
            let differing = self.compare(record, row).filter(|(.., is_same)| !is_same).count();
            let is_alike = round.is_proof || 2 * differing <= self.compare(record, row).count();
            is_alike.then_some((differing, rows.len(), index))
        };
        let candidates = records.iter().enumerate();
        // No record can be better than one that is equal and has no row yet, so idle customers need no full search.
        let vacant = candidates.clone().filter(|(_, (_, rows))| rows.is_empty());
        let equal = vacant.filter_map(rated).find(|(differing, ..)| *differing == 0);
        equal.or_else(|| candidates.filter_map(rated).min()).map(|(.., index)| index)
    }

    /// Gives each row to a record, and returns what has found no partner.
    fn assign(&self, round: &Round, items: Vec<Item>, judge: &mut dyn Judge) -> io::Result<Vec<Item>> {
        let mut records = Vec::new();
        let mut rows = Vec::new();
        for item in items {
            match item {
                Item::Record(record) => records.push((record, Vec::new())),
                Item::Row(row) => rows.push(row),
            }
        }
        // Of equal records, a delivered one is the likeliest to be stored.
        records.sort_by_key(|(record, _)| record.is_delivered != Some(true));
        let is_searchable = records.len().saturating_mul(rows.len()) <= MOST_PAIRS;
        let mut left = Vec::new();
        for (turn, row) in rows.into_iter().enumerate() {
            let partner = if round.is_proof && (records.len() == 1 || !is_searchable) {
                turn.checked_rem(records.len())
            } else if is_searchable {
                self.most_alike(round, &records, &row)
            } else {
                None
            };
            match partner.and_then(|index| records.get_mut(index)) {
                Some((_, rows)) => rows.push(row),
                None => left.push(Item::Row(row)),
            }
        }
        for (record, rows) in records {
            if rows.is_empty() { left.push(Item::Record(record)) } else { judge.pair(&record, &rows)? }
        }
        Ok(left)
    }

    /// `fill` gives all items.
    pub fn run(
        &self,
        fill: impl FnOnce(&mut dyn FnMut(Item) -> io::Result<()>) -> io::Result<()>,
        judge: &mut dyn Judge,
    ) -> io::Result<()> {
        let Some(first) = self.rounds.first() else { return Ok(()) };
        let mut waiting = ExternalSort::new(HELD_ITEMS);
        fill(&mut |item| waiting.push(Self::key(first, &item), item))?;
        for (index, round) in self.rounds.iter().enumerate() {
            let sorted = std::mem::replace(&mut waiting, ExternalSort::new(HELD_ITEMS)).finish()?;
            let next = self.rounds.get(index + 1);
            for group in sorted.groups_of_at_most(limits::EQUAL_ROWS)? {
                let (_, items) = group?;
                if round.is_proof && items.len() >= limits::EQUAL_ROWS {
                    return Err(io::Error::other(format!(
                        "{} records and rows have the same values in the compared columns, so they cannot be \
                         told apart; the files need a column such as the customer, the time or the number",
                        limits::EQUAL_ROWS
                    )));
                }
                for item in self.assign(round, items, judge)? {
                    let has_had_its_chance = round.is_proof && next.is_none_or(|next| !next.is_proof);
                    match (&item, next) {
                        (Item::Row(row), _) if has_had_its_chance && judge.sets_aside(row) => {}
                        (_, Some(next)) => waiting.push(Self::key(next, &item), item)?,
                        (_, None) => judge.unmatched(item)?,
                    }
                }
            }
        }
        Ok(())
    }
}
