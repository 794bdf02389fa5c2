//! Enters each record: whether it is new or a repeat, and where its run begins.

use super::{Numbered, SequenceStep, Transfer, Waiting, settle};
use crate::capture::NoteKind;
use crate::capture::Stamp;
use crate::dissect::coverage::Sent;
use crate::dissect::delivery::accounts::Delivery;
use crate::dissect::delivery::repeat_window::{GENERATIONS, fingerprint};
use crate::dissect::delivery::sequence::{Collector, Failover, Seen};
use crate::dissect::model::{Ack, Fate, MessageInfo, RecordRange};
use crate::dissect::reporter::Findings;
use crate::dissect::reporter::Reporter;
use crate::limits;

impl Transfer {
    /// Enters a record. The protocol has judged its [`SequenceStep`].
    pub fn send(
        &mut self,
        record: &Numbered<'_>,
        collector: &Collector,
        info: &mut MessageInfo,
        findings: &mut Findings,
        reporter: &mut Reporter<'_>,
    ) {
        (info.records, info.awaits_ack) = (1, true);
        let is_plain = !record.begins_run && !record.is_faulty && record.stalled_at.is_none();
        let content = record.content.filter(|_| is_plain && !reporter.state.avoids_short_ways);
        if content.and_then(|content| self.send_next(record.position, content, record.config, info, reporter)).is_none()
        {
            self.send_any(record, collector, info, findings, reporter);
        }
    }

    /// The short way for a new, sound record that follows the last one in every respect. `None` if it does not.
    pub fn send_next(
        &mut self,
        position: u64,
        content: (u16, &[u8]),
        config: u16,
        info: &mut MessageInfo,
        reporter: &mut Reporter<'_>,
    ) -> Option<()> {
        let (lowest, highest) = self.span?;
        let has_room = self.waiting.len() < limits::WAITING / 8 && !self.was_stopped;
        if reporter.is_withheld || !has_room || position != highest + 1 || !self.has_seen_all(reporter.coverage) {
            return None;
        }
        let (sent, (account, window)) = (reporter.sent(info), reporter.state.delivery.begin(self.account, info)?);
        let (number, sequence) = (account.distinct, &mut account.sequence);
        let is_newest = self.last_new == Some((position - 1, number.wrapping_sub(1), config))
            && sequence.highest_entered == Some(highest);
        if !is_newest || account.latest != Some(info.connection) || !sequence.seen.lengthen(position) {
            return None;
        }
        (sequence.latest_frame, sequence.highest_entered) = (info.at.frame, Some(position));
        window.find_or_insert(fingerprint((self.account, position, content)), number, 0);
        account.add_new();
        (self.span, self.anchor, self.last_new) =
            (Some((lowest, position)), Some(info.id), Some((position, number, config)));
        (info.records, info.awaits_ack) = (1, true);
        self.waiting.push_back(Waiting {
            position,
            number,
            sent,
            is_excused: self.stalled_at.is_some() || self.acked >= Some(position),
        });
        Some(())
    }
    fn send_any(
        &mut self,
        record: &Numbered<'_>,
        collector: &Collector,
        info: &mut MessageInfo,
        findings: &mut Findings,
        reporter: &mut Reporter<'_>,
    ) {
        let (position, step, collector) = (record.position, self.step(record.position, reporter.coverage), *collector);
        self.last_new = None;
        if self.waiting.len() >= limits::WAITING / 8 {
            self.make_room(position, info.at, reporter);
        }
        let sent = reporter.sent(info);
        if step != SequenceStep::Next || record.begins_run || self.was_stopped {
            self.on_sequence_break(record, &step, &sent, reporter);
        }
        let Some(number) = self.enter(record, collector, info, findings, &mut reporter.state.delivery) else { return };
        self.stalled_at = self.stalled_at.or(record.stalled_at).or(record.is_faulty.then_some(position));
        self.span = Some(
            self.span.map_or((position, position), |(lowest, highest)| (lowest.min(position), highest.max(position))),
        );
        self.anchor = Some(info.id);
        let waiting =
            Waiting { position, number, sent, is_excused: self.stalled_at.is_some() || self.acked >= Some(position) };
        match self.waiting.back() {
            _ if reporter.is_withheld => {
                (self.stalled_at, self.withheld) = (self.stalled_at.or(Some(position)), Some(Box::new(waiting)));
            }
            Some(last) if last.position > position => {
                let all = self.waiting.unpacked();
                all.insert(all.partition_point(|other| other.position <= position), waiting);
            }
            _ => self.waiting.push_back(waiting),
        }
    }

