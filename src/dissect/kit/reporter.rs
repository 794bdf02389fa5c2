//! How dissectors report what they find.

use std::sync::Arc;

use foldhash::HashMap;

use super::{Findings, Frame};
use crate::capture::Stamp;
use crate::dissect::kit::Description;
use crate::dissect::model::{
    Ack, Acknowledgement, Announcement, Decoder, Event, Head, Message, Note, Peer, Rule, States, Violation,
};
use crate::limits;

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

/// A message that waits for an ACK or a response.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sent {
    pub id: u64,
    pub at: Stamp,
    pub code: u16,
    /// Its answer was reported as overdue.
    pub reported: bool,
}

/// Reports on one connection.
pub(crate) struct Reporter<'a> {
    pub(crate) sink: &'a mut Sink<'a>,
    pub(crate) reporter_state: &'a mut ReporterState,
    pub description: &'static Description,
    pub connection: u32,
    pub timeout_ns: u64,
    /// The connection's messages so far.
    pub(crate) messages: u64,
    pub(crate) after_injection: bool,
}

impl Reporter<'_> {
    /// The head of the next message, for the dissector to complete.
    pub fn head(&self, frame: &Frame<'_>, code: u16, states: States) -> Head {
        Head {
            id: self.reporter_state.messages,
            ordinal: self.messages,
            at: frame.at,
            protocol: self.description.protocol,
            connection: self.connection,
            before: states,
            after: states,
            code,
            records: 0,
            repeats: 0,
            from: frame.from,
            machine: u8::from(frame.from == Peer::Collector),
            is_whole: frame.is_whole,
            awaits_ack: false,
            awaits_response: false,
            is_continued: false,
        }
    }

    #[inline]
    pub fn message(&mut self, head: &Head, bytes: &[u8], decoder: &Arc<dyn Decoder>, findings: Findings) {
        self.reporter_state.messages += 1;
        self.messages += 1;
        (self.sink)(Event::Message(Message { head, bytes, decoder }));
        for (rule, what, evidence) in findings.0 {
            let name = (self.description.type_name)(head.code).unwrap_or("a message");
            let text = format!("{} sent {name} {what}", self.role(head.from));
            self.emit_violation(rule, head.from, head.at, Some(head.id), text, evidence);
        }
    }

    #[inline]
    pub fn settle(&mut self, sent: &Sent, ack: Ack, states: Option<States>) {
        (self.sink)(Event::Acknowledgement(Acknowledgement { message: sent.id, ack, states }));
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
        let Self { connection, description: &Description { protocol, .. }, after_injection, .. } = *self;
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

    pub fn is_overdue(&self, sent: &Sent, now: Stamp) -> bool {
        now.since(sent.at) > self.timeout_ns
    }

    /// Blames `debtor` for failing to `verb` the message, unless that was done already.
    pub fn report_overdue(&mut self, rule: &'static Rule, debtor: Peer, verb: &str, sent: &mut Sent) {
        if !std::mem::replace(&mut sent.reported, true) {
            let what = format!("did not {verb} {} within {}", self.description.name_of(sent.code), self.timeout());
            self.violation(rule, debtor, sent.at, Some(sent.id), &what);
        }
    }

    /// Takes back [`Self::report_overdue`].
    #[inline]
    pub fn withdraw(&mut self, rule: &'static Rule, sent: &mut Sent) {
        if std::mem::take(&mut sent.reported) {
            (self.sink)(Event::Withdrawn { rule, message: sent.id });
        }
    }

    pub fn report_slow(&mut self, rule: &'static Rule, debtor: Peer, sent: &Sent, now: Stamp) {
        let (name, latency) = (self.description.name_of(sent.code), crate::text::duration(now.since(sent.at)));
        let what = format!("acknowledged {name} after {latency}; the timeout is {}", self.timeout());
        self.violation(rule, debtor, sent.at, Some(sent.id), &what);
    }

    pub fn timeout(&self) -> String {
        crate::text::duration(self.timeout_ns)
    }

    pub fn note(&mut self, kind: &'static str, at: Stamp, text: impl FnOnce() -> String) {
        self.reporter_state.note(kind, Some(self.connection), at, || (text(), None), self.sink);
    }

    pub fn announce(&mut self, announcement: impl FnOnce() -> Announcement) {
        if let Some(known) =
            self.reporter_state.announcements.as_mut().filter(|known| known.len() < limits::DEFINITIONS)
        {
            known.insert(announcement());
        }
    }

    pub fn role(&self, peer: Peer) -> &'static str {
        self.description.peers[peer]
    }
}

impl From<&Head> for Sent {
    fn from(head: &Head) -> Self {
        Self { id: head.id, at: head.at, code: head.code, reported: false }
    }
}
