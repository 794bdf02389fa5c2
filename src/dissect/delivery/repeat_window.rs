//! The fingerprints of the latest records of all exporters, by which a repeat is told.

use std::cell::RefCell;
use std::hash::{BuildHasher, Hash};

use foldhash::HashMap;
use hashbrown::HashTable;

use crate::limits;

/// Identifies a record within one analysis.
pub(crate) fn fingerprint(identity: impl Hash) -> u64 {
    static SEED: std::sync::LazyLock<foldhash::quality::RandomState> = std::sync::LazyLock::new(Default::default);
    SEED.hash_one(identity)
}

/// All generations but the newest are full, and together they hold the limit.
pub(super) const GENERATIONS: usize = 5;
/// How many records a generation holds.
const GENERATION: usize = limits::REPEAT_WINDOW / (GENERATIONS - 1);

/// Records in the order of their arrival.
#[derive(Debug, Default)]
struct Generation {
    fingerprints: Vec<u64>,
    /// The low half of each one's number within its series.
    numbers: Vec<u32>,
    /// The place of each fingerprint. The index is filled only when a record is looked for, which numbered records that
    /// come in order never are.
    index: HashTable<u32>,
}

fn hash_at(fingerprints: &[u64]) -> impl Fn(&u32) -> u64 {
    |place| fingerprints.get(*place as usize).copied().unwrap_or(0)
}

impl Generation {
    fn push(&mut self, fingerprint: u64, number: u64) {
        self.fingerprints.push(fingerprint);
        self.numbers.push(number as u32);
    }

    fn index_all(&mut self) {
        let Self { fingerprints, index, .. } = self;

        for (place, fingerprint) in fingerprints.iter().enumerate().skip(index.len()) {
            index.insert_unique(*fingerprint, place as u32, hash_at(fingerprints));
        }
    }

    /// The number of the record with this fingerprint, or else adds it with that of `unknown`.
    fn find_or_push(&mut self, fingerprint: u64, unknown: impl FnOnce() -> u64) -> Option<u32> {
        if self.index.len() < self.fingerprints.len() {
            self.index_all();
        }
        let Self { fingerprints, numbers, index } = self;
        match index.entry(
            fingerprint,
            |place| fingerprints.get(*place as usize) == Some(&fingerprint),
            hash_at(fingerprints),
        ) {
            hashbrown::hash_table::Entry::Occupied(place) => return numbers.get(*place.get() as usize).copied(),
            hashbrown::hash_table::Entry::Vacant(room) => room.insert(fingerprints.len() as u32),
        };
        self.push(fingerprint, unknown());
        None
    }

    fn find(&mut self, fingerprint: u64) -> Option<&mut u32> {
        if self.index.len() < self.fingerprints.len() {
            self.index_all();
        }
        let place =
            self.index.find(fingerprint, |place| self.fingerprints.get(*place as usize) == Some(&fingerprint))?;
        self.numbers.get_mut(*place as usize)
    }

    fn clear(&mut self) {
        self.fingerprints.clear();
        self.numbers.clear();
        self.index.clear();
    }
}

/// The fingerprints of at least the latest [`limits::REPEAT_WINDOW`] records, each with the number of its record. They
/// are kept in generations, and the oldest generation is dropped whole when the newest is full.
#[derive(Debug, Default)]
pub(super) struct RepeatWindow {
    newest: RefCell<Generation>,
    /// The latest first.
    older: [RefCell<Generation>; GENERATIONS - 1],
    pub generation: u64,
    /// The numbers of lost records, which may come again however much later, by their essence.
    undelivered: HashMap<u64, u64>,
}

impl RepeatWindow {
    /// Comes before the records of each message.
    pub fn make_room(&mut self) {
        if self.newest.get_mut().fingerprints.len() >= GENERATION {
            self.begin_generation();
        }
    }

    fn begin_generation(&mut self) {
        self.older.iter().for_each(|older| older.swap(&self.newest));
        self.newest.get_mut().clear();
        self.generation += 1;
    }

    /// Returns the number of the record with this fingerprint, if one of the latest `generations` holds it. Otherwise
    /// the fingerprint is remembered with `next`, the next number of its series.
    pub fn find_or_insert(&mut self, fingerprint: u64, next: u64, generations: usize) -> Option<u64> {
        if generations > 0 {
            return self.search(fingerprint, next, generations);
        }
        self.newest.get_mut().push(fingerprint, next);
        None
    }

    fn search(&mut self, fingerprint: u64, next: u64, generations: usize) -> Option<u64> {
        let Self { newest, older, .. } = self;
        let widen = |low: u32| next.saturating_sub((next as u32).wrapping_sub(low).into());
        let mut earlier = None;
        let known = newest.get_mut().find_or_push(fingerprint, || {
            let mut older = older.iter_mut().take(generations - 1);
            earlier = older.find_map(|older| older.get_mut().find(fingerprint).copied()).map(widen);
            earlier.unwrap_or(next)
        });
        known.map(widen).or(earlier)
    }

    pub fn contains(&self, fingerprint: u64) -> bool {
        self.older.iter().chain([&self.newest]).any(|generation| generation.borrow_mut().find(fingerprint).is_some())
    }

    /// Makes a fingerprint stand for a record that is known by other means.
    pub fn assign(&mut self, fingerprint: u64, number: u64) {
        let newest = self.newest.get_mut();
        match newest.find(fingerprint) {
            Some(known) => *known = number as u32,
            None => newest.push(fingerprint, number),
        }
    }

    /// The number of the lost record with this essence, which is then forgotten.
    pub fn take_undelivered(&mut self, essence: u64) -> Option<u64> {
        if self.undelivered.is_empty() { None } else { self.undelivered.remove(&essence) }
    }

    /// Remembers an essence until it comes again. Returns whether there was room.
    pub fn keep(&mut self, essence: u64, number: u64) -> bool {
        let has_room = self.undelivered.len() < limits::LOST_RECORDS;
        self.undelivered.extend(has_room.then_some((essence, number)));
        has_room
    }
}
