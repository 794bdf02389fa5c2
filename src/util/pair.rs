//! One value for each end of a connection.

use std::ops::{Index, IndexMut};

/// Names one of two ends.
pub(crate) trait End: Copy {
    fn is_first(self) -> bool;
}

/// Two values, indexed by a side or by a peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Pair<T>(pub T, pub T);

impl<T> Pair<T> {
    /// The value of `end`, then that of the other end.
    pub fn split(&mut self, end: impl End) -> (&mut T, &mut T) {
        if end.is_first() { (&mut self.0, &mut self.1) } else { (&mut self.1, &mut self.0) }
    }
}

impl<T, E: End> Index<E> for Pair<T> {
    type Output = T;

    fn index(&self, end: E) -> &T {
        if end.is_first() { &self.0 } else { &self.1 }
    }
}

impl<T, E: End> IndexMut<E> for Pair<T> {
    fn index_mut(&mut self, end: E) -> &mut T {
        self.split(end).0
    }
}
