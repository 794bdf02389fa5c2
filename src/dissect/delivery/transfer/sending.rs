//! Enters each record: whether it is new or a repeat, and where its run begins.

use super::{NewestRecord, Numbered, RunStart, SequenceStep, Span, Transfer, Waiting, settle};
use crate::capture::{NoteKind, Stamp};
use crate::dissect::coverage::{Coverage, Sent};
use crate::dissect::delivery::accounts::Delivery;
use crate::dissect::delivery::repeat_window::{GENERATIONS, fingerprint};
use crate::dissect::delivery::sequence::{Collector, Failover, FormerConnection, Seen};
use crate::dissect::model::{Ack, Fate, MessageInfo, RecordRange};
use crate::dissect::reporter::{Findings, Reporter};
use crate::limits;

/// The circumstances of a record that is not simply the next.
#[derive(Clone, Copy)]
struct SequenceBreak {
    /// The highest position on this connection before the record.
    highest: Option<u64>,
    /// The record lies directly behind that position.
    is_contiguous: bool,
    /// Records may have been missed just before it.
    follows_gap: bool,
    /// The flow was stopped and started again just before it.
    follows_restart: bool,
    /// The series' last record went over another connection.
    is_failover: bool,
    /// Its collector had the series last, on an earlier connection.
    is_return: bool,
}

impl Transfer {
    /// The fast path for a new, sound record that follows the last one in every respect. It returns `None`, and has
    /// changed nothing, if the record does not. Without it and the protocols' checks that lead here, `check` takes 1.2
    /// times as long on CRANE clients, and `records --by` 1.4 times.
    pub fn try_send_in_order(
        &mut self,
        position: u64,
        content: (u16, &[u8]),
        config: u16,
        info: &mut MessageInfo,
        reporter: &mut Reporter<'_>,
    ) -> Option<()> {
        let span = self.span?;
        let has_room = self.waiting.len() < limits::WAITING / 8;
        if reporter.is_withheld || self.was_stopped || !has_room || !self.has_seen_all(reporter.coverage) {
            return None;
        }
        let series = reporter.state.delivery.get_mut(self.series)?;
        let predecessor = NewestRecord { position: span.highest, number: series.distinct.wrapping_sub(1), config };
        let follows = position == span.highest + 1
            && self.newest == Some(predecessor)
            && series.sequence.highest_entered == Some(span.highest)
            && series.latest_connection == Some(info.connection);
        if !follows || !series.sequence.seen.lengthen(position) {
            return None;
        }

        info.records = 1;
        info.awaits_ack = true;
        let sent = reporter.sent(info);
        let (series, window) = reporter.state.delivery.begin(self.series, info)?;
        series.sequence.latest_frame = info.at.frame;
        series.sequence.highest_entered = Some(position);
        let number = series.add_new(info.serial);
        window.find_or_insert(fingerprint((self.series, position, content)), number, 0);
        self.span = Some(Span { highest: position, ..span });
        self.anchor = Some(info.id);
        self.newest = Some(NewestRecord { position, number, config });
        let is_excused = self.stalled_at.is_some() || self.acked >= Some(position);
        self.waiting.push_back(Waiting { position, number, sent, is_excused });
        Some(())
    }

    /// Enters a record. The protocol has judged its [`SequenceStep`].
    pub fn send(
        &mut self,
        record: &Numbered<'_>,
        collector: &Collector,
        info: &mut MessageInfo,
        findings: &mut Findings,
        reporter: &mut Reporter<'_>,
    ) {
        let position = record.position;
        let step = self.step(record.position, reporter.coverage);
        let collector = *collector;
        info.records = 1;
        info.awaits_ack = true;
        self.newest = None;
        if self.waiting.len() >= limits::WAITING / 8 {
            self.make_room(position, info.at, reporter);
        }
        let sent = reporter.sent(info);
        if step != SequenceStep::Next || record.begins_run || self.was_stopped {
            self.on_sequence_break(record, &step, collector, &sent, reporter);
        }
        let Some(number) = self.enter(record, collector, info, findings, &mut reporter.state.delivery) else { return };
        self.stalled_at = self.stalled_at.or(record.stalled_at).or(record.is_faulty.then_some(position));
        let span = self.span.unwrap_or(Span { lowest: position, highest: position });
        self.span = Some(Span { lowest: span.lowest.min(position), highest: span.highest.max(position) });
        self.anchor = Some(info.id);
        let waiting =
            Waiting { position, number, sent, is_excused: self.stalled_at.is_some() || self.acked >= Some(position) };
        match self.waiting.back() {
            _ if reporter.is_withheld => {
                self.stalled_at = self.stalled_at.or(Some(position));
                self.withheld = Some(Box::new(waiting));
            }
            Some(last) if last.position > position => {
                let place = self.waiting.partition_point(|other| other.position <= position);
                self.waiting.insert(place, waiting);
            }
            _ => self.waiting.push_back(waiting),
        }
    }

