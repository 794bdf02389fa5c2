//! Recognises a stream's protocol by its content, and who plays which part.

use std::net::SocketAddr;

use crate::capture::{GapCause, OwnedStreamEventKind, Side, Stamp, StreamEventKind, Transport};
use crate::dissect::description::{Description, Descriptions};
use crate::dissect::framing::Framing;
use crate::dissect::framing::framer::{Framer, Unit};
use crate::dissect::framing::resync::ResyncStrictness;
use crate::dissect::model::Peer;
use crate::util::pair::Pair;

/// Data that is kept for replay although it held no message.
const HELD_IDLE: usize = 8192;
/// Data that is kept for replay while a message may be under way.
const HELD_MAX: usize = 256 * 1024;
/// After this much, only packets that begin like a message are looked at.
const SEARCHED: u64 = 256 * 1024;

/// How a stream began.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Opening {
    pub transport: Transport,
    pub endpoints: Pair<SocketAddr>,
    pub handshake: bool,
    pub at: Stamp,
}

/// The protocol of a stream, and the roles of its sides.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Recognition {
    /// An index into the protocols.
    pub protocol: usize,
    pub exporter: Side,
    pub dialler: Peer,
    pub roles_guessed: bool,
}

/// A stream whose protocol is not known yet. It holds the events, to replay them once it is.
pub(crate) struct Probe {
    protocols: Descriptions,
    pub opening: Opening,
    pub held: Vec<(Stamp, OwnedStreamEventKind)>,
    pub held_cost: usize,
    /// Events were dropped from the start of `held`.
    pub lost_start: bool,
    pub bytes: u64,
    pub is_tls: bool,
    pub is_cut: bool,
    /// Per protocol; empty while nothing is undecided.
    framers: Vec<Pair<Framer>>,
    /// Every byte since the handshake was seen.
    is_fresh: bool,
    /// A protocol that was recognised, or forced, while the roles are still open.
    protocol: Option<usize>,
}

impl Probe {
    pub fn new(protocols: Descriptions, opening: Opening, forced: Option<usize>) -> Self {
        Self {
            protocols,
            opening,
            held: Vec::new(),
            held_cost: 0,
            lost_start: false,
            bytes: 0,
            is_tls: false,
            is_cut: false,
            framers: Vec::new(),
            is_fresh: true,
            protocol: forced,
        }
    }

    /// Counts data that need not be looked at, of a stream that is other traffic so far. Returns whether it did.
    pub fn pass_over(&mut self, bytes: &[u8]) -> bool {
        let is_passed =
            self.lost_start && self.held.is_empty() && self.framers.is_empty() && !self.is_worth_a_look(bytes);
        self.bytes += if is_passed { bytes.len() as u64 } else { 0 };
        is_passed
    }

    /// Looks at an event. `scarce` asks to keep no more than is needed.
    pub fn feed(&mut self, kind: StreamEventKind<'_>, at: Stamp, scarce: bool) -> Option<Recognition> {
        let mut evidence = None;
        match kind {
            StreamEventKind::Acknowledged { .. }
            | StreamEventKind::Retransmitted { .. }
            | StreamEventKind::AcknowledgementLost { .. }
            | StreamEventKind::ProbeUnanswered { .. }
                if self.held.is_empty() =>
            {
                return None;
            }
            StreamEventKind::Data { from, bytes } => {
                let is_first = self.bytes == 0;
                self.is_tls |= self.bytes < 4096 && matches!(bytes, [0x16 | 0x17, 3, 1..=4, ..]);
                let is_worth_a_look = self.is_worth_a_look(bytes);
                self.bytes += bytes.len() as u64;
                if !is_worth_a_look {
                    self.forget();
                    return None;
                }
                let opener = (is_first && self.is_fresh).then(|| self.opener(from, bytes)).flatten();
                evidence = opener.or_else(|| self.search(from, bytes, at));
            }
            StreamEventKind::Gap { from, len, cause } => {
                self.is_cut |= cause == GapCause::Snaplen;
                self.is_fresh &= cause == GapCause::OneSided;
                for framers in &mut self.framers {
                    framers[from].gap(len, cause, at, &mut |_, _| {});
                }
            }
            _ => {}
        }
        if !matches!(kind, StreamEventKind::Close | StreamEventKind::Clock) {
            let held = OwnedStreamEventKind::new(kind);
            self.held_cost += held.cost();
            self.held.push((at, held));
        }
        let is_full = self.held_cost
            > if scarce {
                0
            } else if self.is_undecided() || self.protocol.is_some() {
                HELD_MAX
            } else {
                HELD_IDLE
            };
        let recognition =
            self.recognition(evidence, is_full || matches!(kind, StreamEventKind::Close | StreamEventKind::Clock));
        if recognition.is_none() && is_full {
            self.forget();
        }
        recognition
    }

