//! One copy of each registration or template set, since a fleet's exporters mostly send the same.

use std::any::Any;
use std::sync::{Arc, Weak};

use foldhash::HashMap;

use super::fingerprint;

#[derive(Debug, Default)]
pub(crate) struct Interner {
    known: HashMap<u64, Weak<dyn Any + Send + Sync>>,
    sweep_at: usize,
}

impl Interner {
    /// `value`, or an equal one that is in use. `source` is all that it was made from.
    pub fn share<T: Any + Send + Sync>(&mut self, source: impl std::hash::Hash, value: T) -> Arc<T> {
        let key = fingerprint((source, value.type_id()));
        if let Some(known) = self.known.get(&key).and_then(|known| known.upgrade()?.downcast().ok()) {
            return known;
        }
        if self.known.len() >= self.sweep_at {
            self.known.retain(|_, known| known.strong_count() > 0);
            self.sweep_at = 2 * self.known.len() + 16;
        }
        let value = Arc::new(value);
        self.known.insert(key, Arc::downgrade(&value) as _);
        value
    }
}

#[test]
fn equal_sources_share_a_value_for_as_long_as_it_is_used() {
    let mut interner = Interner::default();
    let [first, same, other] = [1, 1, 2].map(|source| interner.share(source, "templates"));
    assert!(Arc::ptr_eq(&first, &same) && !Arc::ptr_eq(&first, &other));
    (3..1000).for_each(|source| _ = interner.share(source, "unused"));
    assert!(interner.known.len() < 50);
}