    /// Ends a record's entry, once its message has been reported.
    pub fn conclude(&mut self, reporter: &mut Reporter<'_>) {
        if let Some(record) = self.withheld.take() {
            settle(self.account, &record, Ack::Never, reporter);
        }
        if reporter.state.delivery.get(self.account).is_some_and(|account| !account.sequence.failovers.is_empty()) {
            self.report_failover_loss(reporter);
        }
    }

    /// Follows a record that is not simply the next.
    fn on_sequence_break(
        &mut self,
        record: &Numbered<'_>,
        step: &SequenceStep,
        sent: &Sent,
        reporter: &mut Reporter<'_>,
    ) {
        let (position, is_failover, was_stopped) =
            (record.position, self.is_failover(reporter), self.was_stopped && self.stopped_at.is_none());
        self.was_stopped &= !was_stopped;
        let (is_unproven, highest) = (*step == SequenceStep::Unproven, self.span.map(|(_, highest)| highest));
        let is_contiguous = highest.is_some_and(|highest| position == highest + 1);
        if record.begins_run && (was_stopped || !is_contiguous) {
            (self.run_start, self.stalled_at) = (Some((position, true)), None);
        } else if is_unproven
            && !is_contiguous
            && (was_stopped
                || is_failover
                || self.waiting.back().is_some_and(|last| self.is_doubtful(last, reporter.coverage)))
        {
            // The gap may hide a turn to another collector and back.
            self.run_start =
                highest.filter(|highest| position > *highest).map(|highest| (highest + 1, false)).or(self.run_start);
        }
        self.stalled_at = self.stalled_at.filter(|stalled| position > *stalled);
        // The collector takes its count from a run's first record, so its ACKs may go back too.
        self.acked = self.acked.filter(|acked| *acked < position || !is_unproven && !record.begins_run);
        self.span = self.span.filter(|(lowest, _)| !record.begins_run || position >= *lowest);
        let connection = reporter.connection;
        let Some(account) = reporter.state.delivery.get_mut(self.account) else { return };
        account.is_complete &= !is_unproven;
        if let Some(highest) = highest.filter(|_| is_unproven && !is_failover) {
            account.doubt_positions(highest + 1..position.max(highest + 1));
        }
        let (lowest, end) =
            (account.sequence.seen.iter().next().map(|(run, _)| run.start), account.sequence.seen.end());
        let Some(lowest) = lowest else { return };
        account.sequence.jump(if position < lowest { position + 1..lowest } else { end..position }, false, sent.at);
        if is_failover && (!is_contiguous || record.begins_run) || was_stopped && record.begins_run {
            // Behind numbers that were never seen, the records may have gone to a collector out of view.
            let is_proven = (record.begins_run || !is_unproven) && position <= end.saturating_add(record.dropped);
            let passed =
                account.resume(account.sequence.first_number_from(position).unwrap_or(account.distinct), is_proven);
            // A turn that goes wrong is one fault.
            self.is_resending_wrongly =
                is_proven && record.dropped == 0 && account.lost_within(passed.clone()).next().is_some();
            if is_proven && account.sequence.failovers.len() < limits::FAILOVERS {
                account.sequence.failovers.push_back(Failover {
                    passed,
                    admitted: record.dropped,
                    position,
                    connection,
                    sent: *sent,
                });
            }
        } else if record.begins_run && position > end {
            account.resume(account.distinct, false);
        }
    }

