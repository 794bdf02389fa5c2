//! What identifies a record, and the rules on its number and its ACK (sections 2.10 and 2.12).

use super::liveness::{GRACE_NS, SECOND_NS};
use crate::capture::{NoteKind, Stamp};
use crate::dissect::delivery::{Collector, Numbered, SequenceRules, SequenceStep, Transfer};
use crate::dissect::dissector::{Ending, Pdu};
use crate::dissect::model::{MessageInfo, Peer};
use crate::dissect::protocols::ipdr::rules;
use crate::dissect::protocols::ipdr::state::documents::{Document, DocumentHint};
use crate::dissect::protocols::ipdr::state::exporters::{Exporters, Sighting};
use crate::dissect::protocols::ipdr::state::machines::Stage;
use crate::dissect::protocols::ipdr::state::session::{Acknowledged, CurrentMessage, FlowState, Run, Session};
use crate::dissect::protocols::ipdr::wire::body;
use crate::dissect::protocols::ipdr::wire::body::Data;
use crate::dissect::protocols::ipdr::wire::header::Type;
use crate::dissect::protocols::ipdr::wire::usage::Usage;
use crate::dissect::reporter::Reporter;
use crate::util::text::{count, duration};

static RULES: SequenceRules = SequenceRules {
    duplicate_flag: &rules::DSN_DUPLICATE_FLAG,
    reused: &rules::DSN_REUSED,
    failover_loss: &rules::DSN_FAILOVER_LOSS,
    ack_unsent: &rules::ACK_UNSENT,
    ack_regress: &rules::ACK_REGRESS,
    ack_missing: &rules::ACK_MISSING,
    ack_slow: &rules::ACK_SLOW,
    number: "number",
    flag: "the duplicate flag",
    mask: u64::MAX,
    excuses_return: true,
};

/// No wrap is defined, and the ledger counts one beyond each number.
fn position(sequence: u64) -> u64 {
    sequence.min(u64::MAX - 2)
}

/// So many documents may await their ACKs behind the current one.
const DOCUMENTS_IN_FLIGHT: usize = 256;
/// A gap in a shorter silence hides a few packets of a burst, and hardly the end of a document.
const LONG_SILENCE_NS: u64 = 120 * SECOND_NS;

impl Session {
    /// Enters what the exporter has admitted to have dropped, if the exporter is known.
    pub fn enter_starts(&mut self, exporters: &mut Exporters, reporter: &mut Reporter<'_>) -> Option<()> {
        let documents = exporters.documents(
            self.device?,
            self.templates.session(),
            reporter.description.protocol,
            &mut reporter.state.delivery,
        )?;
        for (start, at) in self.unentered_starts.drain(..) {
            if let dropped @ 1.. = documents.admit_drops(&start, at, &mut reporter.state.delivery) {
                reporter.note(NoteKind::RecordsDropped, at, || {
                    format!("the exporter says that it has discarded {}", count(dropped, "record"))
                });
            }
        }
        Some(())
    }

    /// Finds the exporter, with the hash of the host name in one of its records.
    pub fn identify(
        &mut self,
        name: Option<u64>,
        collector: Collector,
        exporters: &mut Exporters,
        reporter: &mut Reporter<'_>,
    ) {
        let boot = self.start.map(|start| start.boot);
        self.device = exporters.identify(&Sighting { endpoint: self.templates.exporter, collector, name, boot });
        self.enter_starts(exporters, reporter);
    }

