//! Gives a report's content as events. Messages get consecutive IDs, as every consumer expects.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use super::index::{BareMessage, Bundle};
use super::message::RecordedMessage;
use super::reader::{ItemKind, load};
use super::{Recorded, restore};
use crate::analysis::caveats::{Caveat, CaveatKind};
use crate::analysis::pass::{Consumer, Observer, PassState, Progress, TICK, dispatch};
use crate::analysis::summary::{EventCounts, Summary};
use crate::capture::{NoteKind, Stamp};
use crate::dissect::{
    Ack, Acknowledgement, Connection, Decoder, Event, Message, MessageInfo, Note, Outcome, Peer, Protocol, SecretKind,
    Sentence, Transaction,
};
use crate::schema;
use crate::util::text::{count, parse_hex};

/// The machine that has the sender's state. The exporter's machines have the even indices.
fn machine_of(protocol: &Protocol, sender: Peer, state: &str) -> usize {
    let own = usize::from(sender == Peer::Collector);
    let has_state =
        |index: &usize| protocol.machines.get(*index).is_some_and(|machine| machine.states.contains(&state));
    [own, own + 2, 0, 1].into_iter().find(has_state).unwrap_or(own)
}

struct Replay<'a> {
    report: &'a Recorded,
    observer: Option<&'a dyn Observer>,
    consumer: &'a mut dyn Consumer,
    counts: EventCounts,
    connections: BTreeMap<u32, Connection>,
    next_id: u64,
    latest_ns: i64,
    /// The transactions that wait for their response, by its ID in the report and that of the request.
    waiting: BTreeMap<(u64, u64), Transaction>,
    unknown_violations: u64,
}

