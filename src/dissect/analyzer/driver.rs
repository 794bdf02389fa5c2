//! Drives a dissector with the events of one recognised connection.

use std::net::SocketAddr;

use crate::capture::{CUT, DELAYED, DROPPED, GapCause, NoteKind, Side, Stamp, StreamEventKind, Transport, WITHHELD};
use crate::dissect::coverage::Sent;
use crate::dissect::dissector::{Dissector, Ending, Pdu};
use crate::dissect::framing::framer::{Framer, Unit};
use crate::dissect::framing::{Framing, PduLength};
use crate::dissect::incidents::{Blackout, Ended, Period, Sign};
use crate::dissect::model::{Closure, Connection, ConnectionOutcome, Event, Peer};
use crate::dissect::reporter::{Excuse, Reporter};
use crate::limits;
use crate::util::pair::Pair;
use crate::util::text::{count, hex};

/// Frames one connection's bytes, keeps its coverage current, and calls its dissector.
pub(crate) struct Driver {
    pub connection: Connection,
    /// An index into the analyzer's dissectors.
    pub dissector: usize,
    /// Where that dissector keeps the connection.
    pub slot: usize,
    pub after_injection: bool,
    pub excuse: Excuse,
    framers: Pair<Framer>,
    /// The first shutdown, after which no answer can be counted on.
    shutdown: Option<(Peer, Stamp)>,
    /// Per peer: a gap was the last that came from it.
    is_in_gap: Pair<bool>,
    was_reset: bool,
    /// The exporter's next bytes never reached the collector.
    is_withholding: bool,
    last_before_reset_ns: i64,
    noted: Vec<GapCause>,
    /// The latest keep-alive probes that went unanswered, and their number. They count only if the connection dies of it,
    /// since the capture may merely have missed the answers.
    probes: Option<((Blackout, Period), u64)>,
    /// When the capture last missed something.
    last_gap_ns: Option<i64>,
}

impl Driver {
    pub fn new(connection: Connection, dissector: usize, slot: usize, framing: &'static Framing) -> Self {
        let framers = Pair(Framer::new(framing), Framer::new(framing));
        Self {
            connection,
            dissector,
            slot,
            after_injection: false,
            excuse: Excuse::None,
            framers,
            shutdown: None,
            is_in_gap: Pair::default(),
            was_reset: false,
            is_withholding: false,
            last_before_reset_ns: 0,
            noted: Vec::new(),
            probes: None,
            last_gap_ns: None,
        }
    }

    /// Takes in a note of this kind about its connection.
    pub fn heed(&mut self, kind: NoteKind) {
        self.excuse = match kind {
            NoteKind::ProxyTls | NoteKind::ProxyIdle | NoteKind::RelayClosed => Excuse::Ending,
            NoteKind::ProxyTimeout | NoteKind::RelayLoss => Excuse::All,
            _ => return,
        };
        self.connection.closure = Some(Closure::ByProxy);
    }

    pub fn is_ending(&self) -> bool {
        self.shutdown.is_some()
    }

    pub fn data(
        &mut self,
        from: Side,
        bytes: &[u8],
        at: Stamp,
        dissector: &mut dyn Dissector,
        reporter: &mut Reporter<'_>,
    ) {
        let from = self.connection.peer_on(from);
        let (framer, other) = self.framers.split(from);
        other.other_side_spoke();
        reporter.coverage.send(from, bytes.len() as u64, at);
        self.is_in_gap[from] = false;
        reporter.is_withheld = self.is_withholding && from == Peer::Exporter;
        let first_message = reporter.messages;
        framer.feed(bytes, at, |unit, at| pass(unit, from, at, dissector, reporter));
        self.is_withholding &= !reporter.is_withheld || reporter.messages == first_message;
    }

