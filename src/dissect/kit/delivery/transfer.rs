//! Numbered records and their cumulative ACKs, for one session on one connection.

use std::collections::VecDeque;
use std::ops::Range;

use super::account::AccountState;
use super::accounts::{AccountId, Delivery};
use super::repeat_window::fingerprint;
use super::sequence::{Collector, Seen, Turn};
use crate::capture::Stamp;
use crate::dissect::kit::coverage::{Coverage, Sent};
use crate::dissect::kit::dissector::Ending;
use crate::dissect::kit::findings::Findings;
use crate::dissect::kit::reporter::Reporter;
use crate::dissect::model::{Ack, Fate, Head, Peer, RecordFate, RecordRange, Rule};
use crate::limits;
use crate::text::count;

/// What a protocol calls the rules that all such protocols have.
#[derive(Debug)]
pub(crate) struct SequenceRules {
    pub duplicate_flag: &'static Rule,
    pub reused: &'static Rule,
    pub failover_loss: &'static Rule,
    pub ack_unsent: &'static Rule,
    pub ack_regress: &'static Rule,
    pub ack_missing: &'static Rule,
    pub ack_slow: &'static Rule,
    /// Its words for a sequence number, and for the mark on a record that is sent again.
    pub number: &'static str,
    pub flag: &'static str,
    /// The bits of a position that the wire shows.
    pub mask: u64,
}

/// A record as its protocol identifies it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Numbered<'a> {
    /// Its sequence number without the wrap.
    pub position: u64,
    /// Its template and values; `None` if the snaplen cut them.
    pub content: Option<(u16, &'a [u8])>,
    pub config: u16,
    pub is_marked_duplicate: bool,
    /// The collector takes its count from this record.
    pub begins_run: bool,
    /// How many records before it the exporter admits to have dropped.
    pub dropped: u64,
    /// The collector cannot process it.
    pub is_faulty: bool,
    /// It is out of sequence, so the collector may discard all from this position on.
    pub stalled_at: Option<u64>,
}

/// Where a record lies against the last ones on its connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// Records may have been sent since the last one seen.
    Unproven,
    First,
    Next,
    Back,
    /// Over these positions.
    Jump(Range<u64>),
}

#[derive(Clone, Copy, Debug)]
struct Waiting {
    position: u64,
    number: u64,
    sent: Sent,
    /// The collector may rightly withhold its ACK.
    is_excused: bool,
}

#[derive(Debug)]
pub(crate) struct Transfer {
    rules: &'static SequenceRules,
    pub account: AccountId,
    /// How long an ACK may take; `None` for no limit.
    pub timeout_ns: Option<u64>,
    /// The lowest and highest position since numbering began on this connection.
    span: Option<(u64, u64)>,
    /// An ACK from this position on vouches for nothing before it; and whether that is certain.
    run_start: Option<(u64, bool)>,
    acked: Option<u64>,
    /// In the order of position, then of time.
    waiting: VecDeque<Waiting>,
    /// The record in hand, if the proxy dropped it.
    withheld: Option<Waiting>,
    /// The last message from which on all records were seen.
    anchor: Option<u64>,
    /// A record or an ACK could not be read, after the messages below these IDs.
    unreadable_below: (Option<u64>, u64),
    /// Messages below this ID belong to a run whose slow ACK was reported.
    slow_below: u64,
    /// From this position on, the collector may discard records, since one was skipped or faulty.
    stalled_at: Option<u64>,
    /// Since when no ACK has been owed.
    stopped_at: Option<Stamp>,
    /// The flow was stopped since the last record that began a run.
    was_stopped: bool,
    is_reusing: bool,
    /// This run of repeats has had its violation.
    is_resending_wrongly: bool,
}

impl Transfer {
    pub fn new(rules: &'static SequenceRules, account: AccountId, timeout_ns: Option<u64>) -> Self {
        Self {
            rules,
            account,
            timeout_ns,
            span: None,
            run_start: None,
            acked: None,
            waiting: VecDeque::new(),
            withheld: None,
            anchor: None,
            unreadable_below: (None, 0),
            slow_below: 0,
            stalled_at: None,
            stopped_at: None,
            was_stopped: false,
            is_reusing: false,
            is_resending_wrongly: false,
        }
    }

