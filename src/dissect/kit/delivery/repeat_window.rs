//! The fingerprints of the latest records of all exporters, by which a repeat is told.

use std::cell::RefCell;
use std::hash::{BuildHasher, BuildHasherDefault, Hash, Hasher};

use crate::limits;

/// Identifies a record within one analysis.
pub(crate) fn fingerprint(identity: impl Hash) -> u64 {
    static SEED: std::sync::LazyLock<foldhash::quality::RandomState> = std::sync::LazyLock::new(Default::default);
    SEED.hash_one(identity)
}

/// A fingerprint is a seeded hash already.
#[derive(Default)]
struct Unhashed(u64);

impl Hasher for Unhashed {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, byte| hash.rotate_left(8) ^ u64::from(*byte));
    }

    fn write_u64(&mut self, fingerprint: u64) {
        self.0 = fingerprint;
    }
}

/// From a fingerprint to the number of its record within its account.
type Numbers = std::collections::HashMap<u64, u64, BuildHasherDefault<Unhashed>>;

/// A table is slow to fill, since every entry misses the cache. So entries wait in a list until one is
/// looked for, which on a healthy link with sequence numbers is never.
#[derive(Debug, Default)]
struct Generation {
    table: Numbers,
    waiting: Vec<(u64, u64)>,
}

impl Generation {
    #[inline]
    fn table(&mut self) -> &mut Numbers {
        if !self.waiting.is_empty() {
            self.table.extend(self.waiting.drain(..));
            self.waiting.shrink_to(1024);
        }
        &mut self.table
    }
}

/// Two generations, of which the older is dropped whole when the newer is full.
#[derive(Debug, Default)]
pub(super) struct RepeatWindow {
    newer: RefCell<Generation>,
    older: RefCell<Generation>,
    pub generation: u64,
    /// Lost records, which may come again however much later.
    undelivered: Numbers,
}

impl RepeatWindow {
    #[inline]
    fn make_room(&mut self) {
        let newer = self.newer.get_mut();
        if newer.table.len() + newer.waiting.len() >= limits::REPEAT_WINDOW {
            std::mem::swap(newer, self.older.get_mut());
            newer.table.clear();
            newer.waiting.clear();
            self.generation += 1;
        }
    }

    /// Remembers a record that is known to be new.
    #[inline]
    pub fn insert(&mut self, fingerprint: u64, number: u64) {
        self.make_room();
        self.newer.get_mut().waiting.push((fingerprint, number));
    }

    /// The number of the record with this fingerprint, or else remembers it as `number`.
    #[inline]
    pub fn find_or_insert(&mut self, fingerprint: u64, number: u64) -> Option<u64> {
        self.make_room();
        let lost = if self.undelivered.is_empty() { None } else { self.undelivered.remove(&fingerprint) };
        let earlier = lost.or_else(|| self.older.get_mut().table().get(&fingerprint).copied());
        let known = *self.newer.get_mut().table().entry(fingerprint).or_insert(earlier.unwrap_or(number));
        (known != number).then_some(known)
    }

    pub fn contains(&self, fingerprint: u64) -> bool {
        self.undelivered.contains_key(&fingerprint)
            || [&self.newer, &self.older]
                .iter()
                .any(|generation| generation.borrow_mut().table().contains_key(&fingerprint))
    }

    /// Makes a fingerprint stand for a record that is known by other means.
    pub fn assign(&mut self, fingerprint: u64, number: u64) {
        self.newer.get_mut().table().insert(fingerprint, number);
    }

    /// Returns whether there was room.
    pub fn keep(&mut self, fingerprint: u64, number: u64) -> bool {
        let has_room = self.undelivered.len() < limits::LOST_RECORDS;
        self.undelivered.extend(has_room.then_some((fingerprint, number)));
        has_room
    }
}