    /// Ends a record's entry, once its message has been reported.
    pub fn conclude(&mut self, reporter: &mut Reporter<'_>) {
        if let Some(record) = self.withheld.take() {
            settle(self.series, &record, Ack::Never, reporter);
        }
        if reporter.state.delivery.get(self.series).is_some_and(|series| !series.sequence.failovers.is_empty()) {
            self.report_failover_loss(reporter);
        }
    }

    /// Follows a record that is not simply the next: it goes back, jumps, begins a run, or comes behind a gap or a stop.
    fn on_sequence_break(
        &mut self,
        record: &Numbered<'_>,
        step: &SequenceStep,
        collector: Collector,
        sent: &Sent,
        reporter: &mut Reporter<'_>,
    ) {
        let highest = self.span.map(|span| span.highest);
        let circumstances = SequenceBreak {
            highest,
            is_contiguous: highest.is_some_and(|highest| record.position == highest + 1),
            follows_gap: *step == SequenceStep::Unproven,
            follows_restart: self.was_stopped && self.stopped_at.is_none(),
            is_failover: self.is_failover(reporter),
            is_return: self.is_failover(reporter)
                && reporter.state.delivery.get(self.series).is_some_and(|series| {
                    series
                        .sequence
                        .latest_collector()
                        .is_some_and(|latest| !series.sequence.is_other(Some(latest), collector))
                }),
        };
        self.was_stopped &= !circumstances.follows_restart;
        self.follow_run(record, circumstances, reporter.coverage);
        self.follow_series(record, circumstances, sent, reporter);
    }

    /// Decides what later ACKs on this connection vouch for.
    fn follow_run(&mut self, record: &Numbered<'_>, circumstances: SequenceBreak, coverage: &Coverage) {
        let SequenceBreak { highest, is_contiguous, follows_gap, follows_restart, is_failover, .. } = circumstances;
        let position = record.position;
        let may_have_missed_ack = self.waiting.back().is_some_and(|last| self.is_doubtful(last, coverage));
        if record.begins_run && (follows_restart || !is_contiguous) {
            self.run_start = Some(RunStart { position, is_certain: true });
            self.stalled_at = None;
        } else if follows_gap
            && !is_contiguous
            && (follows_restart || is_failover || may_have_missed_ack)
            && let Some(highest) = highest.filter(|highest| position > *highest)
        {
            // The gap may hide a failover to another collector and back.
            self.run_start = Some(RunStart { position: highest + 1, is_certain: false });
        }
        self.stalled_at = self.stalled_at.filter(|stalled| position > *stalled);
        // The collector takes its count from a run's first record, so its ACKs may go back too.
        self.acked = self.acked.filter(|acked| *acked < position || !follows_gap && !record.begins_run);
        self.span = self.span.filter(|span| !record.begins_run || position >= span.lowest);
    }

    /// Tells the series which positions were jumped over, and which records delivery has left behind.
    fn follow_series(
        &mut self,
        record: &Numbered<'_>,
        circumstances: SequenceBreak,
        sent: &Sent,
        reporter: &mut Reporter<'_>,
    ) {
        let SequenceBreak { highest, is_contiguous, follows_gap, follows_restart, is_failover, is_return } =
            circumstances;
        let position = record.position;
        let Some(series) = reporter.state.delivery.get_mut(self.series) else { return };
        series.is_complete &= !follows_gap;
        if let Some(highest) = highest.filter(|_| follows_gap && !is_failover) {
            series.doubt_positions(highest + 1..position.max(highest + 1));
        }
        let Some(lowest_seen) = series.sequence.seen.iter().next().map(|(run, _)| run.start) else { return };
        let next_unseen = series.sequence.seen.end();
        let jumped = if position < lowest_seen { position + 1..lowest_seen } else { next_unseen..position };
        series.sequence.jump(jumped, false, sent.at);

        let resumes = is_failover && (!is_contiguous || record.begins_run) || follows_restart && record.begins_run;
        if resumes {
            // Behind numbers that were never seen, the records may have gone to a collector out of view.
            let is_proven =
                (record.begins_run || !follows_gap) && position <= next_unseen.saturating_add(record.dropped);
            let number = series.sequence.first_number_from(position).unwrap_or(series.distinct);
            let passed = series.resume(number, is_proven);
            // A failover that passes over lost records is one fault, even if it also lacks the duplicate flag.
            self.is_resending_wrongly =
                is_proven && record.dropped == 0 && series.lost_within(passed.clone()).next().is_some();
            // While a collector was away, one outside the capture may have taken the records that it had not acknowledged.
            if is_proven
                && !(is_return && self.rules.excuses_return)
                && series.sequence.failovers.len() < limits::FAILOVERS
            {
                let connection = reporter.connection;
                series.sequence.failovers.push_back(Failover {
                    passed,
                    admitted: record.dropped,
                    position,
                    connection,
                    sent: *sent,
                });
            }
        } else if record.begins_run && position > next_unseen {
            series.resume(series.distinct, false);
        }
    }

