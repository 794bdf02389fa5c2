//! What followed from a cause, and what it cost.

use std::collections::{BTreeMap, BTreeSet};

use super::{Case, NAMED, list, span, times, words};
use crate::dissect::incidents::causes::Family;
use crate::dissect::incidents::symptom::{Complaint, Sign, Symptom, total_count};
use crate::dissect::model::{Aggregation, Load, Peer, SecretKind, Sentence, sentence};
use crate::util::text::{count, escape};

impl Case<'_> {
    pub(super) fn total(&self, is_counted: impl Fn(&Sign) -> bool) -> u64 {
        total_count(self.all().filter(|symptom| is_counted(&symptom.sign)))
    }

    pub(super) fn quote(&self, complaint: &Complaint, symptoms: &[&Symptom]) -> Sentence {
        let name = |peer| {
            self.symptoms.who(
                &symptoms.iter().map(|symptom| symptom.link[peer]).collect(),
                peer,
                self.protocol,
                self.devices,
            )
        };
        sentence![complaint.text.naming_peers(name), complaint.quote.clone().map(|quote| sentence![": ", quote])]
    }

    /// The consequences, each kind in a clause.
    pub(super) fn what_followed(&self) -> Vec<Sentence> {
        let consequences = || self.evidence.at(&self.finding.consequences);
        let exporters = |is_wanted: fn(&Sign) -> bool| {
            consequences()
                .filter(|symptom| is_wanted(&symptom.sign))
                .map(|symptom| symptom.link.0)
                .collect::<BTreeSet<_>>()
                .len() as u64
        };
        let mut clauses = Vec::new();
        for peer in Peer::BOTH {
            let ended = consequences()
                .filter(|symptom| matches!(symptom.sign, Sign::Ended(ended) if ended.by == peer))
                .count() as u64;
            clauses
                .extend((ended > 0).then(|| format!("{} ended by the {}", were(ended, "connection"), self.role(peer))));
        }
        let refused: u64 = consequences()
            .filter(|symptom| matches!(symptom.sign, Sign::Refused { .. }))
            .map(|symptom| symptom.count)
            .sum();
        clauses.extend((refused > 0).then(|| format!("{} refused", were(refused, "new connection"))));
        let role = self.role(Peer::Exporter);
        if let turned @ 1.. = exporters(|sign| matches!(sign, Sign::Turned { is_return: false, .. })) {
            clauses.push(format!("{} failed over to another {}", count(turned, role), self.role(Peer::Collector)));
        }
        if let returned @ 1.. = exporters(|sign| matches!(sign, Sign::Turned { is_return: true, .. })) {
            clauses.push(format!("{} came back", count(returned, role)));
        }
        let mut rules = BTreeMap::<_, u64>::new();
        for symptom in self.all().filter(|_| self.finding.family != Family::Tardiness) {
            if let Sign::Violated { rule, .. } = symptom.sign {
                *rules.entry(rule.name).or_default() += symptom.count;
            }
        }
        let rules: Vec<_> = rules.iter().map(|(rule, n)| format!("{rule} {}", times(*n))).collect();
        clauses.extend((!rules.is_empty()).then(|| format!("this explains {}", list(&rules))));
        let mut complaints = BTreeMap::<_, (&Complaint, Vec<&Symptom>)>::new();
        for symptom in consequences() {
            if let Sign::Complained(complaint) = &symptom.sign {
                complaints.entry(complaint.text.to_string()).or_insert((complaint, Vec::new())).1.push(symptom);
            }
        }
        let quotes = complaints.values().take(NAMED).map(|(complaint, symptoms)| self.quote(complaint, symptoms));
        clauses.into_iter().map(words).chain(quotes).collect()
    }

    /// The usage that the lost records carry, where their protocol says what is usage.
    fn lost_usage(&self) -> Option<Sentence> {
        let mut total = Vec::new();
        for symptom in self.all() {
            if let Sign::Lost { load } = &symptom.sign {
                load.iter().cloned().for_each(|load| load.add_to(&mut total));
            }
        }
        let amount = |load: &Load| {
            sentence![Sentence::secret(SecretKind::Value, load.total), " ", words(escape(&load.name).into_owned())]
        };
        let amounts = total.iter().filter(|load| load.aggregation == Aggregation::Sum).take(NAMED).map(amount);
        amounts.reduce(|all, next| sentence![all, ", ", next]).map(|all| sentence![", with ", all])
    }

    pub(super) fn cost(&self) -> Option<Sentence> {
        let lost = self.total(|sign| matches!(sign, Sign::Lost { .. }));
        let skipped = self.total(|sign| matches!(sign, Sign::Skipped));
        let repeated = self.total(|sign| matches!(sign, Sign::Repeated));
        let delayed_ns = self
            .finding
            .episodes
            .iter()
            .map(|period| period.length_ns())
            .max()
            .filter(|_| matches!(self.finding.family, Family::Unreachable | Family::Down));
        let waited_ns = self
            .all()
            .filter_map(|symptom| if let Sign::Waited { longest_ns } = symptom.sign { Some(longest_ns) } else { None })
            .max();
        let clauses = [
            (lost > 0).then(|| sentence![words(format!("{} lost", were(lost, "record"))), self.lost_usage()]),
            (skipped > 0).then(|| words(format!("{} skipped or dropped", were(skipped, "record")))),
            (repeated > 0).then(|| words(format!("{} sent again, and may be billed twice", were(repeated, "record")))),
            delayed_ns
                .or(waited_ns)
                .filter(|delay_ns| *delay_ns > 0)
                .map(|delay_ns| words(format!("records were held up by as much as {}", span(delay_ns)))),
        ];
        clauses.into_iter().flatten().reduce(|all, next| sentence![all, "; ", next])
    }
}

/// "1 record was", "2 records were".
pub(super) fn were(n: u64, noun: &str) -> String {
    format!("{} {}", count(n, noun), if n == 1 { "was" } else { "were" })
}
