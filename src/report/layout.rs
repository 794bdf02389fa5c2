//! What is worked out once for all records that have the same fields.

use std::hash::{BuildHasher, Hasher};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::dissect::{Record, RecordField};

const LAYOUTS: usize = 4096;

/// Each field's name, made unique within its record.
pub(super) fn labels(record: &Record) -> Vec<String> {
    let mut seen = HashSet::default();
    let label = |(index, field): (usize, &RecordField)| {
        let name = field.name.as_deref().map_or_else(|| format!("#{}", field.id), str::to_owned);
        if seen.insert(name.clone()) { name } else { format!("{name} ({})", index + 1) }
    };
    record.fields.iter().enumerate().map(label).collect()
}

pub(super) struct Layouts<T> {
    /// By the addresses of the names and units, which stay valid because these are held here.
    known: HashMap<u64, (Vec<Arc<str>>, T)>,
}

impl<T> Default for Layouts<T> {
    fn default() -> Self {
        Self { known: HashMap::default() }
    }
}

impl<T> Layouts<T> {
    #[inline]
    pub fn get(&mut self, record: &Record, make: impl FnOnce() -> T) -> &T {
        let mut hasher = self.known.hasher().build_hasher();
        for field in &record.fields {
            let address = |text: &Option<Arc<str>>| text.as_ref().map_or(0, |text| text.as_ptr().addr() as u64);
            hasher.write_u128(
                u128::from(address(&field.name)) << 64 | u128::from(address(&field.unit) ^ u64::from(field.id) << 32),
            );
        }
        if self.known.len() >= LAYOUTS {
            self.known.clear();
        }
        let texts = || record.fields.iter().flat_map(|field| [&field.name, &field.unit]).flatten().cloned().collect();
        &self.known.entry(hasher.finish()).or_insert_with(|| (texts(), make())).1
    }
}
