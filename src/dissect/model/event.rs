//! What the analyzer reports.

use std::net::SocketAddr;

use super::{Message, Peer, Protocol, Rule, States};
use crate::capture::{Consequence, NoteKind, Side, Stamp, Transport};
use crate::util::pair::Pair;

/// One result of analysis.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A connection was found to speak a known protocol.
    Opened(&'a Connection),
    /// A message is complete.
    Message(Message<'a>),
    /// A message that awaited an ACK does so no longer.
    Acknowledgement(Acknowledgement),
    /// A request was answered, or never will be.
    Transaction(&'a Transaction),
    /// A peer broke its specification.
    Violation(&'a Violation),
    /// An answer came after all, so a violation reported on a live input no longer holds.
    #[non_exhaustive]
    Withdrawn {
        /// The rule of that violation.
        rule: &'static Rule,
        /// The ID of the message that was waiting.
        message: u64,
    },
    /// Something about the capture, which is no peer's fault.
    Note(&'a Note),
    /// A connection or the capture ended; the states are the final ones.
    Closed(&'a Connection),
}

/// An [`Event`] that must wait. Messages are kept apart, in a store.
#[derive(Debug)]
pub(crate) enum OwnedEvent {
    Opened(Connection),
    Acknowledgement(Acknowledgement),
    Transaction(Transaction),
    Violation(Violation),
    Withdrawn { rule: &'static Rule, message: u64 },
    Note(Note),
    Closed(Connection),
}

impl OwnedEvent {
    /// `None` for a message.
    pub fn new(event: Event<'_>) -> Option<Self> {
        Some(match event {
            Event::Message(_) => return None,
            Event::Opened(connection) => Self::Opened(connection.clone()),
            Event::Acknowledgement(acknowledgement) => Self::Acknowledgement(acknowledgement),
            Event::Transaction(transaction) => Self::Transaction(transaction.clone()),
            Event::Violation(violation) => Self::Violation(violation.clone()),
            Event::Withdrawn { rule, message } => Self::Withdrawn { rule, message },
            Event::Note(note) => Self::Note(note.clone()),
            Event::Closed(connection) => Self::Closed(connection.clone()),
        })
    }
}

/// How a connection was ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Closure {
    ClosedBy(Peer),
    ResetBy(Peer),
    ByProxy,
}

/// A connection that speaks a known protocol.
#[derive(Clone, Debug)]
pub struct Connection {
    /// Counts connections from 0, in the order in which they were recognised.
    pub id: u32,
    /// What carries it.
    pub transport: Transport,
    /// Its first packet.
    pub first: Stamp,
    pub(crate) protocol: &'static Protocol,
    pub(crate) addresses: Pair<SocketAddr>,
    pub(crate) stream: u64,
    /// The side of the stream that the exporter is on.
    pub(crate) exporter: Side,
    /// Who opened it, as far as the capture tells.
    pub(crate) dialler: Peer,
    /// Nothing but their ports told the peers apart.
    pub(crate) roles_guessed: bool,
    pub(crate) states: States,
    pub(crate) variant: Option<&'static str>,
    /// `None` while it is open, and when the capture ended first.
    pub(crate) closure: Option<Closure>,
    /// The capture has its beginning.
    pub(crate) has_handshake: bool,
    /// The packet with which the first peer ended it.
    pub(crate) ended: Option<Stamp>,
    /// Set when it has ended, if it left records undelivered.
    pub(crate) outcome: Option<super::ConnectionOutcome>,
    /// How many it has carried.
    pub(crate) messages: u64,
}

impl Connection {
    /// `base-v3`, `base-v1`, `crane` or `ipdr-sp`.
    #[must_use]
    pub fn protocol(&self) -> &'static str {
        self.protocol.name
    }

    /// The role and address of the peer that sends usage records, then of the one that gets them.
    #[must_use]
    pub fn peers(&self) -> [(&'static str, SocketAddr); 2] {
        Peer::BOTH.map(|peer| (self.protocol.peers[peer], self.addresses[peer]))
    }

    /// The name of each state machine with its final state; `UNKNOWN` until [`Event::Closed`].
    pub fn states(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        self.protocol.name_states(self.states)
    }

    pub(crate) fn peer_on(&self, side: Side) -> Peer {
        if side == self.exporter { Peer::Exporter } else { Peer::Collector }
    }

    /// "base-v3, agent 192.0.2.1:4000, engine 192.0.2.2:5429".
    pub(crate) fn describe(&self) -> String {
        let [(exporter, from), (collector, to)] = self.peers();
        let variant = self.variant.map(|variant| format!(" ({variant})")).unwrap_or_default();
        let transport =
            if self.transport == Transport::Tcp { String::new() } else { format!(" over {}", self.transport.name()) };
        format!("{}{variant}{transport}, {exporter} {from}, {collector} {to}", self.protocol.name)
    }

    /// How it ended, in words.
    pub(crate) fn ending(&self) -> String {
        match self.closure {
            Some(Closure::ByProxy) => "ended by the proxy".to_owned(),
            Some(Closure::ClosedBy(peer)) => format!("closed by the {}", self.protocol.peers[peer]),
            Some(Closure::ResetBy(peer)) => format!("reset by the {}", self.protocol.peers[peer]),
            None if self.transport == Transport::Udp => "datagrams".to_owned(),
            None => "still open".to_owned(),
        }
    }
}

/// Whether a message was acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ack {
    /// Its protocol has no ACK for it.
    NotExpected,
    /// Not yet.
    Pending,
    /// It was.
    #[non_exhaustive]
    Received {
        /// The packet of the ACK.
        frame: u64,
        /// `None` if the capture may have missed an earlier ACK.
        latency_ns: Option<u64>,
        /// The part of that until the receiver's transport had it, if an earlier packet shows that.
        /// The rest is the peer's own.
        transport_ns: Option<u64>,
    },
    /// It provably was not.
    Never,
    /// The capture does not tell.
    Unknown,
}

impl Ack {
    /// The time from the message to its ACK, if known.
    #[must_use]
    pub fn latency_ns(self) -> Option<u64> {
        if let Self::Received { latency_ns, .. } = self { latency_ns } else { None }
    }

    /// That time as the transport's share and the peer's, where the capture shows them.
    #[must_use]
    pub fn shares_ns(self) -> Option<(u64, u64)> {
        let Self::Received { latency_ns: Some(latency), transport_ns: Some(transport), .. } = self else { return None };
        Some((transport, latency.saturating_sub(transport)))
    }

    /// The packet of the ACK, if one was seen.
    #[must_use]
    pub fn frame(self) -> Option<u64> {
        if let Self::Received { frame, .. } = self { Some(frame) } else { None }
    }

    /// Whether it was acknowledged, if known.
    #[must_use]
    pub fn acknowledged(self) -> Option<bool> {
        match self {
            Self::Received { .. } => Some(true),
            Self::Never => Some(false),
            _ => None,
        }
    }
}

/// The end of a message's wait for its ACK.
#[derive(Clone, Copy, Debug)]
pub struct Acknowledgement {
    /// The message's ID.
    pub message: u64,
    /// What came of it.
    pub ack: Ack,
    /// The states that an ACK byte led to.
    pub(crate) states: Option<States>,
}

/// How a transaction ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The response reports success.
    Ok,
    /// The response reports an error.
    Failed,
    /// The capture holds no response.
    Unanswered,
}

impl Outcome {
    /// `ok`, `failed` or `unanswered`.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Failed => "failed",
            Self::Unanswered => "unanswered",
        }
    }
}

/// A request with its response.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Transaction {
    /// The ID of its connection.
    pub connection: u32,
    /// The request's type.
    pub name: &'static str,
    /// The request's message ID; that of its final part, if it has several.
    pub request: u64,
    /// The response's message ID; that of its final part, if it has several.
    pub response: Option<u64>,
    /// How it ended.
    pub outcome: Outcome,
    /// From the request to the response.
    pub duration_ns: Option<u64>,
    /// False when a response may exist that the capture does not hold.
    pub certain: bool,
    /// The message IDs of the earlier parts of request and response.
    pub parts: Vec<u64>,
}