    pub fn feed(
        &mut self,
        kind: StreamEventKind<'_>,
        at: Stamp,
        dissector: &mut dyn Dissector,
        reporter: &mut Reporter<'_>,
    ) {
        let before_ns = reporter.coverage.last_ns;
        reporter.coverage.last_ns = before_ns.max(at.time_ns);
        match kind {
            StreamEventKind::Data { from, bytes } => self.data(from, bytes, at, dissector, reporter),
            StreamEventKind::Gap { from, len, cause } => {
                let from = self.connection.peer_on(from);
                self.last_gap_ns = match cause {
                    GapCause::OneSided => Some(i64::MAX),
                    GapCause::LateStart => self.last_gap_ns,
                    _ => self.last_gap_ns.max(Some(at.time_ns)),
                };
                if !std::mem::replace(&mut self.is_in_gap[from], cause == GapCause::Missed) || len.is_some() {
                    self.note_gap(from, len, cause, at, reporter);
                }
                self.framers[from].gap(len, cause, at, &mut |unit, at| pass(unit, from, at, dissector, reporter));
                // SCTP data acknowledges nothing, so a gap in the other direction would show only later.
                if self.connection.transport == Transport::Sctp && cause == GapCause::Missed {
                    pass(Unit::Late, from, at, dissector, reporter);
                }
            }
            StreamEventKind::Shutdown { from, reset } => {
                let from = self.connection.peer_on(from);
                self.shutdown.get_or_insert((from, at));
                reporter.coverage.finish(from, at);
                self.last_before_reset_ns = if reset { before_ns } else { self.last_before_reset_ns };
                self.was_reset |= reset;
            }
            StreamEventKind::Injected(what) => {
                self.excuse_reactions(what, at, dissector, reporter);
                self.after_injection = true;
                reporter.after_injection = true;
                reporter.coverage.hide_transport();
                // From a file, the text is anyone's, so it counts as detail.
                let describe = || ("the proxy injected a fault".to_owned(), Some(what.to_owned()));
                reporter.state.note(NoteKind::ProxyInjected, Some(self.connection.id), at, describe, reporter.sink);
            }
            StreamEventKind::Acknowledged { from, outstanding } => {
                let from = self.connection.peer_on(from);
                reporter.report_blackout(from, at);
                if let Some(outage) = reporter.coverage.acknowledge(from, outstanding, at) {
                    reporter.report_stall(from, outage, true);
                }
            }
            StreamEventKind::Retransmitted { from, len } => {
                let from = self.connection.peer_on(from);
                reporter.coverage.retransmit(from, len, at);
                if !reporter.report_blackout(from, at) {
                    reporter.state.symptoms.retransmission(reporter.hosts, reporter.messages, at.time_ns);
                }
            }
            StreamEventKind::AcknowledgementLost { .. } => {
                reporter.state.symptoms.retransmission(reporter.hosts, reporter.messages, at.time_ns);
            }
            StreamEventKind::ProbeUnanswered { from, since } => {
                let blackout = reporter.coverage.probe_in_vain(self.connection.peer_on(from), since, at);
                let probes = self.probes.map_or(2, |(_, probes)| probes + 1);
                self.probes = Some(((blackout, Period::new(since.time_ns, at.time_ns)), probes));
            }
            StreamEventKind::Window { of, is_closed } => {
                let receiver = self.connection.peer_on(of);
                if let Some(stall) = reporter.coverage.change_window(receiver, is_closed, at) {
                    reporter.report_stall(receiver.other(), stall, true);
                }
            }
            StreamEventKind::Address { of, address } => {
                let peer = self.connection.peer_on(of);
                let is_multihomed = self.connection.transport == Transport::Sctp;
                let known = self.connection.addresses[peer];
                // Many peers dial from behind one translated address, but each listens on its own.
                if peer != self.connection.dialler {
                    reporter.state.aliases.join(known, address);
                } else if is_multihomed {
                    reporter.state.aliases.join(SocketAddr::new(known.ip(), 0), SocketAddr::new(address.ip(), 0));
                }
            }
            StreamEventKind::Close => self.close(at, dissector, reporter),
            _ => {}
        }
    }

    /// The peers do not answer for how they cope with the fault that `what` describes. Only a missing or a slow ACK is
    /// still reported, since that is the fault itself.
    fn excuse_reactions(&mut self, what: &str, at: Stamp, dissector: &mut dyn Dissector, reporter: &mut Reporter<'_>) {
        if self.excuse == Excuse::None && [DROPPED, DELAYED, CUT].iter().any(|fault| what.starts_with(fault)) {
            self.excuse = Excuse::Lapses;
        }
        if what.starts_with(CUT) {
            self.connection.closure = Some(Closure::ByProxy);
        }
        let is_withheld = what.ends_with(WITHHELD);
        self.is_withholding |= is_withheld;
        let dropped = what.strip_prefix(DROPPED).and_then(|what| what.split(' ').next());
        if dropped.is_some_and(|name| !is_withheld && !matches!(name, "ACK" | "DATA_ACK")) {
            // The peers now disagree about what was said, just as if the capture had missed it.
            for from in Peer::BOTH {
                pass(Unit::Missed, from, at, dissector, reporter);
            }
        }
    }

