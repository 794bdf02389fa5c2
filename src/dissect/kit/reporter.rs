//! How dissectors report what they find.

use std::any::Any;
use std::sync::Arc;

use foldhash::HashMap;

use super::aliases::Aliases;
use super::coverage::{Coverage, Sent, Stall};
use super::definitions::Source;
use super::incidents::{Complaint, Link, Symptoms, Wait};
use super::interner::Interner;
use super::watch::Watch;
use super::{Counters, Delivery, Findings, Frame, Scope};
use crate::capture::Stamp;
use crate::dissect::Definitions;
use crate::dissect::kit::Description;
use crate::dissect::model::{
    Ack, Acknowledgement, Announcement, Decoder, Event, Head, Message, Note, Peer, Rule, States, Violation,
};
use crate::limits;
use crate::text::{count, duration};

pub(crate) type Sink<'s> = dyn FnMut(Event<'_>) + 's;

/// The notes of one kind.
#[derive(Default)]
struct Notes {
    reported: u64,
    reported_until_ns: i64,
    folded: u64,
    last_folded: Stamp,
}

/// What is counted across connections.
#[derive(Default)]
pub(crate) struct ReporterState {
    messages: u64,
    notes: HashMap<&'static str, Notes>,
    pub watch: Watch,
    pub delivery: Delivery,
    pub definitions: Definitions,
    pub interner: Interner,
    pub aliases: Aliases,
    pub symptoms: Symptoms,
    /// `None` where the caller follows the counters itself.
    pub counters: Option<Counters>,
    /// No violation is wanted, so checks that cannot change a record's fate may be left out.
    pub is_for_ledger: bool,
    /// As in the options.
    pub omits_messages: bool,
    pub avoids_short_ways: bool,
    /// Collected only on request.
    pub announcements: Option<std::collections::BTreeSet<Announcement>>,
}

impl ReporterState {
    pub fn note(
        &mut self,
        kind: &'static str,
        connection: Option<u32>,
        at: Stamp,
        describe: impl FnOnce() -> (String, Option<String>),
        sink: &mut Sink<'_>,
    ) {
        const MINUTE_NS: i64 = 60_000_000_000;
        let notes = self.notes.entry(kind).or_default();
        let is_due = at.time_ns.saturating_sub(notes.reported_until_ns) >= MINUTE_NS
            && notes.reported < 100 * limits::NOTES_PER_KIND;
        if notes.reported >= limits::NOTES_PER_KIND && !is_due {
            (notes.folded, notes.last_folded) = (notes.folded + 1, at);
        } else {
            (notes.reported, notes.reported_until_ns) = (notes.reported + 1, notes.reported_until_ns.max(at.time_ns));
            let (text, detail) = describe();
            sink(Event::Note(&Note { kind, connection, at, text, detail }));
        }
    }

    /// Counts the notes that were too many to report singly.
    pub fn report_folded(&self, sink: &mut Sink<'_>) {
        let mut folded: Vec<_> = self.notes.iter().filter(|(_, notes)| notes.folded > 0).collect();
        folded.sort_by_key(|(kind, _)| **kind);
        for (kind, notes) in folded {
            let text = format!("{} more notes of this kind, the last at this frame", notes.folded);
            sink(Event::Note(&Note { kind, connection: None, at: notes.last_folded, text, detail: None }));
        }
    }
}

/// Reports on one connection.
pub(crate) struct Reporter<'a> {
    pub(crate) sink: &'a mut Sink<'a>,
    pub(crate) state: &'a mut ReporterState,
    pub coverage: &'a mut Coverage,
    pub link: &'a mut Link,
    /// Where the message in hand ends in its sender's bytes.
    pub(crate) message_end: u64,
    pub description: &'static Description,
    pub connection: u32,
    /// Where its dissector keeps the connection.
    pub(crate) slot: usize,
    pub timeout_ns: u64,
    /// The connection's messages so far.
    pub(crate) messages: u64,
    pub(crate) after_injection: bool,
    /// The proxy dropped the message in hand, so its records were sent and are lost.
    pub is_withheld: bool,
    pub excuse: Excuse,
}