    /// The highest position on this connection or, before any, on all.
    #[inline]
    pub fn highest(&self, delivery: &Delivery) -> Option<u64> {
        self.span.map(|(_, highest)| highest).or_else(|| delivery.highest(self.account))
    }

    /// How many records are provably owed an ACK, and the oldest of them.
    #[inline]
    pub fn owed(&self, coverage: &Coverage) -> Option<(u64, &Sent)> {
        let (first, last) = (self.waiting.front()?, self.waiting.back().filter(|last| !last.is_excused)?);
        let is_owed = self.stopped_at.is_none() && !first.is_excused && !self.is_doubtful(first, coverage);
        is_owed.then(|| ((self.waiting.len() as u64).min(last.position - first.position + 1), &first.sent))
    }

    /// Whether a record up to this position awaits its ACK.
    #[inline]
    pub fn is_waiting(&self, position: u64) -> bool {
        self.waiting.front().is_some_and(|first| first.position <= position)
    }

    /// Whether the account's latest record went over another connection.
    pub fn is_turn(&self, reporter: &Reporter<'_>) -> bool {
        reporter
            .state
            .delivery
            .get(self.account)
            .and_then(|account| account.latest)
            .is_some_and(|latest| latest != reporter.connection)
    }

    /// The message with this ID shows that no record came before it unseen.
    pub fn anchor(&mut self, message: u64) {
        self.anchor = Some(message);
    }

    #[inline]
    fn has_seen_all(&self, coverage: &Coverage) -> bool {
        let Some(anchor) = self.anchor else {
            return !coverage.has_missed(Peer::Exporter) && self.unreadable_below.0.is_none();
        };
        !coverage.has_missed_since(Peer::Exporter, anchor)
            && self.unreadable_below.0.is_none_or(|below| anchor >= below)
    }

    #[inline]
    fn is_doubtful(&self, record: &Waiting, coverage: &Coverage) -> bool {
        coverage.may_hide_answer(&record.sent) || record.sent.id < self.unreadable_below.1
    }

    /// A record from the exporter, or an ACK from the collector, could not be read.
    pub fn unreadable(&mut self, head: &Head) {
        match head.from {
            Peer::Exporter => self.unreadable_below.0 = Some(head.id),
            Peer::Collector => self.unreadable_below.1 = head.id,
        }
    }

    #[inline]
    pub fn step(&self, position: u64, coverage: &Coverage) -> Step {
        match self.span {
            _ if !self.has_seen_all(coverage) => Step::Unproven,
            None => Step::First,
            Some((_, highest)) if position <= highest => Step::Back,
            Some((_, highest)) if position == highest + 1 => Step::Next,
            Some((_, highest)) => Step::Jump(highest + 1..position),
        }
    }

    /// The exporter has provably passed over these positions.
    pub fn skip(&self, range: Range<u64>, at: Stamp, delivery: &mut Delivery) {
        if let Some(account) = delivery.get_mut(self.account) {
            account.sequence.jump(range, true, at);
        }
    }

    /// From now on no ACK is owed, though one that comes still counts.
    pub fn stop(&mut self, at: Stamp) {
        self.stopped_at.get_or_insert(at);
        self.was_stopped = true;
    }

    /// The flow goes on. What waited through a stop is owed nothing. Returns whether there was one.
    pub fn restart(&mut self, reporter: &mut Reporter<'_>) -> bool {
        let Some(at) = self.stopped_at else { return false };
        self.report_overdue(at, reporter);
        self.waiting
            .iter_mut()
            .rev()
            .take_while(|record| !record.is_excused)
            .for_each(|record| record.is_excused = true);
        self.stopped_at.take().is_some()
    }

