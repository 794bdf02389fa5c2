//! Periods in which the same thing happened to several exporters.

use std::collections::BTreeSet;

use crate::limits;

/// One period of trouble, with the exporters that it hit.
#[derive(Clone, Debug)]
pub(super) struct Episode<K, T> {
    /// Only spells with the same key are one.
    pub key: K,
    pub begin_ns: i64,
    pub end_ns: i64,
    pub exporters: BTreeSet<u32>,
    pub facts: T,
}

/// The episodes of one kind. Those that overlap are joined.
#[derive(Debug)]
pub(super) struct Episodes<K, T> {
    pub all: Vec<Episode<K, T>>,
    pub is_full: bool,
}

impl<K, T> Default for Episodes<K, T> {
    fn default() -> Self {
        Self { all: Vec::new(), is_full: false }
    }
}

impl<K: PartialEq, T: Default> Episodes<K, T> {
    /// Joins the spell that comes within `slack_ns` of the period, or begins one.
    pub fn add(&mut self, key: K, (begin_ns, end_ns): (i64, i64), slack_ns: i64, exporter: u32) -> Option<&mut T> {
        let touches = |episode: &Episode<K, T>| {
            episode.key == key
                && episode.begin_ns <= end_ns.saturating_add(slack_ns)
                && begin_ns <= episode.end_ns.saturating_add(slack_ns)
        };
        let index = self.all.iter().rposition(touches).unwrap_or(self.all.len());
        self.is_full |= index >= limits::EPISODES;
        if index == self.all.len() && index < limits::EPISODES {
            self.all.push(Episode { key, begin_ns, end_ns, exporters: BTreeSet::new(), facts: T::default() });
        }
        let episode = self.all.get_mut(index)?;
        episode.begin_ns = episode.begin_ns.min(begin_ns);
        episode.end_ns = episode.end_ns.max(end_ns);
        episode.exporters.extend((episode.exporters.len() < limits::EPISODE_EXPORTERS).then_some(exporter));
        Some(&mut episode.facts)
    }
}
