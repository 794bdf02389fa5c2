//! The cause in plain words, the evidence for it, and what to check next, for each family.

mod connections;
mod delays;
mod peers;

use std::collections::BTreeSet;

use super::{Case, words};
use crate::dissect::incidents::symptom::{Sign, total_count};
use crate::dissect::model::{Peer, Sentence};
use crate::util::text::count;

impl Case<'_> {
    fn count_signs(&self, is_counted: impl Fn(&Sign) -> bool) -> u64 {
        total_count(self.signs().filter(|symptom| is_counted(&symptom.sign)))
    }

    /// Says that other links went on, which is what places the cause.
    fn others_were_fine(&self) -> Option<Sentence> {
        let hit = self.hosts(Peer::Exporter);
        let spared = self
            .evidence
            .links_during(self.finding.period())
            .filter(|link| !self.finding.scope.holds(*link) && !hit.contains(&link.0));
        let spared = spared.map(|link| link.0).collect::<BTreeSet<_>>().len() as u64;
        (spared > 0)
            .then(|| words(format!("; {} elsewhere showed none of this", count(spared, self.role(Peer::Exporter)))))
    }
}