impl Replay<'_> {
    fn emit(&mut self, event: Event<'_>) {
        dispatch(event, &mut self.counts, self.observer, self.consumer);
    }

    fn note(&mut self, kind: &'static str, connection: Option<u32>, frame: u64, text: String, detail: Option<String>) {
        let time_ns = self.report.index.times_ns.get(&frame).copied().unwrap_or(self.report.index.begin_ns);
        self.emit(Event::Note(&Note { kind, connection, at: Stamp { frame, time_ns }, text, detail }));
    }

    fn message(
        &mut self,
        bundle: &Bundle,
        recorded: &BareMessage,
        ack: Ack,
        awaits_response: bool,
    ) -> Option<MessageInfo> {
        let connection = self.connections.get_mut(&recorded.connection)?;
        let protocol = connection.protocol;
        let from = restore::peer(protocol, &recorded.sender);
        let machine = machine_of(protocol, from, &recorded.sender_state);
        let decoder = RecordedMessage {
            texts: Arc::clone(&self.report.content.texts),
            message: bundle.places(ItemKind::Message).next()?.clone(),
            records: bundle.places(ItemKind::Record).cloned().collect(),
        };
        let mut info = MessageInfo {
            id: self.next_id,
            ordinal: connection.messages,
            at: Stamp { frame: recorded.frame, time_ns: restore::time(recorded.time.as_ref()) },
            protocol,
            connection: connection.id,
            before: [u8::MAX; 4],
            after: restore::states(protocol, |index, _| (index == machine).then_some(&*recorded.sender_state)),
            code: protocol.types().find(|(_, name)| *name == &*recorded.r#type).map_or(u16::MAX, |(code, _)| code),
            records: decoder.records.len() as u16,
            repeats: 0,
            account: bundle.account,
            serial: bundle.serial,
            variant: 0,
            from,
            machine: machine as u8,
            is_whole: true,
            awaits_ack: ack != Ack::Unknown,
            awaits_response,
            is_continued: false,
        };
        let fates = &self.report.index.ledger.fates;
        info.repeats = (0..decoder.records.len()).filter(|index| fates.status(&info, *index).is_repeat).count() as u16;
        connection.messages += 1;
        self.next_id += 1;
        self.latest_ns = info.at.time_ns;
        let bytes = recorded.raw.as_deref().and_then(parse_hex).unwrap_or_default();
        let decoder: Arc<dyn Decoder> = Arc::new(decoder);
        self.emit(Event::Message(Message { info: &info, bytes: &bytes, decoder: &decoder }));
        Some(info)
    }

    fn violations(&mut self, bundle: &Bundle, message: Option<u64>) {
        let texts = &self.report.content.texts;
        let mut withdrawn: Vec<schema::Withdrawn<'_>> =
            bundle.places(ItemKind::Withdrawn).filter_map(|place| load(texts, place)).collect();
        for recorded in bundle.places(ItemKind::Violation).map(|place| load::<schema::Violation<'_>>(texts, place)) {
            if let Some(index) = withdrawn
                .iter()
                .position(|withdrawn| Some(&withdrawn.rule) == recorded.as_ref().map(|violation| &violation.rule))
            {
                withdrawn.swap_remove(index);
                continue;
            }
            match recorded.and_then(|recorded| {
                restore::violation(&recorded, self.connections.get(&recorded.connection)?, message, self.latest_ns)
            }) {
                Some(violation) => self.emit(Event::Violation(&violation)),
                None => self.unknown_violations += 1,
            }
        }
    }

    /// Gives the transactions whose response has the recorded ID `up_to`, or a lower one that the report lacks.
    fn end_transactions(&mut self, up_to: u64, message: Option<u64>) {
        while let Some(first) = self.waiting.first_entry().filter(|first| first.key().0 <= up_to) {
            let ((response, request), mut transaction) = first.remove_entry();
            transaction.response = message.filter(|_| response == up_to && response != request);
            self.emit(Event::Transaction(&transaction));
        }
    }

    fn bundle(&mut self, recorded_id: u64, bundle: &Bundle) {
        let content = &self.report.content;
        let transaction = bundle
            .places(ItemKind::Transaction)
            .find_map(|place| load::<schema::Transaction<'_>>(&content.texts, place));
        let message = bundle
            .message(content)
            .and_then(|(recorded, ack)| Some((self.message(bundle, &recorded, ack, transaction.is_some())?, ack)));
        let id = message.map(|(info, _)| info.id);
        self.violations(bundle, id);
        if let Some((info, ack)) = message {
            if info.awaits_ack {
                self.emit(Event::Acknowledgement(Acknowledgement { message: info.id, ack, states: None }));
            }
            if let Some(recorded) = transaction {
                let outcome =
                    [Outcome::Ok, Outcome::Failed].into_iter().find(|known| known.name() == &*recorded.outcome);
                let transaction = Transaction {
                    connection: info.connection,
                    name: info.protocol.name_of(info.code),
                    request: info.id,
                    response: None,
                    outcome: outcome.unwrap_or(Outcome::Unanswered),
                    duration_ns: recorded.duration_ns,
                    certain: recorded.certain,
                    parts: Vec::new(),
                };
                self.waiting.insert((recorded.response.unwrap_or(recorded_id), recorded_id), transaction);
            }
        }
        self.end_transactions(recorded_id, id);
    }

    /// Returns whether the consumer wants more.
    fn tick(&mut self) -> io::Result<bool> {
        let progress = Progress { bytes: 0, total_bytes: None };
        if self.observer.is_some_and(|observer| observer.progress(progress).is_break()) {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let summarise = || self.report.summary(&self.counts, Vec::new());
        Ok(self.consumer.tick(&PassState { is_live: false, packets: self.report.packets(), summarise: &summarise }))
    }

    /// Tells of each caveat in a note too, as releases 1 and 2 did.
    fn tell(&mut self, caveats: &[Caveat]) {
        for caveat in caveats {
            self.note(NoteKind::ReportPartial.name(), None, 1, caveat.text.render(|_, _| "…".to_owned()), None);
        }
    }
}

impl Recorded {
    fn packets(&self) -> u64 {
        self.content.conclusion.as_ref().map_or(0, |conclusion| conclusion.capture.packets)
    }

    /// What the report leaves out of its capture.
    fn omissions(&self) -> Vec<Caveat> {
        let preface = &self.content.preface;
        let conclusion = self.content.conclusion.as_ref();
        let mut caveats = Vec::new();
        if let Some(damage) = &self.content.damage {
            let effect = if conclusion.is_some() {
                "its lists lack that part, but its ledger is whole"
            } else {
                "only the records that it lists are counted"
            };
            caveats.push(Caveat::new(CaveatKind::CutReport, format!("the report {damage}; {effect}")));
        } else if self.index.unplaced_messages > 0 {
            let messages = count(self.index.unplaced_messages, "message");
            caveats.push(Caveat::new(
                CaveatKind::CutReport,
                format!("the report is damaged, which leaves out {messages} of no known form or connection"),
            ));
        }
        if let Some(filter) = &preface.filter {
            let what = "the report has the ledger of its whole capture, but lists only what passed the filter";
            caveats.push(Caveat::filter(CaveatKind::PartialReport, what, filter));
        }
        if let Some(radius) = preface.around_violations {
            let radius = count(radius, "message");
            let text = format!(
                "the report has the ledger of its whole capture, but lists only violations, with {radius} either side"
            );
            caveats.push(Caveat::new(CaveatKind::PartialReport, text));
        }
        if preface.redacted {
            let text = "the report is redacted: it has no bytes, values are pseudonyms, and hosts show as addresses in 100::/64";
            caveats.push(Caveat::new(CaveatKind::Redacted, text));
        }
        if conclusion.is_some_and(|conclusion| conclusion.incidents.is_none()) {
            caveats.push(Caveat::new(
                CaveatKind::OldReport,
                "the report has no incidents, because it is older than they are",
            ));
        }
        caveats
    }

    fn summary(&self, counts: &EventCounts, omissions: Vec<Caveat>) -> Summary {
        let mut summary = counts.summary(self.index.ledger.clone());
        summary.packets = self.packets();
        summary.begin_ns = Some(self.index.begin_ns);
        summary.add_caveats(omissions);
        for recorded in self.content.conclusion.iter().flat_map(|conclusion| &conclusion.caveats) {
            match CaveatKind::all().find(|kind| kind.name() == &*recorded.kind) {
                Some(CaveatKind::Undecoded) => summary.set_undecoded(recorded.records.unwrap_or(0)),
                Some(CaveatKind::Filter | CaveatKind::UnknownField) | None => {}
                Some(kind) if summary.caveat(kind).is_some() => {}
                Some(kind) => summary.add_caveats([Caveat {
                    kind,
                    records: recorded.records,
                    text: Sentence::secret(SecretKind::Text, &recorded.text),
                }]),
            }
        }
        summary
    }

    pub fn replay(&self, observer: Option<&dyn Observer>, consumer: &mut dyn Consumer) -> io::Result<Summary> {
        consumer.begin(self.index.begin_ns);
        let mut replay = Replay {
            report: self,
            observer,
            consumer,
            counts: EventCounts::default(),
            connections: self.index.connections.clone(),
            next_id: 0,
            latest_ns: self.index.begin_ns,
            waiting: BTreeMap::new(),
            unknown_violations: 0,
        };
        self.index.connections.values().for_each(|connection| replay.emit(Event::Opened(connection)));
        let capture =
            self.content.conclusion.as_ref().map(|conclusion| format!(" on {}", conclusion.capture.first.name));
        let origin = format!("baseview {}{}", self.content.preface.tool.version, capture.unwrap_or_default());
        replay.note(
            NoteKind::ReportRecorded.name(),
            None,
            1,
            "this is a report, shown as it was recorded".to_owned(),
            Some(origin),
        );
        let mut omissions = self.omissions();
        replay.tell(&omissions);
        let mut last_tick = Instant::now();
        for bundle in self.index.bundles.iter()? {
            let (recorded_id, bundle) = bundle?;
            replay.bundle(recorded_id, &bundle);
            if last_tick.elapsed() >= TICK {
                last_tick = Instant::now();
                if !replay.tick()? {
                    break;
                }
            }
        }
        replay.end_transactions(u64::MAX, None);
        if replay.unknown_violations > 0 {
            let violations = count(replay.unknown_violations, "violation");
            let caveat = [Caveat::new(
                CaveatKind::PartialReport,
                format!("{violations} of a later release or of no connection are left out"),
            )];
            replay.tell(&caveat);
            omissions.extend(caveat);
        }
        for note in &self.content.notes {
            replay.note(
                restore::word(&note.kind),
                note.connection,
                note.frame,
                note.text.to_string(),
                note.detail.as_deref().map(str::to_owned),
            );
        }
        for connection in std::mem::take(&mut replay.connections).values() {
            replay.emit(Event::Closed(connection));
        }
        self.content.texts.check()?;
        Ok(self.summary(&replay.counts, omissions))
    }
}