    /// Enters a record. The protocol has judged its [`Step`].
    #[inline]
    pub fn send(
        &mut self,
        record: Numbered<'_>,
        collector: Collector,
        head: &mut Head,
        findings: &mut Findings,
        reporter: &mut Reporter<'_>,
    ) {
        let (position, step) = (record.position, self.step(record.position, reporter.coverage));
        (head.records, head.awaits_ack) = (1, true);
        if self.waiting.len() >= limits::WAITING / 8 {
            self.make_room(position, head.at, reporter);
        }
        let sent = reporter.sent(head);
        if step != Step::Next || record.begins_run || self.was_stopped {
            self.change_course(&record, &step, &sent, reporter);
        }
        let Some(number) = self.enter(&record, collector, head, findings, &mut reporter.state.delivery) else { return };
        self.stalled_at = self.stalled_at.or(record.stalled_at).or(record.is_faulty.then_some(position));
        self.span = Some(
            self.span.map_or((position, position), |(lowest, highest)| (lowest.min(position), highest.max(position))),
        );
        self.anchor = Some(head.id);
        let waiting =
            Waiting { position, number, sent, is_excused: self.stalled_at.is_some() || self.acked >= Some(position) };
        match self.waiting.back() {
            _ if reporter.is_withheld => {
                (self.stalled_at, self.withheld) = (self.stalled_at.or(Some(position)), Some(waiting));
            }
            Some(last) if last.position > position => {
                self.waiting.insert(self.waiting.partition_point(|other| other.position <= position), waiting);
            }
            _ => self.waiting.push_back(waiting),
        }
    }

    /// Ends a record's entry, once its message has been reported.
    #[inline]
    pub fn conclude(&mut self, reporter: &mut Reporter<'_>) {
        if let Some(record) = self.withheld.take() {
            settle(self.account, &record, Ack::Never, reporter);
        }
        self.report_failover_loss(reporter);
    }