    /// Whether only the roles have been open, for longer than a peer takes to show its own.
    pub fn is_overdue(&self, now: Stamp) -> bool {
        const PATIENCE_NS: u64 = 30_000_000_000;
        self.protocol.is_some() && self.bytes > 0 && now.since(self.opening.at) > PATIENCE_NS
    }

    fn is_undecided(&self) -> bool {
        self.framers.iter().any(|Pair(a, b)| a.buffered() + b.buffered() > 0)
    }

    /// In a stream that was seen from its start, only a packet's first byte can begin the first message.
    fn is_worth_a_look(&self, bytes: &[u8]) -> bool {
        let may_be_ours = || {
            self.is_undecided()
                || self.protocols.iter().any(|protocol| bytes.first() == Some(&protocol.framing.version))
        };
        self.protocol.is_some()
            || match (self.is_fresh, self.bytes < SEARCHED) {
                (true, true) => !self.lost_start || may_be_ours(),
                (true, false) => false,
                (false, is_early) => is_early || may_be_ours(),
            }
    }

    fn forget(&mut self) {
        (self.held, self.framers) = Default::default();
        self.held_cost = 0;
        self.lost_start = true;
    }

    fn candidates(&self) -> impl Iterator<Item = (usize, &'static Description)> + use<> {
        let only = self.protocol;
        self.protocols.iter().copied().enumerate().filter(move |(index, _)| only.is_none_or(|only| only == *index))
    }

    /// A connection's first message is believed on its header, so that a fault in it is reported.
    fn opener(&mut self, from: Side, bytes: &[u8]) -> Option<(Side, Peer, bool)> {
        let opens = |framing: &Framing| {
            bytes.len() >= framing.header_len && bytes.first() == Some(&framing.version) && (framing.opens)(bytes)
        };
        let (index, protocol) = self.candidates().find(|(_, protocol)| opens(&protocol.framing))?;
        self.protocol = Some(index);
        if protocol.either_dials {
            // The roles are still to be found, among messages whose boundaries are certain.
            self.framers = self
                .protocols
                .iter()
                .map(|protocol| Pair(Framer::new(&protocol.framing), Framer::new(&protocol.framing)))
                .collect();
        }
        Some((from, protocol.dialler, true)).filter(|_| !protocol.either_dials)
    }

    /// Looks for a message. Returns its side, the peer that must be on it, and whether it opens a connection.
    fn search(&mut self, from: Side, bytes: &[u8], at: Stamp) -> Option<(Side, Peer, bool)> {
        if self.framers.is_empty() {
            let strictness = if self.is_fresh { ResyncStrictness::Fresh } else { ResyncStrictness::Midstream };
            let pair = |protocol: &&'static Description| {
                Pair(Framer::probing(&protocol.framing, strictness), Framer::probing(&protocol.framing, strictness))
            };
            self.framers = self.protocols.iter().map(pair).collect();
        }
        for (index, protocol) in self.candidates() {
            let (framer, other) = self.framers.get_mut(index)?.split(from);
            let mut found = false;
            let mut sender = None;
            other.other_side_spoke();
            framer.feed(bytes, at, |unit, _| {
                if let Unit::Message { bytes, .. } = unit {
                    let framing = &protocol.framing;
                    found = true;
                    sender = sender
                        .or((framing.sender)((framing.type_code)(bytes))
                            .map(|peer| (from, peer, (framing.opens)(bytes))));
                }
            });
            if found {
                self.protocol = Some(index);
                return sender;
            }
        }
        None
    }

    /// Roles go by the opening message, the handshake, the assigned port, any one-way message and,
    /// when `pressed`, by the lower port, in that order. Where either peer may dial, the message comes first.
    fn recognition(&self, evidence: Option<(Side, Peer, bool)>, pressed: bool) -> Option<Recognition> {
        let index = self.protocol?;
        let protocol = self.protocols.get(index)?;
        let ports = Pair(self.opening.endpoints.0.port(), self.opening.endpoints.1.port());
        let on_assigned_port =
            Side::BOTH.into_iter().find(|side| Some(ports[*side]) == protocol.port && ports.0 != ports.1);
        let by_content =
            |wanted: bool| evidence.filter(|(.., opens)| *opens == wanted).map(|(side, peer, _)| (side, peer));
        let higher_port = if ports.0 > ports.1 { Side::Initiator } else { Side::Responder };
        let dialled = self.opening.handshake.then_some(Side::Initiator).or(on_assigned_port.map(Side::other));
        let known = if protocol.either_dials {
            by_content(false)
        } else {
            by_content(true).or(dialled.map(|side| (side, protocol.dialler))).or(by_content(false))
        };
        let dialled = dialled.unwrap_or(higher_port);
        let (side, peer) = known.or(pressed.then_some((dialled, protocol.dialler))).filter(|_| self.bytes > 0)?;
        let exporter = if peer == Peer::Exporter { side } else { side.other() };
        let dialler = if protocol.either_dials && dialled == exporter { Peer::Exporter } else { protocol.dialler };
        Some(Recognition { protocol: index, exporter, dialler, roles_guessed: known.is_none() })
    }
}
