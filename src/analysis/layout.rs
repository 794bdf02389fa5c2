//! What is worked out once for all records that have the same fields.

use std::hash::{BuildHasher, Hasher};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::dissect::{Record, RecordField};

/// The fields of all layouts that are kept.
const FIELDS: usize = 16_384;

/// Each field's name, made unique within its record.
pub(crate) fn labels(record: &Record) -> Vec<String> {
    let mut seen = HashSet::default();
    let label = |(index, field): (usize, &RecordField)| {
        let name = field.name.as_deref().map_or_else(|| format!("#{}", field.id), str::to_owned);
        if seen.insert(name.clone()) { name } else { format!("{name} ({})", index + 1) }
    };
    record.fields.iter().enumerate().map(label).collect()
}

/// A value for each list of fields that records have, such as the columns of those fields.
pub(crate) struct Layouts<T> {
    /// By the addresses of the names and units, which stay valid because these are held here.
    known: HashMap<u64, (Vec<Arc<str>>, T)>,
    fields: usize,
}

impl<T> Default for Layouts<T> {
    fn default() -> Self {
        Self { known: HashMap::default(), fields: 0 }
    }
}

impl<T> Layouts<T> {
    pub fn get(&mut self, record: &Record, make: impl FnOnce() -> T) -> &T {
        let mut hasher = self.known.hasher().build_hasher();
        for field in &record.fields {
            let address = |text: &Option<Arc<str>>| text.as_ref().map_or(0, |text| text.as_ptr().addr() as u64);
            let kind = field.aggregation.map_or(0, |how| how as u64 + 1) << 56 | field.data_type.as_ptr().addr() as u64;
            hasher.write_u128(u128::from(address(&field.name)) << 64 | u128::from(address(&field.unit)));
            hasher.write_u128(u128::from(kind) << 64 | u128::from(field.id));
        }
        let key = hasher.finish();
        if self.fields >= FIELDS && !self.known.contains_key(&key) {
            self.known.clear();
            self.fields = 0;
        }
        let texts = || record.fields.iter().flat_map(|field| [&field.name, &field.unit]).flatten().cloned().collect();
        let add = || {
            self.fields += 1 + record.fields.len();
            (texts(), make())
        };
        &self.known.entry(key).or_insert_with(add).1
    }
}
