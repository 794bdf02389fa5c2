//! The facts from which causes are found.

use std::net::IpAddr;
use std::sync::Arc;

use crate::dissect::model::{IncidentKind, Load, Party, Peer, Protocol, Rule, Sentence};
use crate::util::pair::Pair;

pub(super) const SECOND_NS: i64 = 1_000_000_000;

/// A stretch of the capture's time, in nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Period {
    pub begin_ns: i64,
    pub end_ns: i64,
}

impl Period {
    pub fn new(begin_ns: i64, end_ns: i64) -> Self {
        Self { begin_ns, end_ns: end_ns.max(begin_ns) }
    }

    pub fn instant(time_ns: i64) -> Self {
        Self::new(time_ns, time_ns)
    }

    pub fn length_ns(self) -> u64 {
        self.end_ns.abs_diff(self.begin_ns)
    }

    pub fn join(self, other: Self) -> Self {
        Self::new(self.begin_ns.min(other.begin_ns), self.end_ns.max(other.end_ns))
    }

    pub fn widen(self, before_ns: i64, after_ns: i64) -> Self {
        Self::new(self.begin_ns.saturating_sub(before_ns), self.end_ns.saturating_add(after_ns))
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.begin_ns <= other.end_ns && other.begin_ns <= self.end_ns
    }
}

/// The addresses of an exporter and of a collector.
pub(super) type Link = Pair<IpAddr>;

/// One peer's transport kept trying, and the other's did not answer.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Blackout {
    pub sender: Peer,
    /// How long the connection had carried nothing. `None` if the capture does not show that.
    pub idle_ns: Option<u64>,
    /// The smallest segment that did not get through; 0 for keep-alive probes.
    pub least_bytes: u64,
    /// The receiver was heard meanwhile, so the path was not wholly down.
    pub was_receiver_heard: bool,
}

/// A peer has closed or reset a connection.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ended {
    pub by: Peer,
    pub is_reset: bool,
    /// No peer had said that it would leave, and no newer connection had taken its place.
    pub is_surprise: bool,
    /// When the connection last provably worked in both directions.
    pub worked_ns: i64,
    /// When the same peers were connected again.
    pub back_ns: Option<i64>,
}

/// Trouble that only a protocol can tell, or that a peer has told itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Complaint {
    pub kind: IncidentKind,
    pub party: Party,
    /// The peers have places in it, which are filled once it is known how many exporters have the same complaint.
    pub text: Sentence,
    /// What a peer wrote. Complaints that differ only in this are one.
    pub quote: Option<Sentence>,
    /// It is none for an exporter that delivers records anywhere.
    pub unless_records: bool,
}

impl Complaint {
    pub fn new(kind: IncidentKind, party: Party, text: Sentence) -> Self {
        Self { kind, party, text, quote: None, unless_records: false }
    }

    /// `speaker` has sent `what`, such as "ERROR 3", with some text of its own.
    pub fn said(speaker: Peer, what: String, texts: &[&[u8]]) -> Self {
        let quote =
            |bytes: &&[u8]| crate::dissect::model::Value::text(crate::util::bytes::head(bytes, 200)).to_string();
        let quotes: Vec<_> = texts.iter().filter(|text| !text.is_empty()).map(quote).collect();
        let text = crate::dissect::model::sentence![speaker, " told ", speaker.other(), " ", Sentence::public(what)];
        let quote =
            (!quotes.is_empty()).then(|| Sentence::secret(crate::dissect::model::SecretKind::Text, quotes.join(", ")));
        Self { quote, ..Self::new(IncidentKind::Complaint, Party::Unknown, text) }
    }
}