    /// Ties the session to the series of its document.
    fn bind(&mut self, hint: &DocumentHint<'_>, at: Stamp, exporters: &mut Exporters, reporter: &mut Reporter<'_>) {
        let delivery = &mut reporter.state.delivery;
        let documents = self.device.and_then(|device| {
            exporters.documents(device, self.templates.session(), reporter.description.protocol, delivery)
        });
        let document = documents.and_then(|documents| documents.find(hint, delivery));
        let series = document.as_ref().map(|document| document.series);
        if let Some(former) = self.transfer.take_if(|transfer| Some(transfer.series) != series) {
            let may_hide_more = hint.start.is_none();
            self.earlier.push_back(former);
            let is_over = |oldest: &Transfer, left: usize| {
                may_hide_more || left > DOCUMENTS_IN_FLIGHT || left > 1 && !oldest.expects_ack(at, reporter.timeout_ns)
            };
            let over = self
                .earlier
                .iter()
                .zip((1..=self.earlier.len()).rev())
                .take_while(|(oldest, left)| is_over(oldest, *left))
                .count();
            self.close_earlier(over, Ending { at, by: None, may_hide_more }, reporter);
        }
        let Some(Document { series, id, id_prefix, .. }) = document else { return };
        // That its number follows the last one of a document does not prove that a record is of that document.
        let id = id.filter(|_| hint.start.is_some() || hint.is_in(series, &reporter.state.delivery) == Some(true));
        if self.transfer.is_none() {
            self.document_period = (at, at);
        }
        let transfer = self.transfer.get_or_insert_with(|| Transfer::new(&RULES, series, None));
        transfer.restart(reporter);
        transfer.timeout_ns = self.start.map_or(Some(reporter.timeout_ns), |start| {
            (start.ack_seconds > 0).then(|| u64::from(start.ack_seconds) * SECOND_NS + GRACE_NS)
        });
        if let Some(anchor) = self.started_by {
            transfer.anchor(anchor);
        }
        self.templates.learn(|dictionary| {
            dictionary.own.document = id;
            dictionary.id_prefix = id_prefix;
        });
    }

    /// Settles the oldest of the earlier documents.
    fn close_earlier(&mut self, documents: usize, ending: Ending, reporter: &mut Reporter<'_>) {
        for mut transfer in self.earlier.drain(..documents.min(self.earlier.len())) {
            transfer.close(ending, reporter);
        }
    }

    /// Finds the document of the first record behind a `SESSION_START` or a gap.
    fn resume(
        &mut self,
        mut hint: DocumentHint<'_>,
        at: Stamp,
        exporters: &mut Exporters,
        reporter: &mut Reporter<'_>,
    ) {
        let delivery = &reporter.state.delivery;
        let (first, latest) = self.document_period;
        let silence_ns = at.since(latest);
        let may_hide_end = self.started_by.is_none()
            && silence_ns > LONG_SILENCE_NS
            && self.transfer.as_ref().is_some_and(|transfer| transfer.next_position() != Some(hint.position));
        // A document that came in one burst, and was acknowledged, does not go on after a much longer silence.
        hint.follows_hidden_end = may_hide_end
            && silence_ns / 10 > latest.since(first)
            && self.transfer.as_ref().is_some_and(|transfer| transfer.waiting() == 0);
        let goes_on = |transfer: &Transfer| {
            hint.is_in(transfer.series, delivery)
                .unwrap_or(transfer.highest(delivery) < Some(hint.position) && !hint.follows_hidden_end)
        };
        if self.started_by.is_some() || !self.transfer.as_ref().is_some_and(goes_on) {
            self.bind(&hint, at, exporters, reporter);
        }
    }

    /// Judges a record's number. Returns the position from which the collector may discard records.
    fn check_number(
        &self,
        position: u64,
        announced: Option<u64>,
        dropped: u64,
        current: &mut CurrentMessage<'_>,
        reporter: &mut Reporter<'_>,
    ) -> Option<u64> {
        let transfer = self.transfer.as_ref()?;
        let at = current.pdu.at;
        let skipped = match (announced, transfer.step(position, reporter.coverage)) {
            (None, SequenceStep::Jump(skipped)) => skipped,
            (None, _) => return None,
            (Some(first), _) => {
                // Without a dropped count, what SESSION_START passes over may have gone to a collector out of view.
                let next = reporter
                    .state
                    .delivery
                    .highest(transfer.series)
                    .map(|highest| highest + 1)
                    .or((first <= dropped).then_some(0));
                if let Some(next) = next.filter(|next| *next < first && dropped > 0) {
                    transfer.skip(next.max(first.saturating_sub(dropped))..first, at, &mut reporter.state.delivery);
                }
                if position < first {
                    current.findings.add(&rules::DSN_BELOW_START, || {
                        format!("with number {position} first, although SESSION_START announced {first}")
                    });
                    return Some(position);
                }
                Some(first..position).filter(|skipped| !skipped.is_empty())?
            }
        };
        let first = skipped.start;
        current.findings.add(&rules::DSN_GAP, || {
            format!("with number {position} where {first} was due, skipping {}", count(position - first, "record"))
        });
        transfer.skip(skipped, at, &mut reporter.state.delivery);
        Some(first)
    }

