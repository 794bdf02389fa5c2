//! A map that holds what was used lately.

use foldhash::HashMap;
use std::collections::hash_map::Entry;

use crate::limits;

/// When it is full, it forgets the entries that were not used since it was last full.
pub(super) struct Recent<T> {
    newer: HashMap<u64, T>,
    older: HashMap<u64, T>,
}

impl<T> Default for Recent<T> {
    fn default() -> Self {
        Self { newer: HashMap::default(), older: HashMap::default() }
    }
}

impl<T> Recent<T> {
    pub fn get_mut(&mut self, key: u64) -> Option<&mut T> {
        self.make_room();
        match self.newer.entry(key) {
            Entry::Occupied(entry) => Some(entry.into_mut()),
            Entry::Vacant(entry) => Some(entry.insert(self.older.remove(&key)?)),
        }
    }

    pub fn insert(&mut self, key: u64, value: T) {
        self.make_room();
        self.newer.insert(key, value);
    }

    fn make_room(&mut self) {
        if self.newer.len() >= limits::AUDIT_WINDOW {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
    }
}