    /// Decides whether the record is new or a repeat, and adds it to the series. Returns its number.
    fn enter(
        &mut self,
        record: &Numbered<'_>,
        collector: Collector,
        info: &mut MessageInfo,
        findings: &mut Findings,
        delivery: &mut Delivery,
    ) -> Option<u64> {
        let position = record.position;
        let rules = self.rules;
        let (series, window) = delivery.begin(self.series, info)?;
        if let Some(connection) = series.latest_connection.replace(collector.connection)
            && connection != collector.connection
        {
            series.sequence.former = Some(FormerConnection { connection, last_frame: series.sequence.latest_frame });
        }
        // A record that waited behind a hole in the capture may have been sent before the copy that was entered first.
        let was_held_up = info.at.frame < series.sequence.latest_frame;
        series.sequence.latest_frame = info.at.frame;
        let is_highest = series.sequence.highest_entered < Some(position);
        series.sequence.highest_entered = series.sequence.highest_entered.max(Some(position));

        // A record is a repeat if the same content was seen at its position. Where the contents cannot be compared,
        // because one was cut, is in another configuration or has left the window, the position alone decides.
        let identity = record.content.map(|content| fingerprint((self.series, position, content)));
        let generations = if is_highest { 0 } else { GENERATIONS };
        let same_content = identity.and_then(|identity| window.find_or_insert(identity, series.distinct, generations));
        let earlier = series.sequence.seen.get(position);
        let is_incomparable = |earlier: &Seen| {
            identity.is_none()
                || earlier.config != Some(record.config)
                || !series.is_in_window(earlier.number_at(position), window.generation)
        };
        let same = same_content.or(earlier.filter(is_incomparable).map(|earlier| earlier.number_at(position)));

        let is_reused = same.is_none() && earlier.is_some();
        if is_reused && !self.is_reusing {
            findings.add(rules.reused, || {
                format!("with {} {}, which it has used for another record", rules.number, position & rules.mask)
            });
        }
        self.is_reusing = is_reused;
        // A record that is marked as a duplicate takes the place of the one at its position, whatever it holds.
        let replaced = earlier.filter(|_| record.is_marked_duplicate).map(|earlier| earlier.number_at(position));

        let Some(number) = same.or(replaced) else {
            let number = series.add_new(info.serial);
            info.variant = is_reused.into();
            self.is_resending_wrongly = false;
            let seen = Seen {
                offset: position.wrapping_sub(number),
                collector: Some(collector),
                config: identity.map(|_| record.config),
            };
            series.sequence.seen.set(position..position + 1, seen);
            let is_last = self.waiting.back().is_none_or(|last| last.position < position);
            if is_highest && is_last && !is_reused && identity.is_some() {
                self.newest = Some(NewestRecord { position, number, config: record.config });
            }
            return Some(number);
        };

        if let Some(identity) = identity {
            window.assign(identity, number);
        }
        if let Some(earlier) = earlier.filter(|earlier| series.sequence.is_other(earlier.collector, collector)) {
            series.sequence.seen.set(position..position + 1, Seen { collector: None, ..earlier });
            if !record.is_marked_duplicate && !self.is_resending_wrongly && !was_held_up {
                let role = info.protocol.peers.1;
                findings.add(rules.duplicate_flag, || {
                    format!(
                        "with {} {} again, to another {role}, without {}",
                        rules.number,
                        position & rules.mask,
                        rules.flag
                    )
                });
            }
            self.is_resending_wrongly = !record.is_marked_duplicate;
        }
        info.repeats = 1;
        series.add_repeat(info.serial, number, RecordRange::single(Fate::Repeated, position, info.at, Vec::new()));
        Some(number)
    }

    /// Gives up on the oldest records at the limit. Inserting a record in the middle of the queue moves many others, so
    /// a sender that keeps going back reaches a lower limit.
    fn make_room(&mut self, position: u64, at: Stamp, reporter: &mut Reporter<'_>) {
        let place = self.waiting.partition_point(|other| other.position <= position);
        let is_costly = place.min(self.waiting.len() - place) > limits::WAITING / 16;
        if is_costly || self.waiting.len() >= limits::WAITING {
            reporter.note(NoteKind::WaitingLimit, at, || {
                format!(
                    "the limit of {} records without an ACK was reached; the fate of the oldest is unknown",
                    limits::WAITING
                )
            });
            self.report_overdue(at, reporter);
            for record in self.waiting.drain(..if is_costly { place } else { limits::WAITING / 2 }) {
                settle(self.series, &record, Ack::Unknown, reporter);
            }
        }
    }
}
