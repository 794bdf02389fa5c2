//! Values by consecutive numbers, kept as runs so that the size follows the changes and not the numbers.

use std::ops::Range;

use rangemap::RangeMap;

/// A map from numbers to values, in which consecutive numbers with one value take one entry. Nearly every insertion
/// extends the last run, which is therefore kept outside the map.
#[derive(Clone, Debug)]
pub(super) struct Runs<V> {
    earlier: RangeMap<u64, V>,
    last: Option<(Range<u64>, V)>,
}

impl<V: Copy + Eq> Default for Runs<V> {
    fn default() -> Self {
        Self { earlier: RangeMap::new(), last: None }
    }
}

impl<V: Copy + Eq> Runs<V> {
    pub fn len(&self) -> usize {
        self.earlier.len() + usize::from(self.last.is_some())
    }

    /// One past the highest number.
    pub fn end(&self) -> u64 {
        self.last.as_ref().map_or(0, |(range, _)| range.end)
    }

    pub fn get(&self, number: u64) -> Option<V> {
        match &self.last {
            Some((range, value)) if number >= range.start => (number < range.end).then_some(*value),
            _ => self.earlier.get(&number).copied(),
        }
    }

    /// Adds `number` to the last run, if that ends just before it. Returns whether it did.
    pub fn lengthen(&mut self, number: u64) -> bool {
        self.last.as_mut().filter(|(last, _)| last.end == number).map(|(last, _)| last.end += 1).is_some()
    }

    /// Gives the numbers of `range` this value, whatever they had.
    pub fn set(&mut self, range: Range<u64>, value: V) {
        match &mut self.last {
            Some((last, own)) if last.end == range.start && *own == value => last.end = range.end,
            _ if range.is_empty() => {}
            Some((last, _)) if last.end <= range.start => self.earlier.extend(self.last.replace((range, value))),
            _ => self.change(|map| map.insert(range, value)),
        }
    }

    pub fn remove(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.change(|map| map.remove(range));
        }
    }

    fn change(&mut self, change: impl FnOnce(&mut RangeMap<u64, V>)) {
        self.earlier.extend(self.last.take());
        change(&mut self.earlier);
        self.last = self.earlier.last_range_value().map(|(range, value)| (range.clone(), *value));
        if let Some((range, _)) = &self.last {
            self.earlier.remove(range.clone());
        }
    }

    /// The runs within `range`, cut to it.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, V)> {
        let earlier =
            self.earlier.overlapping(range.start..range.end.max(range.start)).map(|(run, value)| (run.clone(), *value));
        let cut = move |(run, value): (Range<u64>, V)| (run.start.max(range.start)..run.end.min(range.end), value);
        earlier.chain(self.last.clone()).map(cut).filter(|(run, _)| !run.is_empty())
    }

    pub fn iter(&self) -> impl Iterator<Item = (Range<u64>, V)> {
        self.within(0..u64::MAX)
    }

    /// The parts of `range` that have no value.
    pub fn holes(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let mut holes = Vec::new();
        let mut next = range.start;
        for (run, _) in self.within(range.clone()) {
            holes.push(std::mem::replace(&mut next, run.end)..run.start);
        }
        holes.push(next..range.end);
        holes.retain(|hole| !hole.is_empty());
        holes
    }

    /// Where the newer half of the runs begins.
    pub fn middle(&self) -> u64 {
        self.iter().nth(self.len() / 2).map_or(0, |(run, _)| run.start)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    proptest! {
            #![proptest_config(crate::testing::seeded(256))]

            #[test]
            fn runs_behave_like_a_map(changes in prop::collection::vec((0u64..40, 0u64..4, any::<Option<bool>>()), 0..80), from in 0u64..40) {
    let mut runs = super::Runs::default();
    let mut map = BTreeMap::new();
                for (start, len, value) in changes {
                    if let Some(value) = value {
                        runs.set(start..start + len, value);
                        map.extend((start..start + len).map(|number| (number, value)));
                    } else {
                        runs.remove(start..start + len);
                        map.retain(|number, _| !(start..start + len).contains(number));
                    }
                }
                prop_assert!((0..45).all(|number| runs.get(number) == map.get(&number).copied()));
                let absent: Vec<_> = (from..45).filter(|number| !map.contains_key(number)).collect();
                prop_assert_eq!(runs.holes(from..45).into_iter().flatten().collect::<Vec<_>>(), absent);
            }
        }
}
