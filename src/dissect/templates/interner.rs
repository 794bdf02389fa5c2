//! One copy of each registration or template set, since a fleet's exporters mostly send the same.

use std::any::Any;
use std::sync::{Arc, Weak};

use foldhash::HashMap;

use crate::dissect::delivery::fingerprint;
use crate::limits;

/// Hands out one shared copy of equal definitions, and bounds the size of those that are in use.
/// A size is a number of parameters or keys.
#[derive(Debug, Default)]
pub(crate) struct Interner {
    /// Each definition with its size, by the hash of its source. The sessions that use a definition own it.
    known: HashMap<u64, (Weak<dyn Any + Send + Sync>, usize)>,
    /// The sum of those sizes, which includes definitions that have fallen out of use since the last sweep.
    size: usize,
    /// How much may be added before the next sweep. Waiting in proportion keeps the cost per definition constant.
    until_sweep: usize,
}

impl Interner {
    /// `value`, or an equal one that is in use; `None` if there is no room for `size` more. `source` is all that it was
    /// made from.
    pub fn share<T: Any + Send + Sync>(
        &mut self,
        source: impl std::hash::Hash,
        value: T,
        size: usize,
    ) -> Option<Arc<T>> {
        let key = fingerprint((source, value.type_id()));
        let size = size + 1;
        if let Some(known) = self.known.get(&key).and_then(|(known, _)| known.upgrade()?.downcast().ok()) {
            return Some(known);
        }
        self.until_sweep = self.until_sweep.checked_sub(size).unwrap_or_else(|| self.sweep());
        let value = (self.size + size <= limits::SHARED_DEFINITIONS).then(|| Arc::new(value))?;
        let replaced = self.known.insert(key, (Arc::downgrade(&value) as _, size));
        self.size = self.size + size - replaced.map_or(0, |(_, size)| size);
        Some(value)
    }

    /// Forgets the definitions that nobody uses. Returns how much may be added before the next sweep.
    fn sweep(&mut self) -> usize {
        self.known.retain(|_, (known, _)| known.strong_count() > 0);
        self.size = self.known.values().map(|(_, size)| size).sum();
        self.known.len() + 16
    }
}

#[test]
fn equal_sources_share_a_value_for_as_long_as_it_is_used() {
    let mut interner = Interner::default();
    let [first, same, other] = [1, 1, 2].map(|source| interner.share(source, "templates", 0).unwrap());
    assert!(Arc::ptr_eq(&first, &same) && !Arc::ptr_eq(&first, &other));
    (3..1000).for_each(|source| _ = interner.share(source, "unused", 0));
    assert!(interner.known.len() < 50);
}

#[test]
fn only_what_is_in_use_takes_room() {
    let mut interner = Interner::default();
    let half = limits::SHARED_DEFINITIONS / 2;
    let first = interner.share(1, "templates", half);
    assert!(interner.share(1, "templates", half).is_some() && interner.share(2, "templates", half).is_none());
    drop(first);
    assert!(interner.share(2, "templates", half).is_some());
}