    /// The fast path for DATA. `None` unless it is sound, the next one, and within the window.
    pub fn try_fast_data(
        &mut self,
        pdu: &Pdu<'_>,
        info: &mut MessageInfo,
        exporters: &mut Exporters,
        reporter: &mut Reporter<'_>,
    ) -> Option<()> {
        let is_running =
            matches!((&self.flow, self.run), (FlowState::Started | FlowState::Unknown, Run::Running | Run::Unknown))
                && self.stage != Stage::Unknown;
        if !is_running || self.started_by.is_some() || self.acks.may_have_restarted {
            return None;
        }
        let data = body::parse_data(pdu.bytes)?;
        let mut usage = Usage::default();
        let content = (data.template, self.plain_record(&data, pdu.bytes, &mut usage)?);
        let window = self.start.as_ref().map_or(0, |start| u64::from(start.window));
        let transfer = self.transfer.as_mut().filter(|transfer| window == 0 || transfer.waiting() + 1 < window)?;
        transfer.try_send_in_order(position(data.sequence), content, data.config, info, reporter)?;
        self.document_period.1 = pdu.at;
        self.follow_counters(&usage, pdu.at, exporters, reporter);
        reporter.emit_message(info, pdu.bytes, &self.templates.decoder);
        self.transfer.as_mut()?.conclude(reporter);
        Some(())
    }

    /// Follows DATA.
    pub fn data(
        &mut self,
        data: &Data,
        collector: &Collector,
        current: &mut CurrentMessage<'_>,
        exporters: &mut Exporters,
        reporter: &mut Reporter<'_>,
    ) {
        self.follow(Type::Data, current, reporter);
        self.stage = if self.stage == Stage::Unknown { Stage::Active } else { self.stage };
        let mut usage = Usage::default();
        let has_usage = self.check_record(data, &mut usage, current, reporter).is_some();
        let position = position(data.sequence);
        let is_faulty = current.findings.len() > 0;
        let content = current
            .pdu
            .bytes
            .get(data.record.clone())
            .filter(|_| current.pdu.is_whole)
            .map(|record| (data.template, record));
        let mut announced = None;
        let mut dropped = 0;
        let mut begins_run = false;
        if self.started_by.is_some() || self.acks.may_have_restarted || self.transfer.is_none() {
            let is_doubted = std::mem::take(&mut self.acks.may_have_restarted);
            let start =
                self.start.filter(|start| self.started_by.is_some() && (!is_doubted || position >= start.first));
            let hint = DocumentHint {
                start: start.as_ref(),
                position,
                content,
                config: data.config,
                is_duplicate: data.is_duplicate,
                follows_hidden_end: false,
                collector: *collector,
            };
            self.identify(usage.host_name.filter(|_| has_usage), *collector, exporters, reporter);
            let may_hide_start = is_doubted && current.pdu.at.since(self.document_period.1) > LONG_SILENCE_NS;
            self.resume(hint, current.pdu.at, exporters, reporter);
            if may_hide_start {
                self.templates.learn(|dictionary| dictionary.own.document = None);
            }
            dropped = start.map_or(0, |start| start.dropped);
            announced = start.filter(|_| !is_doubted).map(|start| self::position(start.first));
            // A cumulative ACK covers the records before a restart only if the numbers run on.
            begins_run = announced.is_some()
                && self
                    .transfer
                    .as_ref()
                    .is_some_and(|transfer| transfer.step(position, reporter.coverage) != SequenceStep::Next);
            self.started_by = None;
        }
        self.document_period.1 = current.pdu.at;
        let stalled_at = self.check_number(position, announced, dropped, current, reporter);
        let Some(transfer) = &mut self.transfer else {
            current.info.records = 1;
            return;
        };
        let record = Numbered {
            position,
            content,
            config: data.config,
            is_marked_duplicate: data.is_duplicate,
            begins_run,
            dropped,
            is_faulty,
            stalled_at,
        };
        transfer.send(&record, collector, &mut current.info, &mut current.findings, reporter);
        if !has_usage {
            reporter.state.delivery.count_undecoded(&current.info);
            if let Some(device) = self.device.and_then(|id| exporters.device(id)) {
                device.has_undecoded = true;
            }
        }
        let window = self.start.as_ref().map_or(0, |start| u64::from(start.window));
        let owed = (transfer.waiting() >= window).then(|| transfer.owed(reporter.coverage)).flatten();
        let waiting = owed.map_or(0, |(records, _)| records);
        if window > 0 && waiting == window {
            self.acks.filled.get_or_insert(reporter.sent(&current.info));
        } else if window > 0 && waiting > 2 * window && !std::mem::replace(&mut self.acks.is_overrun, true) {
            current.findings.add(&rules::WINDOW_OVERRUN, || {
                format!("with {waiting} records unacknowledged, although it had announced a window of {window}")
            });
        }
        if has_usage && current.info.repeats == 0 {
            self.follow_counters(&usage, current.pdu.at, exporters, reporter);
        }
    }