    /// Returns the record's number in its account.
    fn enter(
        &mut self,
        record: &Numbered<'_>,
        collector: Collector,
        info: &mut MessageInfo,
        findings: &mut Findings,
        delivery: &mut Delivery,
    ) -> Option<u64> {
        let (position, rules) = (record.position, self.rules);
        let (account, window) = delivery.begin(self.account, info)?;
        let sequence = &mut account.sequence;
        if let Some(former) =
            account.latest.replace(collector.connection).filter(|former| *former != collector.connection)
        {
            sequence.former = Some((former, sequence.latest_frame));
        }
        sequence.latest_frame = info.at.frame;
        let identity = record.content.map(|content| fingerprint((self.account, position, content)));
        let is_highest = sequence.highest_entered < Some(position);
        sequence.highest_entered = sequence.highest_entered.max(Some(position));
        let reach = if is_highest { 0 } else { GENERATIONS };
        let same = identity.and_then(|identity| window.find_or_insert(identity, account.distinct, reach));
        let earlier = if position < sequence.seen.end() { sequence.seen.get(position) } else { None };
        let by_position = earlier.map(|earlier| (position.wrapping_sub(earlier.offset), earlier));
        // Content in another configuration, or that was cut or forgotten, cannot be compared.
        let is_incomparable = |(number, earlier): &(u64, Seen)| {
            identity.is_none() || earlier.config != record.config || !account.remembers(*number)
        };
        let same = same.or(by_position.filter(is_incomparable).map(|(number, _)| number));
        let is_reused = same.is_none() && earlier.is_some();
        if !std::mem::replace(&mut self.is_reusing, is_reused) && is_reused {
            findings.add(rules.reused, || {
                format!("with {} {}, which it has used for another record", rules.number, position & rules.mask)
            });
        }
        // What is marked as a duplicate takes the place of the record with its number, whatever it holds.
        let replaced = by_position.filter(|_| record.is_marked_duplicate).map(|(number, _)| number);
        let Some(number) = same.or(replaced) else {
            let number = account.distinct;
            (info.variant, self.is_resending_wrongly) = (is_reused.into(), false);
            let config = if identity.is_some() { record.config } else { !record.config };
            account.sequence.seen.set(
                position..position + 1,
                Seen { offset: position.wrapping_sub(number), collector: Some(collector), config },
            );
            account.add_new();
            let is_last = self.waiting.back().is_none_or(|last| last.position < position);
            self.last_new = (is_highest && is_last && !is_reused)
                .then_some((position, number, config))
                .filter(|_| identity.is_some());
            return Some(number);
        };
        if let Some(identity) = identity {
            window.assign(identity, number);
        }
        if let Some(earlier) = earlier.filter(|earlier| account.sequence.is_other(earlier.collector, collector)) {
            account.sequence.seen.set(position..position + 1, Seen { collector: None, ..earlier });
            if !std::mem::replace(&mut self.is_resending_wrongly, !record.is_marked_duplicate)
                && !record.is_marked_duplicate
            {
                findings.add(rules.duplicate_flag, || {
                    format!(
                        "with {} {} again, to another {}, without {}",
                        rules.number,
                        position & rules.mask,
                        info.protocol.peers.1,
                        rules.flag
                    )
                });
            }
        }
        info.repeats = 1;
        account.add_repeat(number, RecordRange::single(Fate::Repeated, position, info.at, Vec::new()));
        Some(number)
    }

    /// Gives up on the oldest records at the limit. Going back costs more than going on, so it has a lower one.
    fn make_room(&mut self, position: u64, at: Stamp, reporter: &mut Reporter<'_>) {
        let place = self.waiting.unpacked().partition_point(|other| other.position <= position);
        let is_costly = place.min(self.waiting.len() - place) > limits::WAITING / 16;
        if is_costly || self.waiting.len() >= limits::WAITING {
            reporter.note(NoteKind::WaitingLimit, at, || {
                format!(
                    "the limit of {} records without an ACK was reached; the fate of the oldest is unknown",
                    limits::WAITING
                )
            });
            self.report_overdue(at, reporter);
            for record in self.waiting.unpacked().drain(..if is_costly { place } else { limits::WAITING / 2 }) {
                settle(self.account, &record, Ack::Unknown, reporter);
            }
        }
    }
}