    fn note_gap(&mut self, from: Peer, len: Option<u64>, cause: GapCause, at: Stamp, reporter: &mut Reporter<'_>) {
        if !matches!(cause, GapCause::Missed | GapCause::Overrun) {
            if self.noted.contains(&cause) {
                return;
            }
            self.noted.push(cause);
        }
        let role = reporter.role(from);
        let amount = || len.map_or("data".to_owned(), |len| count(len, "byte"));
        match cause {
            GapCause::Missed => {
                reporter.note(NoteKind::Gap, at, || format!("the capture missed {} from the {role}", amount()));
            }
            GapCause::Overrun => reporter.note(NoteKind::ProxyOverrun, at, || {
                format!("analysis fell behind and skipped {} from the {role}; all were forwarded", amount())
            }),
            GapCause::Snaplen => {
                reporter
                    .note(NoteKind::Snaplen, at, || "the snaplen cut messages short; capture with `-s 0`".to_owned());
            }
            GapCause::LateStart => reporter.note(NoteKind::Midstream, at, || {
                "the start of this connection was missed, so what it agreed on is unknown".to_owned()
            }),
            GapCause::OneSided => reporter.note(NoteKind::OneSided, at, || {
                format!("nothing from the {role} was captured, so its ACKs and responses are unknown")
            }),
        }
    }

    fn close(&mut self, at: Stamp, dissector: &mut dyn Dissector, reporter: &mut Reporter<'_>) {
        let watched = Stamp { time_ns: reporter.state.continuity.silent_until(at.time_ns), ..at };
        let are_finished = Peer::BOTH.into_iter().all(|peer| reporter.coverage.is_finished(peer));
        // An ABORT has no sequence number that would show a hole before it.
        let is_blind_abort = self.was_reset
            && self.connection.transport == Transport::Sctp
            && reporter.state.continuity.has_loss_since(self.last_before_reset_ns);
        let ending = Ending {
            at: self.shutdown.map_or(watched, |(_, at)| at),
            by: self.shutdown.filter(|_| self.was_reset || are_finished).map(|(peer, _)| peer),
            may_hide_more: is_blind_abort,
        };
        for from in Peer::BOTH {
            self.framers[from].flush(at, &mut |unit, at| pass(unit, from, at, dissector, reporter));
            self.report_unfinished(from, ending.at, reporter);
            reporter.coverage.open_stalls(from, ending.at).for_each(|stall| reporter.report_stall(from, stall, false));
        }
        let undelivered = reporter.state.delivery.undelivered_settlements;
        (self.connection.states, self.connection.variant) = dissector.close(ending, reporter);
        reporter.hosts.has_undelivered |= reporter.state.delivery.undelivered_settlements > undelivered;
        let closure = if self.was_reset && !are_finished { Closure::ResetBy } else { Closure::ClosedBy };
        self.connection.closure = self.connection.closure.or(ending.by.map(closure));
        self.connection.ended = Some(ending.at);
        self.conclude(ending, reporter);
        self.connection.messages = reporter.messages;
        (reporter.sink)(Event::Closed(&self.connection));
    }