/// Proof that a peer broke a rule.
#[derive(Clone, Debug)]
pub struct Violation {
    /// The rule.
    pub rule: &'static Rule,
    /// The ID of the connection.
    pub connection: u32,
    /// The ID of the offending message, or of the one left waiting.
    pub message: Option<u64>,
    /// That message's packet, or else the one that shows the fault.
    pub at: Stamp,
    /// Who did what, and what was expected. It never holds a value, free text or an address.
    pub text: String,
    /// The offending value, kept apart so that it can be redacted.
    pub evidence: Option<String>,
    /// The proxy had injected a fault on this connection, which may be the cause.
    pub after_injection: bool,
    pub(crate) protocol: &'static Protocol,
    pub(crate) blamed: Peer,
}

impl Violation {
    /// The role of the peer at fault.
    #[must_use]
    pub fn peer(&self) -> &'static str {
        self.protocol.peers[self.blamed]
    }

    /// The specification and section that say so.
    #[must_use]
    pub fn spec(&self) -> String {
        self.rule.reference(self.protocol).unwrap_or_else(|| self.protocol.document.to_owned())
    }
}

fn write_with_detail(f: &mut std::fmt::Formatter<'_>, text: &str, detail: Option<&str>) -> std::fmt::Result {
    f.write_str(&crate::util::text::escape(text))?;
    detail.map_or(Ok(()), |detail| write!(f, ": {}", crate::util::text::escape(detail)))
}

/// The text with its evidence, safe for a terminal.
impl std::fmt::Display for Violation {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write_with_detail(f, &self.text, self.evidence.as_deref())?;
        f.write_str(if self.after_injection { " (after an injected fault)" } else { "" })
    }
}

/// A remark on the capture.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Note {
    /// A stable name such as `capture.gap`.
    pub kind: &'static str,
    /// The ID of the connection concerned.
    pub connection: Option<u32>,
    /// The packet concerned.
    pub at: Stamp,
    /// What happened. It never holds a value, free text or an address.
    pub text: String,
    /// The address or file name concerned, kept apart so that it can be redacted.
    pub detail: Option<String>,
}

impl Note {
    /// `None` for a kind from a caller's own events or from a later release.
    pub(crate) fn known_kind(&self) -> Option<NoteKind> {
        NoteKind::from_name(self.kind)
    }

    pub(crate) fn consequence(&self) -> Consequence {
        self.known_kind().map_or(Consequence::Remark, NoteKind::consequence)
    }
}

/// The text with its detail, safe for a terminal.
impl std::fmt::Display for Note {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write_with_detail(f, &self.text, self.detail.as_deref())
    }
}

/// A service, policy or template that a peer announced, in words.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Announcement {
    pub owner: String,
    pub kind: &'static str,
    pub id: u32,
    pub title: String,
    pub members: std::sync::Arc<Vec<String>>,
}
