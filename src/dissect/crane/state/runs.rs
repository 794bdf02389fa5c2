//! A set of sequence numbers, kept as runs so that its size follows the holes and not the numbers.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::limits;

/// Each number carries a mark, and a run has one mark.
#[derive(Debug)]
pub struct Runs<M> {
    /// From a run's first number to its end and its mark.
    runs: BTreeMap<u64, (u64, M)>,
    /// How many numbers were ever added.
    pub len: u64,
    /// Runs were dropped at the limit.
    pub has_forgotten: bool,
}

impl<M> Default for Runs<M> {
    fn default() -> Self {
        Self { runs: BTreeMap::new(), len: 0, has_forgotten: false }
    }
}

impl<M: Copy + PartialEq> Runs<M> {
    pub fn get(&self, number: u64) -> Option<M> {
        self.runs.range(..=number).next_back().filter(|(_, (end, _))| number < *end).map(|(_, (_, mark))| *mark)
    }

    /// Adds a number, or returns the mark that it has already.
    #[inline]
    pub fn insert(&mut self, number: u64, mark: M) -> Option<M> {
        if let Some(mut last) = self.runs.last_entry().filter(|last| *last.get() == (number, mark)) {
            last.get_mut().0 += 1;
            self.len += 1;
            return None;
        }
        self.get(number).or_else(|| {
            self.add(number, mark);
            None
        })
    }

    fn add(&mut self, number: u64, mark: M) {
        self.len += 1;
        let joins_next = self.runs.get(&(number + 1)).is_some_and(|(_, next)| *next == mark);
        let end = joins_next.then(|| self.runs.remove(&(number + 1))).flatten().map_or(number + 1, |(end, _)| end);
        match self.runs.range_mut(..number).next_back() {
            Some((_, before)) if *before == (number, mark) => before.0 = end,
            _ => _ = self.runs.insert(number, (end, mark)),
        }
        if self.runs.len() > limits::SEQUENCE_RUNS {
            self.has_forgotten = self.runs.pop_first().is_some();
        }
    }

    /// The parts of `range` that are not in the set.
    pub fn holes(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let mut next = self.runs.range(..range.start).next_back().map_or(0, |(_, (end, _))| *end).max(range.start);
        let mut holes = Vec::new();
        for (start, (end, _)) in self.runs.range(range.clone()) {
            holes.push(next..*start);
            next = *end;
        }
        holes.push(next..range.end);
        holes.retain(|hole| !hole.is_empty());
        holes
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn runs_behave_like_a_map(inserts in prop::collection::vec((0u64..40, any::<bool>()), 0..80), from in 0u64..40) {
            let (mut runs, mut map) = (super::Runs::default(), BTreeMap::new());
            for (number, mark) in inserts {
                prop_assert_eq!(runs.insert(number, mark), map.get(&number).copied());
                map.entry(number).or_insert(mark);
            }
            prop_assert_eq!(runs.len, map.len() as u64);
            let absent: Vec<_> = (from..45).filter(|number| !map.contains_key(number)).collect();
            prop_assert_eq!(runs.holes(from..45).into_iter().flatten().collect::<Vec<_>>(), absent);
        }
    }
}
