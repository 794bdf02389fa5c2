//! What an ACK covers, and what becomes of the records that none does.

use super::{RunStart, SequenceRules, Span, Transfer, Waiting, settle};
use crate::capture::Stamp;
use crate::dissect::dissector::Ending;
use crate::dissect::model::{Ack, MessageInfo, Peer};
use crate::dissect::reporter::{Findings, Reporter};
use crate::util::text::count;

impl Transfer {
    /// Judges an ACK. Returns whether it counts.
    pub fn check_ack(&mut self, position: u64, findings: &mut Findings, reporter: &Reporter<'_>) -> bool {
        let SequenceRules { number, mask, .. } = *self.rules;
        let highest = self.highest(&reporter.state.delivery).max(self.waiting.back().map(|last| last.position));
        if self.has_seen_all(reporter.coverage) {
            if Some(position) > highest && !reporter.coverage.may_lag_behind(Peer::Exporter) {
                let sent = highest.map_or("no record was sent".to_owned(), |highest| {
                    format!("the last one sent is {}", highest & mask)
                });
                findings.add(self.rules.ack_unsent, || format!("for {number} {}, but {sent}", position & mask));
                return false;
            }
            if let Some(acked) = self.acked.filter(|acked| position < *acked) {
                findings.add(self.rules.ack_regress, || {
                    format!("for {number} {}, having acknowledged {} before", position & mask, acked & mask)
                });
                return false;
            }
        }
        self.acked = self.span.map(|_| position);
        true
    }

    /// Carries out an ACK, once it has been reported.
    pub fn acknowledge(&mut self, position: u64, ack: &MessageInfo, reporter: &mut Reporter<'_>) {
        self.stalled_at = self.stalled_at.filter(|stalled| *stalled > position);
        if let Some(Span { highest, .. }) = self.span
            && position > highest
            && (self.was_stopped || self.is_failover(reporter))
        {
            // The ACK answers records that were missed, and those records may have begun a new run.
            self.run_start = Some(RunStart { position: highest + 1, is_certain: false });
        }
        let reached_run = self.run_start.filter(|start| position >= start.position);
        while self.is_waiting(position) {
            let Some(mut record) = self.waiting.pop_front() else { break };
            let is_timed = !self.is_doubtful(&record, reporter.coverage);
            if let Some(RunStart { is_certain, .. }) = reached_run.filter(|start| record.position < start.position) {
                settle(self.series, &record, if is_certain && is_timed { Ack::Never } else { Ack::Unknown }, reporter);
                continue;
            }
            reporter.withdraw(self.rules.ack_missing, &mut record.sent);
            if let Some(timeout_ns) =
                self.timeout_ns.filter(|_| is_timed && !record.is_excused && record.sent.id >= self.slow_below)
                && reporter.is_overdue_by(&record.sent, self.owed_until(ack.at), timeout_ns)
            {
                reporter.report_slow(self.rules.ack_slow, &record.sent, ack.at, timeout_ns);
                self.slow_below = ack.id;
            }
            settle(self.series, &record, reporter.received(&record.sent, ack.at, is_timed), reporter);
        }
        if reached_run.is_some() {
            self.report_failover_loss(reporter);
        }
    }

    /// Until when an ACK was owed, at the latest `now`.
    fn owed_until(&self, now: Stamp) -> Stamp {
        self.stopped_at.filter(|stopped| stopped.time_ns < now.time_ns).unwrap_or(now)
    }

    /// Blames the collector for the first record whose ACK is provably overdue.
    pub fn report_overdue(&mut self, now: Stamp, reporter: &mut Reporter<'_>) {
        let Some(timeout_ns) = self.timeout_ns else { return };
        let now = self.owed_until(now);
        let is_owed = |record: &Waiting| {
            record.sent.reported || !record.is_excused && !self.is_doubtful(record, reporter.coverage)
        };
        let first = self.waiting.iter().enumerate().find(|(_, record)| is_owed(record));
        if let Some((index, _)) = first.filter(|(_, record)| reporter.is_overdue_by(&record.sent, now, timeout_ns))
            && let Some(record) = self.waiting.get_mut(index)
        {
            reporter.report_overdue_by(self.rules.ack_missing, "acknowledge", &mut record.sent, timeout_ns);
        }
    }

