//! What went wrong, to whom and when, in plain words.

use std::fmt;
use std::net::IpAddr;

use super::{Peer, Sentence};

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
    /// A peer's program went away, or many connections ended at once.
    Restart,
    /// The network lost packets, which the transport sent again.
    PacketLoss,
    /// An exporter stopped sending records.
    Silence,
    /// An exporter's clock jumped.
    Clock,
    /// A peer has told of trouble itself.
    Complaint,
    /// A kind from the report of a later release.
    Other,
}

const NAMES: [(IncidentKind, &str); 16] = [
    (IncidentKind::Restart, "restart"),
    (IncidentKind::PacketLoss, "packet-loss"),
    (IncidentKind::Silence, "silence"),
    (IncidentKind::Clock, "clock"),
    (IncidentKind::Complaint, "complaint"),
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

/// Where the cause of an [`Incident`] lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Party {
    /// Between the peers.
    Network,
    /// At the peer that takes records.
    Collector,
    /// At the peer that sends them.
    Exporter,
    /// In how the traffic was captured.
    Capture,
    /// The packets do not tell.
    Unknown,
}

impl Party {
    pub(crate) const ALL: [Self; 5] = [Self::Network, Self::Collector, Self::Exporter, Self::Capture, Self::Unknown];

    /// `network`, `collector`, `exporter`, `capture` or `unknown`.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::Network => "network",
            Self::Collector => "collector",
            Self::Exporter => "exporter",
            Self::Capture => "capture",
            Self::Unknown => "unknown",
        }
    }
}

impl From<Peer> for Party {
    fn from(peer: Peer) -> Self {
        if peer == Peer::Exporter { Self::Exporter } else { Self::Collector }
    }
}

/// One cause, with all that followed from it. It displays as a sentence.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Incident {
    /// What kind of trouble it is.
    pub kind: IncidentKind,
    /// Where its cause lies. Where the packets allow two, this is the likelier, and the text names both.
    pub party: Party,
    /// When it began, in nanoseconds since 1970.
    pub begin_ns: i64,
    /// When it ended, or was last seen.
    pub end_ns: i64,
    /// The addresses of the exporters that it hit.
    pub exporters: Vec<IpAddr>,
    /// The addresses of the collectors at which it showed.
    pub collectors: Vec<IpAddr>,
    /// How many records were lost, skipped or dropped in it.
    pub lost_records: u64,
    pub(crate) text: Sentence,
    pub(crate) evidence: Option<Sentence>,
    pub(crate) cost: Option<Sentence>,
    pub(crate) advice: Option<Sentence>,
}

impl Incident {
    /// What shows the cause, what it cost and what to check next, each under its title.
    pub fn details(&self) -> impl Iterator<Item = (&'static str, String)> {
        let details = [("Evidence", &self.evidence), ("Cost", &self.cost), ("Check", &self.advice)];
        details.into_iter().filter_map(|(title, text)| Some((title, text.as_ref()?.to_string())))
    }
}

impl fmt::Display for Incident {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}
