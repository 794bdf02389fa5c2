//! Periods in which the same thing happened to several exporters.

use std::collections::BTreeSet;

use crate::limits;

#[derive(Clone, Debug)]
pub(super) struct Spell<K, T> {
    /// Only spells with the same key are one.
    pub key: K,
    pub begin_ns: i64,
    pub end_ns: i64,
    pub exporters: BTreeSet<u32>,
    pub facts: T,
}

#[derive(Debug)]
pub(super) struct Spells<K, T> {
    pub all: Vec<Spell<K, T>>,
    pub is_full: bool,
}

impl<K, T> Default for Spells<K, T> {
    fn default() -> Self {
        Self { all: Vec::new(), is_full: false }
    }
}

impl<K: PartialEq, T: Default> Spells<K, T> {
    /// Joins the spell that comes within `slack_ns` of the period, or begins one.
    pub fn add(&mut self, key: K, (begin_ns, end_ns): (i64, i64), slack_ns: i64, exporter: u32) -> Option<&mut T> {
        let touches = |spell: &Spell<K, T>| {
            spell.key == key
                && spell.begin_ns <= end_ns.saturating_add(slack_ns)
                && begin_ns <= spell.end_ns.saturating_add(slack_ns)
        };
        let index = self.all.iter().rposition(touches).unwrap_or(self.all.len());
        self.is_full |= index >= limits::SPELLS;
        if index == self.all.len() && index < limits::SPELLS {
            self.all.push(Spell { key, begin_ns, end_ns, exporters: BTreeSet::new(), facts: T::default() });
        }
        let spell = self.all.get_mut(index)?;
        (spell.begin_ns, spell.end_ns) = (spell.begin_ns.min(begin_ns), spell.end_ns.max(end_ns));
        spell.exporters.extend((spell.exporters.len() < limits::SPELL_EXPORTERS).then_some(exporter));
        Some(&mut spell.facts)
    }
}