    /// Settles all that still waits.
    pub fn close(&mut self, ending: Ending, reporter: &mut Reporter<'_>) {
        if !self.has_seen_all(reporter.coverage)
            && let Some(series) = reporter.state.delivery.get_mut(self.series)
        {
            series.is_complete = false;
            // A gap at the end may hide the rest of what was being sent again.
            if let Some(Span { highest, .. }) =
                self.span.filter(|_| series.latest_connection == Some(reporter.connection))
            {
                series.doubt_positions(highest + 1..u64::MAX);
            }
        }
        let mut waiting = std::mem::take(&mut self.waiting);
        for record in &mut waiting {
            if self.is_doubtful(record, reporter.coverage) {
                reporter.withdraw(self.rules.ack_missing, &mut record.sent);
            }
        }
        self.waiting = waiting;
        self.report_overdue(ending.at, reporter);
        let was_stopped = self.stopped_at.is_some() || self.was_stopped;
        let is_over = ending.by.is_some()
            || reporter.coverage.is_finished(Peer::Collector)
            || was_stopped && !reporter.state.continuity.has_loss_since(reporter.coverage.last_ns);
        let continuity = &reporter.state.continuity;
        let timeout_ns = self.timeout_ns.unwrap_or(reporter.timeout_ns);
        let resumed_at = reporter.state.delivery.get(self.series).map_or(0, |series| series.resumed_at);
        // Once the exporter has moved on, its other connections show that the capture still ran.
        let given_up_until = Stamp { time_ns: continuity.lossless_until(reporter.coverage.last_ns), ..ending.at };
        for record in std::mem::take(&mut self.waiting) {
            let is_passed = self.run_start.is_some_and(|start| start.is_certain && record.position < start.position);
            let waited_until = if record.number < resumed_at { given_up_until } else { ending.at };
            let has_timed_out = waited_until.since(record.sent.at) > timeout_ns;
            let is_lost = !self.is_doubtful(&record, reporter.coverage)
                && !ending.may_hide_more
                && (is_over || is_passed || has_timed_out);
            settle(self.series, &record, if is_lost { Ack::Never } else { Ack::Unknown }, reporter);
        }
        self.report_failover_loss(reporter);
    }

    /// The proof is complete when delivery has resumed and the old connection can acknowledge no more.
    pub(super) fn report_failover_loss(&self, reporter: &mut Reporter<'_>) {
        while let Some(series) =
            reporter.state.delivery.get_mut(self.series).filter(|series| !series.sequence.failovers.is_empty())
        {
            let settled = series
                .sequence
                .failovers
                .iter()
                .position(|failover| series.fates.holes(failover.passed.clone()).is_empty());
            let Some(failover) = settled.and_then(|index| series.sequence.failovers.remove(index)) else { return };
            let lost: Vec<_> = series.lost_within(failover.passed).collect();
            let records: u64 = lost.iter().map(|run| run.end - run.start).sum();
            if records > failover.admitted {
                let SequenceRules { number, mask, .. } = *self.rules;
                let first = lost.first().and_then(|run| series.trouble().losses.get(&run.start));
                let what = format!(
                    "resumed delivery at {number} {}, passing over {}{} that no {} acknowledged",
                    failover.position & mask,
                    count(records, "record"),
                    first.map(|first| format!(" from {number} {} on", first.first & mask)).unwrap_or_default(),
                    reporter.role(Peer::Collector)
                );
                let own = std::mem::replace(&mut reporter.connection, failover.connection);
                reporter.violation(
                    self.rules.failover_loss,
                    Peer::Exporter,
                    failover.sent.at,
                    Some(failover.sent.id),
                    &what,
                );
                reporter.connection = own;
            }
        }
    }
}