    /// Keeps how the connection ended: as a symptom, and as the reason for what it left undelivered.
    fn conclude(&mut self, ending: Ending, reporter: &mut Reporter<'_>) {
        /// A peer that probes in vain gives up within this after its last probe.
        const GIVING_UP_NS: i64 = 120_000_000_000;
        let coverage = &*reporter.coverage;
        let end_ns = if ending.by.is_some() { ending.at.time_ns } else { coverage.last_ns };
        if let Some(((blackout, period), probes)) = self
            .probes
            .filter(|((_, period), _)| self.was_reset && end_ns - period.end_ns < GIVING_UP_NS && coverage.is_cut())
        {
            reporter.state.symptoms.add(reporter.hosts, Sign::Blackout(blackout), period, probes);
        }
        // Behind a gap, the peers may have taken their leave unseen. One that never spoke did not know the connection.
        let is_seen = Peer::BOTH.into_iter().all(|peer| {
            !coverage.is_out_of_sight(peer) && (coverage.sent_by(peer).0 > 0 || !coverage.has_missed(peer))
        });
        let ended = ending.by.filter(|_| self.connection.closure != Some(Closure::ByProxy)).map(|by| Ended {
            by,
            is_reset: self.was_reset,
            is_surprise: is_seen && !coverage.is_cut(),
            worked_ns: coverage.worked_ns(),
            back_ns: None,
        });
        reporter.state.symptoms.disconnect(reporter.hosts, ended, end_ns);
        if reporter.hosts.has_undelivered {
            let unreached_ns = coverage.unreached_since(Peer::Exporter).map(|since| since.time_ns);
            let outcome = ConnectionOutcome {
                closure: self.connection.closure,
                end_ns: ending.at.time_ns,
                unreached_ns,
                last_gap_ns: self.last_gap_ns,
            };
            self.connection.outcome = Some(outcome);
            reporter.state.delivery.add_outcome(self.connection.id, outcome);
        }
    }

    /// A peer that dies within a message breaks no rule. One that lives on and owes the rest does.
    fn report_unfinished(&self, from: Peer, end: Stamp, reporter: &mut Reporter<'_>) {
        let Some((bytes, is_sure)) = self.framers[from].unfinished() else { return };
        let framing = &reporter.description.framing;
        let role = reporter.role(from);
        let (sent_bytes, at) = reporter.coverage.sent_by(from);
        let sent = Sent { id: u64::MAX, at, end: sent_bytes, code: 0, from, reported: false };
        let len = count(bytes.len() as u64, "byte");
        let declared = if bytes.len() >= framing.header_len
            && let PduLength::Message { len, .. } = (framing.pdu_length)(bytes)
        {
            Some(len)
        } else {
            None
        };
        let is_stuck = reporter.is_overdue(&sent, end)
            && reporter.coverage.was_received(&sent)
            && !reporter.coverage.is_blocked(from);
        match declared.filter(|_| is_sure && (is_stuck || (framing.is_complete)(bytes))) {
            Some(declared) => {
                let name = reporter.description.name_of((framing.type_code)(bytes));
                let what = format!("began {name} with a length of {declared} bytes, and stopped after {len}");
                reporter.violation(framing.unfinished_rule, from, at, None, &what);
            }
            None => reporter.note(NoteKind::IncompleteMessage, at, || {
                format!("the data from the {role} ends {len} into a message")
            }),
        }
    }
}

fn pass(unit: Unit<'_>, from: Peer, at: Stamp, dissector: &mut dyn Dissector, reporter: &mut Reporter<'_>) {
    match unit {
        Unit::Message { bytes, is_whole, trailing } => {
            reporter.coverage.hear(from);
            reporter.message_end = reporter.coverage.sent_by(from).0 - trailing as u64;
            dissector.message(Pdu { from, at, bytes, is_whole }, reporter);
        }
        Unit::Ack { certain } => {
            if certain {
                reporter.coverage.hear(from);
            }
            dissector.ack_byte(from, at, certain, reporter);
        }
        _ => pass_trouble(unit, from, at, dissector, reporter),
    }
}

fn pass_trouble(unit: Unit<'_>, from: Peer, at: Stamp, dissector: &mut dyn Dissector, reporter: &mut Reporter<'_>) {
    match unit {
        Unit::Message { .. } | Unit::Ack { .. } => {}
        Unit::Missed | Unit::Late => {
            let from = if unit == Unit::Late { from.other() } else { from };
            reporter.miss(from);
            dissector.missed(from, reporter);
        }
        Unit::Junk(bytes) => {
            let text = format!("{} sent bytes that are no message where one must begin", reporter.role(from));
            reporter.emit_violation(reporter.description.framing.framing_rule, from, at, None, text, Some(hex(bytes)));
        }
        Unit::TooLarge(len) => {
            let role = reporter.role(from);
            let limit = limits::MESSAGE_BYTES;
            reporter.note(NoteKind::MessageSizeLimit, at, || {
                format!("a message from the {role} claims {len} bytes, beyond the limit of {limit}; it was skipped")
            });
        }
    }
}
