//! A map that holds what was used lately.

use foldhash::HashMap;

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
        if !self.newer.contains_key(&key) {
            let value = self.older.remove(&key)?;
            self.insert(key, value);
        }
        self.newer.get_mut(&key)
    }

    pub fn insert(&mut self, key: u64, value: T) {
        if self.newer.len() >= limits::AUDIT_WINDOW {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        self.newer.insert(key, value);
    }
}
