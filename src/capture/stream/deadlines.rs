//! When each stream stops waiting for packets.

use std::collections::BTreeSet;

use crate::capture::Stamp;

/// Each names its stream by its slot in a table.
#[derive(Default)]
pub(super) struct Deadlines(BTreeSet<(i64, usize)>);

impl Deadlines {
    /// Moves or removes a stream's deadline. `current` remembers it.
    pub fn set(&mut self, slot: usize, current: &mut Option<i64>, deadline: Option<i64>) {
        if *current != deadline {
            if let Some(earlier) = std::mem::replace(current, deadline) {
                self.0.remove(&(earlier, slot));
            }
            self.0.extend(deadline.map(|deadline| (deadline, slot)));
        }
    }

    pub fn is_due(&self, now: Stamp) -> bool {
        !self.0.is_empty() && self.0.first().is_some_and(|(deadline, _)| *deadline < now.time_ns)
    }

    pub fn pop_due(&mut self, now: Stamp) -> Option<usize> {
        if self.is_due(now) { self.0.pop_first().map(|(_, slot)| slot) } else { None }
    }
}
