//! What went wrong, to whom and when, in plain words.

use std::fmt;
use std::net::IpAddr;

use super::Sentence;

/// What kind of trouble an [`Incident`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum IncidentKind {
    /// An exporter lost or skipped records.
    Loss,
    /// A peer keeps breaking rules.
    Violations,
    /// A collector stopped acknowledging what had reached it.
    Stall,
    /// The transport retransmitted, and nothing got through.
    Outage,
    /// ACKs took much longer than usual.
    Slow,
    /// An exporter turned to another collector.
    Failover,
    /// A collector kept its connection alive, but acknowledged nothing.
    Stuck,
    /// A peer's greeting is refused or goes unanswered.
    NeverConnects,
    /// A peer keeps ending its connections.
    Drops,
    /// The peers are connected, and no records come.
    NoData,
    /// A collector closed the connection on the first record of a kind.
    CollectorCrash,
    /// A kind from the report of a later release.
    Other,
}

const NAMES: [(IncidentKind, &str); 11] = [
    (IncidentKind::Loss, "loss"),
    (IncidentKind::Violations, "violations"),
    (IncidentKind::Stall, "stall"),
    (IncidentKind::Outage, "outage"),
    (IncidentKind::Slow, "slow"),
    (IncidentKind::Failover, "failover"),
    (IncidentKind::Stuck, "stuck"),
    (IncidentKind::NeverConnects, "never-connects"),
    (IncidentKind::Drops, "drops"),
    (IncidentKind::NoData, "no-data"),
    (IncidentKind::CollectorCrash, "collector-crash"),
];

impl IncidentKind {
    /// The name that reports give it, such as `stall`.
    #[must_use]
    pub fn name(self) -> &'static str {
        NAMES.iter().find(|(kind, _)| *kind == self).map_or("other", |(_, name)| name)
    }

    pub(crate) fn from_name(name: &str) -> Self {
        NAMES.iter().find(|(_, known)| *known == name).map_or(Self::Other, |(kind, _)| *kind)
    }
}

/// One cause, with all that followed from it. It displays as a sentence.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Incident {
    /// What kind of trouble it is.
    pub kind: IncidentKind,
    /// When it began, in nanoseconds since 1970.
    pub begin_ns: i64,
    /// When it ended, or was last seen.
    pub end_ns: i64,
    /// The addresses of the exporters that it hit.
    pub exporters: Vec<IpAddr>,
    pub(crate) text: Sentence,
}

impl fmt::Display for Incident {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}
