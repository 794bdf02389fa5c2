//! What identifies a record, and the rules on its number and its ACK (sections 2.10 and 2.12).

use super::liveness::{GRACE_NS, SECOND_NS};
use crate::capture::NoteKind;
use crate::dissect::delivery::Collector;
use crate::dissect::delivery::Numbered;
use crate::dissect::delivery::SequenceRules;
use crate::dissect::delivery::SequenceStep;
use crate::dissect::delivery::Transfer;
use crate::dissect::dissector::Ending;
use crate::dissect::dissector::Pdu;
use crate::dissect::model::{MessageInfo, Peer};
use crate::dissect::protocols::ipdr::rules;
use crate::dissect::protocols::ipdr::state::exporters::{DocumentHint, Exporters};
use crate::dissect::protocols::ipdr::state::machines::Stage;
use crate::dissect::protocols::ipdr::state::session::{CurrentMessage, FlowState, Run, Session};
use crate::dissect::protocols::ipdr::wire::body;
use crate::dissect::protocols::ipdr::wire::body::Data;
use crate::dissect::protocols::ipdr::wire::docsis::Usage;
use crate::dissect::protocols::ipdr::wire::header::Type;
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
};

/// No wrap is defined, and the ledger counts one beyond each number.
fn position(sequence: u64) -> u64 {
    sequence.min(u64::MAX - 2)
}

impl Session {
    /// Ties the session to the series of its document. Returns how many more records were dropped.
    fn bind(
        &mut self,
        hint: &DocumentHint<'_>,
        current: &CurrentMessage<'_>,
        exporters: &mut Exporters,
        reporter: &mut Reporter<'_>,
    ) -> u64 {
        let document = exporters.document(
            self.templates.exporter,
            self.templates.session(),
            hint,
            reporter.description.protocol,
            &mut reporter.state.delivery,
        );
        let series = document.as_ref().map(|document| document.series);
        if self.transfer.as_ref().is_some_and(|transfer| Some(transfer.series) != series) {
            let ending = Ending { at: current.pdu.at, by: None, may_hide_more: hint.start.is_none() };
            if let Some(mut transfer) = std::mem::replace(&mut self.previous, self.transfer.take().map(Box::new)) {
                transfer.close(ending, reporter);
            }
            if let Some(mut transfer) = self.previous.take_if(|_| ending.may_hide_more) {
                transfer.close(ending, reporter);
            }
        }
        let Some(document) = document else { return 0 };
        let transfer = self.transfer.get_or_insert_with(|| Transfer::new(&RULES, document.series, None));
        transfer.restart(reporter);
        transfer.timeout_ns = self.start.map_or(Some(reporter.timeout_ns), |start| {
            (start.ack_seconds > 0).then(|| u64::from(start.ack_seconds) * SECOND_NS + GRACE_NS)
        });
        if let Some(anchor) = self.started_by {
            transfer.anchor(anchor);
        }
        // Whether the count accumulates is not specified.
        let dropped = hint.start.map_or(0, |start| start.dropped);
        let is_new = hint.start.is_some() && std::mem::replace(&mut document.dropped, dropped) != dropped;
        let id = document.id;
        let id_prefix = document.id_prefix.clone();
        self.templates.learn(|dictionary| (dictionary.own.document, dictionary.id_prefix) = (id, id_prefix));
        if is_new && dropped > 0 {
            reporter.note(NoteKind::RecordsDropped, current.pdu.at, || {
                format!("the exporter says that it has discarded {}", count(dropped, "record"))
            });
        }
        dropped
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
    pub fn try_fast_data(&mut self, pdu: &Pdu<'_>, info: &mut MessageInfo, reporter: &mut Reporter<'_>) -> Option<()> {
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
        self.follow_counters(&usage, pdu.at, reporter);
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
            let hint = DocumentHint { start: start.as_ref(), position, content, config: data.config };
            let goes_on = |transfer: &Transfer| {
                let delivery = &reporter.state.delivery;
                hint.is_in(transfer.series, delivery).unwrap_or(transfer.highest(delivery) < Some(position))
            };
            if self.started_by.is_some() || !self.transfer.as_ref().is_some_and(goes_on) {
                dropped = self.bind(&hint, current, exporters, reporter);
            }
            announced = start.filter(|_| !is_doubted).map(|start| self::position(start.first));
            // A cumulative ACK covers the records before a restart only if the numbers run on.
            begins_run = announced.is_some()
                && self
                    .transfer
                    .as_ref()
                    .is_some_and(|transfer| transfer.step(position, reporter.coverage) != SequenceStep::Next);
            self.started_by = None;
        }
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
            self.follow_counters(&usage, current.pdu.at, reporter);
        }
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
        let is_previous = |previous: &Transfer| {
            previous.highest(delivery) >= Some(position)
                && (Some(position) > highest
                    || previous.highest(delivery) == Some(position) && Some(position) != highest)
        };
        if self.previous.as_deref().is_some_and(is_previous) {
            current.acknowledges = Some((position, true));
        } else if is_repeated && Some(position) > highest {
            return;
        } else if let Some(transfer) = &mut self.transfer {
            current.acknowledges =
                transfer.check_ack(position, &mut current.findings, reporter).then_some((position, false));
        } else {
            // A collector may say where it stands with records that an earlier connection brought.
            let earlier = exporters
                .latest(self.templates.exporter, self.templates.session())
                .and_then(|document| delivery.highest(document.series));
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
    pub fn conclude(&mut self, acknowledges: Option<(u64, bool)>, info: &MessageInfo, reporter: &mut Reporter<'_>) {
        match acknowledges {
            None => _ = self.transfer.as_mut().map(|transfer| transfer.conclude(reporter)),
            Some((position, true)) => {
                _ = self.previous.as_mut().map(|previous| previous.acknowledge(position, info, reporter));
            }
            Some((position, false)) => {
                if let Some(mut previous) = self.previous.take() {
                    previous.close(Ending { at: info.at, by: None, may_hide_more: false }, reporter);
                }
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
        self.previous
            .take()
            .map(|previous| *previous)
            .into_iter()
            .chain(self.transfer.take())
            .for_each(|mut transfer| transfer.close(ending, reporter));
    }
}
