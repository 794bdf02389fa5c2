//! How dissectors report what they find.

mod aliases;
mod current;
mod findings;
mod sharing;
mod state;
mod timing;

use std::sync::Arc;

pub(crate) use state::ReporterState;

use super::coverage::{Coverage, Sent};
use super::dissector::Pdu;
use super::incidents::{Complaint, ConnectionHosts};
use crate::capture::{NoteKind, Stamp};
use crate::dissect::description::Description;
use crate::dissect::incidents::{Period, Sign};
use crate::dissect::model::{Decoder, Event, Message, MessageInfo, Peer, Rule, RuleKind, States, Violation};
pub(crate) use current::CurrentMessage;
pub(crate) use findings::Findings;

/// Takes the events of the analysis.
pub(crate) type Sink<'s> = dyn FnMut(Event<'_>) + 's;

/// Reports on one connection.
pub(crate) struct Reporter<'a> {
    pub(crate) sink: &'a mut Sink<'a>,
    pub(crate) state: &'a mut ReporterState,
    pub coverage: &'a mut Coverage,
    pub hosts: &'a mut ConnectionHosts,
    /// Where the current message ends in its sender's bytes.
    pub(crate) message_end: u64,
    pub description: &'static Description,
    pub connection: u32,
    /// Where its dissector keeps the connection.
    pub(crate) slot: usize,
    pub timeout_ns: u64,
    /// The connection's messages so far.
    pub(crate) messages: u64,
    pub(crate) after_injection: bool,
    /// The proxy dropped the current message, so its records were sent and are lost.
    pub is_withheld: bool,
    pub excuse: Excuse,
}

impl Reporter<'_> {
    /// The head of the next message, for the dissector to complete.
    pub fn message_info(&self, pdu: &Pdu<'_>, code: u16, states: States) -> MessageInfo {
        MessageInfo {
            id: self.state.messages,
            ordinal: self.messages,
            at: pdu.at,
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
            from: pdu.from,
            machine: u8::from(pdu.from == Peer::Collector),
            is_whole: pdu.is_whole,
            awaits_ack: false,
            awaits_response: false,
            is_continued: false,
        }
    }

    pub fn message(&mut self, info: &MessageInfo, bytes: &[u8], decoder: &Arc<dyn Decoder>, findings: &mut Findings) {
        self.emit_message(info, bytes, decoder);
        if findings.len() > 0 {
            self.report_findings(info, findings);
        }
    }

    pub fn emit_message(&mut self, info: &MessageInfo, bytes: &[u8], decoder: &Arc<dyn Decoder>) {
        self.state.messages += 1;
        self.messages += 1;
        if !self.state.omits_messages {
            (self.sink)(Event::Message(Message { info, bytes, decoder }));
        }
        if let Some(audit) = self.state.audit.as_mut().filter(|_| info.records > 0) {
            let needless_repeats = std::mem::take(&mut self.state.delivery.needless_repeats);
            audit.check(&Message { info, bytes, decoder }, self.hosts.addresses, needless_repeats);
        }
        if info.records > 0 && info.account == u32::MAX {
            self.state.delivery.count_untracked(info);
        }
        if info.records > 0
            && let Some(former) = self.state.delivery.route(info, self.hosts)
        {
            self.state.symptoms.turn(self.hosts, former, info.at.time_ns);
        }
        self.state.symptoms.message(self.hosts, info.records > 0, info.at.time_ns);
        if let Some((kind, text)) = self.state.delivery.pending_note.take() {
            self.note(kind, info.at, || text);
        }
    }

    fn report_findings(&mut self, info: &MessageInfo, findings: &mut Findings) {
        for (rule, what, evidence) in findings.0.drain(..) {
            let name = (self.description.type_name)(info.code).unwrap_or("a message");
            let text = format!("{} sent {name} {what}", self.role(info.from));
            self.emit_violation(rule, info.from, info.at, Some(info.id), text, evidence);
        }
    }

    /// The exporter has announced this as its name.
    pub fn name_exporter(&mut self, name: &[u8]) {
        let name = crate::util::text::decode_utf8(crate::util::bytes::head(name, 80));
        if !name.trim().is_empty() {
            self.state.symptoms.name(self.hosts, name.trim().into());
        }
    }

    pub fn complain(&mut self, complaint: Complaint, period: (Stamp, Stamp)) {
        self.state.symptoms.add(
            self.hosts,
            Sign::Complained(Arc::new(complaint)),
            Period::new(period.0.time_ns, period.1.time_ns),
            1,
        );
    }

    /// A peer has said that it will end the connection.
    pub fn farewell(&mut self, at: Stamp) {
        self.hosts.farewell_ns = Some(at.time_ns);
    }

    /// The exporter has been told to stop or to change its reports, or has said that it will stop.
    pub fn expect_no_records(&mut self, at: Stamp) {
        self.state.symptoms.expect_no_records(self.hosts, at.time_ns);
    }

    /// Usage of this time may rightly be missing from the capture.
    pub fn excuse_holes(&mut self) {
        if let Some(audit) = &mut self.state.audit {
            audit.excuse_holes(self.hosts.addresses.0);
        }
    }

    /// `own_ns` gives the time that a new record gives as its own. It is called only now and then.
    pub fn record_time(&mut self, at: Stamp, own_ns: impl FnOnce() -> Option<i64>) {
        self.state.symptoms.record_time(self.hosts, at.time_ns, own_ns);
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
        if self.excuse == Excuse::All || self.excuse == Excuse::Ending && rule.kind != RuleKind::AckMissing {
            return;
        }
        // A peer that gives up on a dead path, or cannot be heard over one, has broken no rule.
        if rule.kind == RuleKind::Lapse && (self.coverage.is_cut() || self.excuse == Excuse::Lapses) {
            return;
        }
        let Self { connection, description: &Description { protocol, .. }, after_injection, .. } = *self;
        self.state.symptoms.violation(self.hosts, blamed, rule, at.time_ns);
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

    /// The current message, as one that waits.
    pub fn sent(&self, info: &MessageInfo) -> Sent {
        Sent { id: info.id, at: info.at, end: self.message_end, code: info.code, from: info.from, reported: false }
    }

    /// `from` may have sent anything that was not seen.
    pub fn miss(&mut self, from: Peer) {
        self.coverage.miss(from, self.state.messages);
        if from == Peer::Exporter {
            self.state.symptoms.miss_records(self.hosts);
            self.excuse_holes();
        }
    }

    pub fn note(&mut self, kind: NoteKind, at: Stamp, text: impl FnOnce() -> String) {
        self.state.note(kind, Some(self.connection), at, || (text(), None), self.sink);
    }

    pub fn role(&self, peer: Peer) -> &'static str {
        self.description.peers[peer]
    }
}

/// What the peers do not answer for once the proxy has ended their connection, or tampered with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Excuse {
    None,
    /// Giving up, and leaving things unanswered.
    Lapses,
    Ending,
    /// The network failed, which also explains a missing ACK.
    All,
}
