//! Runs the analyzer beside a scenario, for its verdicts and for the records that it decodes.

use std::collections::HashSet;

use crate::dissect::{Ack, Analyzer, Event, Options, PROTOCOLS, Peer, Record, Violation};
use crate::limits;
use crate::peer::Profile;
use crate::proxy::Transcript;

/// One transmission of a record.
pub struct Sighting {
    pub record: Record,
    message: u64,
    pub is_acknowledged: bool,
    /// When it came, in nanoseconds since 1970.
    pub at_ns: i64,
}

/// What the analyzer has said so far.
#[derive(Default)]
pub struct Evidence {
    pub records: Vec<Sighting>,
    /// The kinds of the notes.
    pub notes: HashSet<&'static str>,
    violations: Vec<Violation>,
}

/// The analysis of one scenario.
pub struct Judge {
    pub transcript: Transcript,
    analyzer: Analyzer,
    evidence: Evidence,
    tested: Peer,
}

impl Evidence {
    fn take_in(&mut self, event: Event<'_>) {
        match event {
            Event::Message(message) if self.records.len() < limits::SCENARIO_RECORDS => {
                self.records.extend(message.records().into_iter().map(|record| Sighting {
                    record,
                    message: message.id(),
                    is_acknowledged: false,
                    at_ns: message.at().time_ns,
                }));
            }
            Event::Acknowledgement(acknowledgement) if matches!(acknowledgement.ack, Ack::Received { .. }) => {
                let first = self.records.partition_point(|sighting| sighting.message < acknowledgement.message);
                let carried = self
                    .records
                    .iter_mut()
                    .skip(first)
                    .take_while(|sighting| sighting.message == acknowledgement.message);
                carried.for_each(|sighting| sighting.is_acknowledged = true);
            }
            Event::Violation(violation) if self.violations.len() < limits::SCENARIO_RECORDS => {
                self.violations.push(violation.clone());
            }
            Event::Withdrawn { rule, message } => {
                self.violations.retain(|violation| violation.rule != rule || violation.message != Some(message));
            }
            Event::Note(note) => _ = self.notes.insert(note.kind),
            _ => {}
        }
    }

    /// The IDs of the records that no ACK has covered.
    pub fn unacknowledged(&self) -> HashSet<String> {
        let ids = |is_acknowledged| {
            self.records
                .iter()
                .filter(move |sighting| sighting.is_acknowledged == is_acknowledged)
                .map(|sighting| &sighting.record.id)
        };
        let acknowledged: HashSet<_> = ids(true).collect();
        ids(false).filter(|id| !acknowledged.contains(id)).cloned().collect()
    }

    /// How many records came again after their ACK.
    pub fn repeats_after_ack(&self) -> usize {
        let mut acknowledged = HashSet::new();
        let is_repeat = |sighting: &&Sighting| {
            let is_repeat = acknowledged.contains(&sighting.record.id);
            acknowledged.extend(sighting.is_acknowledged.then(|| sighting.record.id.clone()));
            is_repeat
        };
        self.records.iter().filter(is_repeat).count()
    }
}

impl Judge {
    pub fn new(profile: &Profile) -> Self {
        let protocol = PROTOCOLS.iter().position(|protocol| protocol.name == profile.role.protocol().name);
        let forced = protocol.map(|protocol| (0..=u16::MAX, protocol)).into_iter().collect();
        let analyzer = Analyzer::new(Options { timeout: Some(profile.timeout), forced, ..Options::default() });
        Self {
            transcript: Transcript::new(),
            analyzer,
            evidence: Evidence::default(),
            tested: profile.role.peer().other(),
        }
    }

    /// Takes in all traffic so far.
    pub fn evidence(&mut self) -> &Evidence {
        self.transcript.catch_up(&mut |event| self.analyzer.feed(event, |event| self.evidence.take_in(event)));
        &self.evidence
    }

    /// The traffic, and the first breach of each rule by the peer under test.
    pub fn finish(mut self) -> (Transcript, Vec<(&'static str, String)>) {
        self.evidence();
        self.analyzer.finish(|event| self.evidence.take_in(event));
        let mut rules = HashSet::new();
        let own = self
            .evidence
            .violations
            .into_iter()
            .filter(|violation| violation.blamed == self.tested && rules.insert(violation.rule.name));
        let describe = |violation: Violation| match violation.evidence {
            Some(evidence) => (violation.rule.name, format!("{}: {evidence}", violation.text)),
            None => (violation.rule.name, violation.text),
        };
        (self.transcript, own.map(describe).collect())
    }
}