    /// Follows a record that is not simply the next.
    #[cold]
    fn change_course(&mut self, record: &Numbered<'_>, step: &Step, sent: &Sent, reporter: &mut Reporter<'_>) {
        let (position, is_turn, was_stopped) =
            (record.position, self.is_turn(reporter), self.was_stopped && self.stopped_at.is_none());
        self.was_stopped &= !was_stopped;
        let (is_unproven, highest) = (*step == Step::Unproven, self.span.map(|(_, highest)| highest));
        let is_contiguous = highest.is_some_and(|highest| position == highest + 1);
        if record.begins_run && (was_stopped || !is_contiguous) {
            (self.run_start, self.stalled_at) = (Some((position, true)), None);
        } else if is_unproven
            && !is_contiguous
            && (was_stopped
                || is_turn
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
        if let Some(highest) = highest.filter(|_| is_unproven && !is_turn) {
            account.doubt_positions(highest + 1..position.max(highest + 1));
        }
        let (lowest, end) =
            (account.sequence.seen.iter().next().map(|(run, _)| run.start), account.sequence.seen.end());
        let Some(lowest) = lowest else { return };
        account.sequence.jump(if position < lowest { position + 1..lowest } else { end..position }, false, sent.at);
        if is_turn && (!is_contiguous || record.begins_run) || was_stopped && record.begins_run {
            // Behind numbers that were never seen, the records may have gone to a collector out of view.
            let is_proven = (record.begins_run || !is_unproven) && position <= end.saturating_add(record.dropped);
            let passed =
                account.resume(account.sequence.first_number_from(position).unwrap_or(account.distinct), is_proven);
            // A turn that goes wrong is one fault.
            self.is_resending_wrongly =
                is_proven && record.dropped == 0 && account.lost_within(passed.clone()).next().is_some();
            if is_proven && account.sequence.turns.len() < limits::TURNS {
                account.sequence.turns.push_back(Turn {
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
    #[inline]
    fn enter(
        &mut self,
        record: &Numbered<'_>,
        collector: Collector,
        head: &mut Head,
        findings: &mut Findings,
        delivery: &mut Delivery,
    ) -> Option<u64> {
        let (position, rules) = (record.position, self.rules);
        let (account, window) = delivery.begin(self.account, head)?;
        let sequence = &mut account.sequence;
        if let Some(former) =
            account.latest.replace(collector.connection).filter(|former| *former != collector.connection)
        {
            sequence.former = Some((former, sequence.latest_frame));
        }
        sequence.latest_frame = head.at.frame;
        let identity = record.content.map(|content| fingerprint((self.account, position, content)));
        let is_highest = sequence.highest_entered < Some(position);
        sequence.highest_entered = sequence.highest_entered.max(Some(position));
        let same = identity.and_then(|identity| {
            if is_highest {
                window.insert(identity, account.distinct);
                return None;
            }
            window.find_or_insert(identity, account.distinct)
        });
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
            (head.variant, self.is_resending_wrongly) = (is_reused.into(), false);
            let config = if identity.is_some() { record.config } else { !record.config };
            account.sequence.seen.set(
                position..position + 1,
                Seen { offset: position.wrapping_sub(number), collector: Some(collector), config },
            );
            account.add_new();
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
                        head.protocol.peers.1,
                        rules.flag
                    )
                });
            }
        }
        head.repeats = 1;
        account.add_repeat(number, RecordRange::single(Fate::Repeated, position, head.at, Vec::new()));
        Some(number)
    }

    /// Gives up on the oldest records at the limit. Going back costs more than going on, so it has a lower one.
    #[cold]
    fn make_room(&mut self, position: u64, at: Stamp, reporter: &mut Reporter<'_>) {
        let place = self.waiting.partition_point(|other| other.position <= position);
        let is_costly = place.min(self.waiting.len() - place) > limits::WAITING / 16;
        if is_costly || self.waiting.len() >= limits::WAITING {
            reporter.note("limit.waiting", at, || {
                format!(
                    "the limit of {} records without an ACK was reached; the fate of the oldest is unknown",
                    limits::WAITING
                )
            });
            self.report_overdue(at, reporter);
            for record in self.waiting.drain(..if is_costly { place } else { limits::WAITING / 2 }) {
                settle(self.account, &record, Ack::Unknown, reporter);
            }
        }
    }

    /// Judges an ACK. Returns whether it counts.
    #[inline]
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
    #[inline]
    pub fn acknowledge(&mut self, position: u64, ack: &Head, reporter: &mut Reporter<'_>) {
        self.stalled_at = self.stalled_at.filter(|stalled| *stalled > position);
        if let Some((_, highest)) =
            self.span.filter(|(_, highest)| position > *highest && (self.was_stopped || self.is_turn(reporter)))
        {
            // It answers records that were missed, and these may have begun a new run.
            self.run_start = Some((highest + 1, false));
        }
        let unvouched = self.run_start.filter(|(start, _)| position >= *start);
        while let Some(mut record) = self.waiting.front().copied().filter(|record| record.position <= position) {
            self.waiting.pop_front();
            let is_timed = !self.is_doubtful(&record, reporter.coverage);
            if let Some((_, is_certain)) = unvouched.filter(|(start, _)| record.position < *start) {
                settle(self.account, &record, if is_certain && is_timed { Ack::Never } else { Ack::Unknown }, reporter);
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
            settle(self.account, &record, reporter.received(&record.sent, ack.at, is_timed), reporter);
        }
        if unvouched.is_some() {
            self.report_failover_loss(reporter);
        }
    }

    fn owed_until(&self, now: Stamp) -> Stamp {
        self.stopped_at.filter(|stopped| stopped.time_ns < now.time_ns).unwrap_or(now)
    }

    /// Blames the collector for the first record whose ACK is provably overdue.
    pub fn report_overdue(&mut self, now: Stamp, reporter: &mut Reporter<'_>) {
        let (Some(timeout_ns), now) = (self.timeout_ns, self.owed_until(now)) else { return };
        let is_owed = |record: &Waiting| {
            record.sent.reported || !record.is_excused && !self.is_doubtful(record, reporter.coverage)
        };
        let first = self.waiting.iter().position(is_owed).and_then(|index| self.waiting.get_mut(index));
        if let Some(record) = first.filter(|record| reporter.is_overdue_by(&record.sent, now, timeout_ns)) {
            reporter.report_overdue_by(self.rules.ack_missing, "acknowledge", &mut record.sent, timeout_ns);
        }
    }

    /// Settles all that still waits.
    pub fn close(&mut self, ending: Ending, reporter: &mut Reporter<'_>) {
        if !self.has_seen_all(reporter.coverage)
            && let Some(account) = reporter.state.delivery.get_mut(self.account)
        {
            account.is_complete = false;
            // A gap at the end may hide the rest of what was being sent again.
            if let Some((_, highest)) = self.span.filter(|_| account.latest == Some(reporter.connection)) {
                account.doubt_positions(highest + 1..u64::MAX);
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
            || was_stopped && !reporter.state.watch.has_loss_since(reporter.coverage.last_ns);
        let (watch, timeout_ns) = (&reporter.state.watch, self.timeout_ns.unwrap_or(reporter.timeout_ns));
        let resumed_at = reporter.state.delivery.get(self.account).map_or(0, |account| account.resumed_at);
        // Once the exporter has moved on, its other connections show that the capture still ran.
        let given_up_until = Stamp { time_ns: watch.lossless_until(reporter.coverage.last_ns), ..ending.at };
        for record in std::mem::take(&mut self.waiting) {
            let is_passed = self.run_start.is_some_and(|(start, is_certain)| is_certain && record.position < start);
            let waited_until = if record.number < resumed_at { given_up_until } else { ending.at };
            let has_timed_out = waited_until.since(record.sent.at) > timeout_ns;
            let is_lost = !self.is_doubtful(&record, reporter.coverage)
                && !ending.may_hide_more
                && (is_over || is_passed || has_timed_out);
            settle(self.account, &record, if is_lost { Ack::Never } else { Ack::Unknown }, reporter);
        }
        self.report_failover_loss(reporter);
    }

    /// The proof is complete when delivery has resumed and the old connection can acknowledge no more.
    #[inline]
    fn report_failover_loss(&self, reporter: &mut Reporter<'_>) {
        while let Some(account) =
            reporter.state.delivery.get_mut(self.account).filter(|account| !account.sequence.turns.is_empty())
        {
            let settled =
                account.sequence.turns.iter().position(|turn| account.fates.holes(turn.passed.clone()).is_empty());
            let Some(turn) = settled.and_then(|index| account.sequence.turns.remove(index)) else { return };
            let lost: Vec<_> = account.lost_within(turn.passed).collect();
            let records: u64 = lost.iter().map(|run| run.end - run.start).sum();
            if records > turn.admitted {
                let SequenceRules { number, mask, .. } = *self.rules;
                let first = lost.first().and_then(|run| account.losses.get(&run.start));
                let what = format!(
                    "resumed delivery at {number} {}, passing over {}{} that no {} acknowledged",
                    turn.position & mask,
                    count(records, "record"),
                    first.map(|first| format!(" from {number} {} on", first.first & mask)).unwrap_or_default(),
                    reporter.role(Peer::Collector)
                );
                let own = std::mem::replace(&mut reporter.connection, turn.connection);
                reporter.violation(self.rules.failover_loss, Peer::Exporter, turn.sent.at, Some(turn.sent.id), &what);
                reporter.connection = own;
            }
        }
    }
}

#[inline]
fn settle(account: AccountId, record: &Waiting, ack: Ack, reporter: &mut Reporter<'_>) {
    if reporter.state.delivery.settle(account, record.number, RecordFate::from(ack)) {
        reporter.state.delivery.list_loss(account, record.number, record.position, record.sent.at, Vec::new(), None);
    }
    reporter.settle(&record.sent, ack, None);
}

impl Delivery {
    /// The highest position of an account.
    #[inline]
    pub fn highest(&self, account: AccountId) -> Option<u64> {
        self.get(account)?.sequence.highest()
    }

    /// Whether the record at this position was acknowledged.
    pub fn was_delivered(&self, id: AccountId, position: u64) -> bool {
        let fate = |account: &AccountState| {
            account.fates.get(position.wrapping_sub(account.sequence.seen.get(position)?.offset))
        };
        self.get(id).and_then(fate) == Some(RecordFate::Delivered)
    }

    /// Whether the account has this record at its position, if it can tell.
    pub fn has_same(&self, id: AccountId, position: u64, content: (u16, &[u8]), config: u16) -> Option<bool> {
        let account = self.get(id)?;
        let earlier = account.sequence.seen.get(position)?;
        let is_same = self.window.contains(fingerprint((id, position, content)));
        (is_same || earlier.config == config && account.remembers(position.wrapping_sub(earlier.offset)))
            .then_some(is_same)
    }
}