impl Reporter<'_> {
    /// The head of the next message, for the dissector to complete.
    #[inline(always)]
    pub fn head(&self, frame: &Frame<'_>, code: u16, states: States) -> Head {
        Head {
            id: self.state.messages,
            ordinal: self.messages,
            at: frame.at,
            protocol: self.description.protocol,
            connection: self.connection,
            before: states,
            after: states,
            code,
            records: 0,
            repeats: 0,
            account: u32::MAX,
            serial: 0,
            variant: 0,
            from: frame.from,
            machine: u8::from(frame.from == Peer::Collector),
            is_whole: frame.is_whole,
            awaits_ack: false,
            awaits_response: false,
            is_continued: false,
        }
    }

    #[inline(always)]
    pub fn message(&mut self, head: &Head, bytes: &[u8], decoder: &Arc<dyn Decoder>, findings: &mut Findings) {
        self.sound_message(head, bytes, decoder);
        if findings.len() > 0 {
            self.report_findings(head, findings);
        }
    }

    #[inline(always)]
    pub fn sound_message(&mut self, head: &Head, bytes: &[u8], decoder: &Arc<dyn Decoder>) {
        self.state.messages += 1;
        self.messages += 1;
        if !self.state.omits_messages {
            (self.sink)(Event::Message(Message { head, bytes, decoder }));
        }
        if head.records > 0 && !self.state.delivery.is_routed(head) || self.state.delivery.reached_limit.is_some() {
            self.follow_up(head);
        }
    }

    #[cold]
    fn follow_up(&mut self, head: &Head) {
        if head.records > 0
            && let Some(former) = self.state.delivery.route(head, self.link)
        {
            self.state.symptoms.failover(self.link, former, head.at.time_ns);
        }
        if let Some((kind, text)) = self.state.delivery.reached_limit.take() {
            self.note(kind, head.at, || text);
        }
    }

    #[cold]
    fn report_findings(&mut self, head: &Head, findings: &mut Findings) {
        for (rule, what, evidence) in findings.0.drain(..) {
            let name = (self.description.type_name)(head.code).unwrap_or("a message");
            let text = format!("{} sent {name} {what}", self.role(head.from));
            self.emit_violation(rule, head.from, head.at, Some(head.id), text, evidence);
        }
    }

    #[inline(always)]
    pub fn settle(&mut self, sent: &Sent, ack: Ack, states: Option<States>) {
        if sent.from == Peer::Exporter && ack.frame() != Some(self.link.measured_frame) {
            self.measure(sent, &ack);
        }
        if !self.state.omits_messages {
            (self.sink)(Event::Acknowledgement(Acknowledgement { message: sent.id, ack, states }));
        }
    }

    /// Takes from each ACK the wait of the oldest message that it covers.
    #[inline(always)]
    fn measure(&mut self, sent: &Sent, ack: &Ack) {
        const LONG_NS: u64 = 1_000_000_000;
        match *ack {
            Ack::Received { frame, latency_ns: Some(latency_ns), transport_ns } => {
                let (is_single, now_ns) =
                    (self.description.wire.ack_byte.is_some(), sent.at.time_ns.saturating_add_unsigned(latency_ns));
                self.link.measured_frame = frame;
                self.state.symptoms.acknowledge(
                    self.link,
                    (sent.at.time_ns, now_ns),
                    if is_single { Some(latency_ns) } else { transport_ns },
                );
                if is_single && latency_ns >= LONG_NS {
                    self.report_wait(sent, now_ns, false);
                }
            }
            Ack::Never if sent.reported => self.report_wait(sent, self.coverage.last_ns, true),
            _ => {}
        }
    }

    #[cold]
    fn report_wait(&mut self, sent: &Sent, until_ns: i64, is_overdue: bool) {
        let Some(reached_ns) = self.coverage.reached_ns(sent).filter(|_| sent.from == Peer::Exporter) else { return };
        let is_alive = self.coverage.transport_ns(sent, Stamp { time_ns: until_ns, ..sent.at }).is_some();
        self.state.symptoms.wait(
            self.link,
            Wait { period: (reached_ns, until_ns.max(reached_ns)), is_overdue, is_alive, is_window_closed: false },
        );
    }

    /// The exporter has announced this as its name.
    pub fn name_exporter(&mut self, name: &[u8]) {
        let name = crate::text::decode_utf8(crate::bytes::head(name, 80));
        if !name.trim().is_empty() {
            self.state.symptoms.name(self.link, name.trim().into());
        }
    }

    pub fn complain(&mut self, complaint: Complaint, period: (Stamp, Stamp)) {
        self.state.symptoms.complain(self.link, complaint, (period.0.time_ns, period.1.time_ns));
    }

    /// `what` continues a sentence that begins with the blamed peer's role.
    pub fn violation(&mut self, rule: &'static Rule, blamed: Peer, at: Stamp, message: Option<u64>, what: &str) {
        self.emit_violation(rule, blamed, at, message, format!("{} {what}", self.role(blamed)), None);
    }

    pub(crate) fn emit_violation(
        &mut self,
        rule: &'static Rule,
        blamed: Peer,
        at: Stamp,
        message: Option<u64>,
        text: String,
        evidence: Option<String>,
    ) {
        if self.excuse == Excuse::All || self.excuse == Excuse::Ending && !rule.name.ends_with("ack.missing") {
            return;
        }
        let Self { connection, description: &Description { protocol, .. }, after_injection, .. } = *self;
        // A collector's late ACKs are told as its stall.
        if blamed == Peer::Exporter || !["ack.missing", "ack.slow"].iter().any(|name| rule.name.ends_with(name)) {
            self.state.symptoms.breach(self.link, blamed, rule, at.time_ns);
        }
        (self.sink)(Event::Violation(&Violation {
            rule,
            connection,
            message,
            at,
            text,
            evidence,
            after_injection,
            protocol,
            blamed,
        }));
    }

    /// The message in hand, as one that waits.
    #[inline]
    pub fn sent(&self, head: &Head) -> Sent {
        Sent { id: head.id, at: head.at, end: self.message_end, code: head.code, from: head.from, reported: false }
    }

    /// Whether its sender may have given up on it by `now`, wherever the fault lies.
    #[inline]
    pub fn has_timed_out(&self, sent: &Sent, now: Stamp) -> bool {
        now.since(sent.at) > self.timeout_ns
    }

    /// Whether by `now` its receiver has provably had it for longer than the timeout.
    #[inline]
    pub fn is_overdue(&self, sent: &Sent, now: Stamp) -> bool {
        self.is_overdue_by(sent, now, self.timeout_ns)
    }

    #[inline]
    pub fn is_overdue_by(&self, sent: &Sent, now: Stamp, timeout_ns: u64) -> bool {
        now.since(sent.at) > timeout_ns
            && self.coverage.reached_ns(sent).is_some_and(|time_ns| now.since(Stamp { time_ns, ..now }) > timeout_ns)
    }

    /// Blames the receiver for failing to `verb` the message, unless that was done already.
    pub fn report_overdue(&mut self, rule: &'static Rule, verb: &str, sent: &mut Sent) {
        self.report_overdue_by(rule, verb, sent, self.timeout_ns);
    }

    pub fn report_overdue_by(&mut self, rule: &'static Rule, verb: &str, sent: &mut Sent, timeout_ns: u64) {
        if !std::mem::replace(&mut sent.reported, true) {
            let what =
                format!("did not {verb} {} within {}", self.description.name_of(sent.code), duration(timeout_ns));
            self.violation(rule, sent.from.other(), sent.at, Some(sent.id), &what);
        }
    }

    pub fn report_slow(&mut self, rule: &'static Rule, sent: &Sent, now: Stamp, timeout_ns: u64) {
        self.report_wait(sent, now.time_ns, true);
        let (name, latency) = (self.description.name_of(sent.code), duration(now.since(sent.at)));
        let what = format!("acknowledged {name} after {latency}; the timeout is {}", duration(timeout_ns));
        self.violation(rule, sent.from.other(), sent.at, Some(sent.id), &what);
    }

    /// The ACK of the packet `at`. It is not `timed` if an earlier one may have been missed.
    #[inline]
    pub fn received(&self, sent: &Sent, at: Stamp, is_timed: bool) -> Ack {
        let transport_ns = self.coverage.transport_ns(sent, at).filter(|_| is_timed);
        Ack::Received { frame: at.frame, latency_ns: is_timed.then(|| at.since(sent.at)), transport_ns }
    }

    /// `from` may have sent anything that was not seen.
    pub fn miss(&mut self, from: Peer) {
        self.coverage.miss(from, self.state.messages);
    }

    /// Tells of a spell in which `sender`'s bytes did not get through, if it was more than a lost packet.
    pub fn report_stall(&mut self, sender: Peer, stall: Stall, has_ended: bool) {
        const NOTEWORTHY_NS: u64 = 1_000_000_000;
        let (lasted, [from, to]) = (stall.end.since(stall.begin), [sender, sender.other()].map(|peer| self.role(peer)));
        if lasted < NOTEWORTHY_NS && (has_ended || stall.retransmissions == 0) {
            return;
        }
        let period = (stall.begin.time_ns, stall.end.time_ns);
        if stall.retransmissions > 0 {
            self.state.symptoms.outage(self.link, period, has_ended);
        } else if sender == Peer::Exporter {
            self.state
                .symptoms
                .wait(self.link, Wait { period, is_overdue: false, is_alive: true, is_window_closed: true });
        }
        let (lasted, times) = (duration(lasted), count(stall.retransmissions.into(), "time"));
        let text = match (stall.retransmissions, has_ended) {
            (0, _) => format!("the {to} kept its receive window closed for {lasted}: its application was not reading"),
            (_, true) => format!(
                "a network outage: the {from} retransmitted {times}, and its data took {lasted} to reach the {to}"
            ),
            (_, false) => format!(
                "a network outage, or the {to}'s host is down: the {from} retransmitted {times} over {lasted}, \
                and the transport never acknowledged it"
            ),
        };
        self.note(
            if stall.retransmissions == 0 { "transport.zero-window" } else { "transport.outage" },
            stall.begin,
            || text,
        );
    }

    /// The one copy of a definition of `size` parameters or keys that was made from `source`, unless there is no room.
    pub fn intern<T: Any + Send + Sync>(
        &mut self,
        source: impl std::hash::Hash,
        value: T,
        size: usize,
        at: Stamp,
    ) -> Option<Arc<T>> {
        let shared = self.state.interner.share(source, value, size);
        if shared.is_none() {
            self.note("limit.definitions", at, || {
                format!(
                    "the limit of {} parameters and keys in use was reached; further ones are left out",
                    limits::SHARED_DEFINITIONS
                )
            });
        }
        shared
    }

    /// Offers a definition of `size` parameters or keys to other connections.
    pub fn define<T: Any + Send + Sync>(&mut self, scope: Scope, value: Arc<T>, size: usize, at: Stamp) {
        if !self.state.definitions.learn(
            scope,
            value,
            size,
            Source { connection: self.connection, frame: at.frame, file: None },
        ) {
            self.note("limit.definitions", at, || {
                format!(
                    "the limit of {} shared parameters and keys was reached; further ones cannot be borrowed",
                    limits::SHARED_DEFINITIONS
                )
            });
        }
    }

    /// Says where the definitions came from that decode this connection's records.
    pub fn note_borrowed(&mut self, what: &str, source: &Source, at: Stamp) {
        let place = format!("frame {} of connection {}", source.frame, source.connection);
        let text = format!(
            "records are decoded with {what} from {place}{}; no rule rests on that",
            if source.file.is_some() { " in another file" } else { "" }
        );
        let detail = source.file.as_deref().map(str::to_owned);
        self.state.note("definitions.borrowed", Some(self.connection), at, || (text, detail), self.sink);
    }

    /// `what` was agreed on before the capture began, with this `effect` on records.
    pub fn note_undefined(&mut self, what: &str, effect: &str, at: Stamp) {
        self.note("definitions.missing", at, || format!("the capture lacks {what}, so {effect}; `--definitions FILE` takes them from any capture or report in which this exporter connects, this one included"));
    }

    /// Takes back [`Self::report_overdue`].
    #[inline]
    pub fn withdraw(&mut self, rule: &'static Rule, sent: &mut Sent) {
        if std::mem::take(&mut sent.reported) {
            self.state.symptoms.withdraw(self.link, sent.from.other(), rule);
            (self.sink)(Event::Withdrawn { rule, message: sent.id });
        }
    }

    pub fn note(&mut self, kind: &'static str, at: Stamp, text: impl FnOnce() -> String) {
        self.state.note(kind, Some(self.connection), at, || (text(), None), self.sink);
    }

    pub fn announce(&mut self, announcement: impl FnOnce() -> Announcement) {
        if let Some(known) = self.state.announcements.as_mut().filter(|known| known.len() < limits::DEFINITIONS) {
            let announcement = announcement();
            let shared = self.state.interner.share(&announcement.members, Vec::clone(&announcement.members), 0);
            known.insert(Announcement { members: shared.unwrap_or(announcement.members), ..announcement });
        }
    }

    pub fn role(&self, peer: Peer) -> &'static str {
        self.description.peers[peer]
    }
}

/// What the peers do not answer for once the proxy has ended their connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Excuse {
    None,
    Ending,
    /// The network failed, which also explains a missing ACK.
    All,
}