/// What was seen.
#[derive(Clone, Debug)]
pub(crate) enum Sign {
    Blackout(Blackout),
    /// Repeated SYNs got no answer.
    Unanswered,
    /// The `listener` answered a SYN with a reset.
    Refused {
        listener: Peer,
    },
    /// A segment was sent again soon after another had been.
    Retransmitted,
    /// A message had reached the collector, and waited at most so long for its ACK.
    Waited {
        longest_ns: u64,
    },
    /// The collector kept its receive window closed.
    WindowClosed,
    /// The round trip was steadily longer than is usual for the exporter.
    SlowRoundTrip {
        latency_ns: u64,
        usual_ns: u64,
    },
    Ended(Ended),
    /// The exporter had been sending records about this often, and sent none.
    Silent {
        usual_ns: u64,
        has_resumed: bool,
    },
    /// The times in the exporter's records have moved against the capture's clock.
    ClockJumped {
        by_ns: i64,
    },
    /// The exporter's records came to this collector, having gone to another.
    Turned {
        from: IpAddr,
        is_return: bool,
    },
    /// A rule was broken that trouble elsewhere can make a peer break.
    Violated {
        rule: &'static Rule,
        blamed: Peer,
    },
    Complained(Arc<Complaint>),
    Lost {
        load: Vec<Load>,
    },
    /// The exporter skipped or dropped records.
    Skipped,
    Repeated,
}

/// A sign on one link, seen once or several times in a row.
#[derive(Clone, Debug)]
pub(super) struct Symptom {
    pub sign: Sign,
    pub period: Period,
    /// How often it was seen, or how many records it concerns.
    pub count: u64,
    pub link: Link,
    pub protocol: &'static Protocol,
    /// `None` for a sign of no single connection.
    pub connection: Option<u32>,
}

impl Symptom {
    /// Takes in a later sign of the same kind on the same link, if that goes on from this one.
    pub fn extend(&mut self, later: &Self) -> bool {
        let is_within = |seconds: i64| self.period.widen(0, seconds * SECOND_NS).overlaps(later.period);
        let is_same = match (&self.sign, &later.sign) {
            (Sign::Blackout(own), Sign::Blackout(other)) => {
                own.sender == other.sender && self.connection == later.connection && is_within(0)
            }
            (Sign::Unanswered, Sign::Unanswered) | (Sign::Refused { .. }, Sign::Refused { .. }) => is_within(120),
            (Sign::Retransmitted, Sign::Retransmitted) => is_within(10),
            (Sign::Waited { .. }, Sign::Waited { .. }) => is_within(1),
            (Sign::Violated { rule, blamed }, Sign::Violated { rule: other, blamed: other_blamed }) => {
                rule == other && blamed == other_blamed && is_within(10)
            }
            (Sign::Complained(own), Sign::Complained(other)) => own.text == other.text && is_within(10),
            _ => false,
        };
        match (&mut self.sign, &later.sign) {
            _ if !is_same => return false,
            (Sign::Waited { longest_ns }, Sign::Waited { longest_ns: other }) => {
                *longest_ns = (*longest_ns).max(*other);
            }
            (Sign::Blackout(own), Sign::Blackout(other)) => *own = *other,
            _ => {}
        }
        self.period = self.period.join(later.period);
        self.count =
            if matches!(self.sign, Sign::Blackout(_)) { self.count.max(later.count) } else { self.count + later.count };
        true
    }

    /// The same symptom, for a connection whose roles were guessed the wrong way round.
    pub fn reversed(mut self) -> Self {
        self.link = Pair(self.link.1, self.link.0);
        if let Sign::Blackout(Blackout { sender: peer, .. })
        | Sign::Ended(Ended { by: peer, .. })
        | Sign::Violated { blamed: peer, .. } = &mut self.sign
        {
            *peer = peer.other();
        }
        self
    }
}

/// The sum of the symptoms' counts. A peer may claim to have dropped any number of records, so the sum saturates.
pub(super) fn total_count<'a>(symptoms: impl Iterator<Item = &'a Symptom>) -> u64 {
    symptoms.fold(0, |sum, symptom| sum.saturating_add(symptom.count))
}
