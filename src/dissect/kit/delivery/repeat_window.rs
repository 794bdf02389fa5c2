//! The fingerprints of the latest records of all exporters, by which a repeat is told.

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

/// Two generations, of which the older is dropped whole when the newer is full.
#[derive(Debug, Default)]
pub(super) struct RepeatWindow {
    newer: Numbers,
    older: Numbers,
    pub generation: u64,
    /// Lost records, which may come again however much later.
    undelivered: Numbers,
}

impl RepeatWindow {
    /// The number of the record with this fingerprint, or else remembers it as `number`.
    #[inline]
    pub fn find_or_insert(&mut self, fingerprint: u64, number: u64) -> Option<u64> {
        if self.newer.len() >= limits::REPEAT_WINDOW {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
            self.generation += 1;
        }
        let lost = if self.undelivered.is_empty() { None } else { self.undelivered.remove(&fingerprint) };
        let earlier = lost.or_else(|| self.older.get(&fingerprint).copied());
        let known = *self.newer.entry(fingerprint).or_insert(earlier.unwrap_or(number));
        (known != number).then_some(known)
    }

    pub fn contains(&self, fingerprint: u64) -> bool {
        [&self.newer, &self.older, &self.undelivered].iter().any(|numbers| numbers.contains_key(&fingerprint))
    }

    /// Makes a fingerprint stand for a record that is known by other means.
    pub fn assign(&mut self, fingerprint: u64, number: u64) {
        self.newer.insert(fingerprint, number);
    }

    /// Returns whether there was room.
    pub fn keep(&mut self, fingerprint: u64, number: u64) -> bool {
        let has_room = self.undelivered.len() < limits::LOST_RECORDS;
        self.undelivered.extend(has_room.then_some((fingerprint, number)));
        has_room
    }
}