    /// The earlier document that an ACK belongs to. An ACK names no document, but a collector works in order.
    /// `Err` if the ACK may belong to several. None of those then blames the collector, or calls a record lost.
    fn earlier_document(
        &mut self,
        position: u64,
        ack: &MessageInfo,
        reporter: &Reporter<'_>,
    ) -> Result<Option<usize>, ()> {
        let delivery = &reporter.state.delivery;
        let reaches = |transfer: &Transfer| transfer.highest(delivery) >= Some(position);
        // A gap may hide the records that the ACK is for.
        let may_be_current = self
            .transfer
            .as_ref()
            .is_some_and(|transfer| reaches(transfer) || !transfer.has_seen_all(reporter.coverage));
        let is_awaited = |transfer: &Transfer| reaches(transfer) && transfer.is_waiting(position);
        let is_last = |transfer: &Transfer| transfer.highest(delivery) == Some(position);
        let is_in_time = |transfer: &Transfer| transfer.expects_ack(ack.at, reporter.timeout_ns);
        let is_rival = |transfer: &Transfer| {
            is_awaited(transfer)
                && (is_in_time(transfer) || is_last(transfer) && !self.transfer.as_ref().is_some_and(is_last))
        };
        let Some(oldest) = self
            .earlier
            .iter()
            .position(|transfer| if may_be_current { is_rival(transfer) } else { is_awaited(transfer) })
        else {
            return Ok(self.earlier.iter().rposition(reaches).filter(|_| !may_be_current));
        };
        let ends_oldest = self.earlier.get(oldest).is_some_and(is_last);
        let mut later = self
            .earlier
            .iter_mut()
            .skip(oldest + 1)
            .chain(&mut self.transfer)
            .filter(|transfer| is_awaited(transfer))
            .peekable();
        let is_certain = later.peek().is_none();
        later.for_each(|transfer| transfer.unreadable(ack));
        if is_certain || ends_oldest {
            return Ok(Some(oldest));
        }
        if let Some(transfer) = self.earlier.get_mut(oldest) {
            transfer.unreadable(ack);
        }
        Err(())
    }

