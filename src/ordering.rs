//! One sort for every list that is off a message's way. The standard one is compiled anew for each call, and those
//! copies lengthen the build.

use std::cmp::Ordering;

pub(crate) trait OrderBy<T> {
    /// Sorts by `key`. Equal items keep their order.
    fn order_by<K: Ord>(&mut self, key: impl Fn(&T) -> K);
}

#[expect(clippy::indexing_slicing, reason = "every index is below the length")]
impl<T> OrderBy<T> for [T] {
    fn order_by<K: Ord>(&mut self, key: impl Fn(&T) -> K) {
        for (place, other) in swaps(self.len(), &|a, b| key(&self[a]).cmp(&key(&self[b]))).into_iter().enumerate() {
            self.swap(place, other);
        }
    }
}

/// For each place in turn, the place to swap it with.
#[expect(clippy::indexing_slicing, reason = "every index is below the length")]
fn swaps(len: usize, compare: &dyn Fn(usize, usize) -> Ordering) -> Vec<usize> {
    let mut sources: Vec<_> = (0..len).collect();
    sources.sort_by(|a, b| compare(*a, *b));
    for place in 0..len {
        // An item that began further left has been swapped away since.
        while sources[place] < place {
            sources[place] = sources[sources[place]];
        }
    }
    sources
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::OrderBy;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]

        #[test]
        fn the_order_is_that_of_the_standard_sort(mut items in prop::collection::vec((0..9u8, any::<u16>()), 0..80)) {
            let mut expected = items.clone();
            expected.sort_by_key(|item| item.0);
            items.order_by(|item| item.0);
            prop_assert_eq!(items, expected);
        }
    }
}