    /// Judges a `DATA_ACK`, and finds its document.
    pub fn check_ack(
        &mut self,
        config: u16,
        sequence: u64,
        current: &mut CurrentMessage<'_>,
        exporters: &Exporters,
        reporter: &mut Reporter<'_>,
    ) {
        let position = position(sequence);
        let delivery = &reporter.state.delivery;
        let highest = self.transfer.as_ref().and_then(|transfer| transfer.highest(delivery));
        let is_repeated = self.acks.last.replace(position) == Some(position);
        let has_seen_all = self.transfer.as_ref().is_none_or(|transfer| transfer.has_seen_all(reporter.coverage));
        let Ok(earlier) = self.earlier_document(position, &current.info, reporter) else { return };
        if earlier.is_some() {
            current.acknowledges = Some(Acknowledged { position, earlier });
        } else if is_repeated && Some(position) > highest && has_seen_all {
            return;
        } else if let Some(transfer) = &mut self.transfer {
            current.acknowledges = transfer
                .check_ack(position, &mut current.findings, reporter)
                .then_some(Acknowledged { position, earlier });
        } else {
            // A collector may say where it stands with records that an earlier connection brought.
            let sessions = exporters
                .latest_series(self.templates.exporter)
                .filter(|(session, _)| *session == self.templates.session());
            let earlier = sessions.filter_map(|(_, series)| delivery.highest(series)).max();
            if !reporter.coverage.has_missed(Peer::Exporter)
                && earlier.max(self.start.and_then(|start| start.first.checked_sub(1))) < Some(position)
            {
                current.findings.add(&rules::ACK_UNSENT, || {
                    format!("for number {sequence}, but no record was sent; it must wait for the first DATA")
                });
            }
        }
        if current.findings.len() == 0 && self.is_unpublished(config, reporter) {
            current
                .findings
                .add(&rules::ACK_CONFIG_ID, || format!("with configuration {config}, which was never published"));
        }
    }

    /// Blames a collector that let a full window wait, unless its ACK is late altogether.
    fn check_window(&mut self, ack: &MessageInfo, reporter: &mut Reporter<'_>) -> Option<()> {
        let filled = self.acks.filled.take()?;
        let transfer = self.transfer.as_ref()?;
        let (_, oldest) = transfer.owed(reporter.coverage)?;
        let is_late = transfer.timeout_ns.is_some_and(|timeout_ns| ack.at.since(oldest.at) > timeout_ns);
        if !is_late && reporter.is_overdue_by(&filled, ack.at, GRACE_NS) {
            let what = format!(
                "sent DATA_ACK only {} after the window of {} was full",
                duration(ack.at.since(filled.at)),
                count(self.start?.window.into(), "record")
            );
            reporter.violation(&rules::ACK_SEQUENCE_INTERVAL, Peer::Collector, filled.at, Some(filled.id), &what);
        }
        Some(())
    }

    /// Carries out a message, once it has been reported.
    pub fn conclude(&mut self, acknowledges: Option<Acknowledged>, info: &MessageInfo, reporter: &mut Reporter<'_>) {
        match acknowledges {
            None => _ = self.transfer.as_mut().map(|transfer| transfer.conclude(reporter)),
            Some(Acknowledged { position, earlier: Some(index) }) => {
                if let Some(transfer) = self.earlier.get_mut(index) {
                    transfer.acknowledge(position, info, reporter);
                }
            }
            Some(Acknowledged { position, earlier: None }) => {
                self.close_earlier(usize::MAX, Ending { at: info.at, by: None, may_hide_more: false }, reporter);
                if self.transfer.as_ref().is_some_and(|transfer| transfer.is_waiting(position)) {
                    self.check_window(info, reporter);
                    self.acks.is_overrun = false;
                    self.health.acknowledge(position, reporter);
                }
                if let Some(transfer) = self.transfer.as_mut() {
                    transfer.acknowledge(position, info, reporter);
                }
            }
        }
    }

    pub fn close(&mut self, ending: Ending, reporter: &mut Reporter<'_>) {
        self.health.end_standstill(reporter);
        self.earlier.extend(self.transfer.take());
        self.close_earlier(usize::MAX, ending, reporter);
    }
}
