//! Numbered records and their cumulative ACKs, for one session on one connection.

mod acks;
mod queue;
mod sending;

use std::ops::Range;

use queue::{Queue, Waiting};

use super::account::AccountState;
use super::accounts::{AccountId, Delivery};
use super::repeat_window::fingerprint;
use crate::capture::Stamp;
use crate::dissect::coverage::{Coverage, Sent};
use crate::dissect::model::{Ack, MessageInfo, Peer, RecordFate, Rule};
use crate::dissect::reporter::Reporter;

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
pub(crate) enum SequenceStep {
    /// Records may have been sent since the last one seen.
    Unproven,
    First,
    Next,
    Back,
    /// Over these positions.
    Jump(Range<u64>),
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
    waiting: Queue,
    /// The position, number and configuration of the last record, if it was new and beyond all others.
    last_new: Option<(u64, u64, u16)>,
    /// The record in hand, if the proxy dropped it.
    withheld: Option<Box<Waiting>>,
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
            waiting: Queue::default(),
            last_new: None,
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
    pub fn highest(&self, delivery: &Delivery) -> Option<u64> {
        self.span.map(|(_, highest)| highest).or_else(|| delivery.highest(self.account))
    }

    /// The position behind the highest on this connection.
    pub fn next_position(&self) -> Option<u64> {
        self.span.map(|(_, highest)| highest + 1)
    }

    /// How many transmissions await an ACK.
    pub fn waiting(&self) -> u64 {
        self.waiting.len() as u64
    }

    /// How many records are provably owed an ACK, and the oldest of them.
    pub fn owed(&self, coverage: &Coverage) -> Option<(u64, &Sent)> {
        let (first, last) = (self.waiting.front()?, self.waiting.back().filter(|last| !last.is_excused)?);
        let is_owed = self.stopped_at.is_none() && !first.is_excused && !self.is_doubtful(first, coverage);
        is_owed.then(|| ((self.waiting.len() as u64).min(last.position - first.position + 1), &first.sent))
    }

    /// Whether a record up to this position awaits its ACK.
    pub fn is_waiting(&self, position: u64) -> bool {
        self.waiting.front().is_some_and(|first| first.position <= position)
    }

    /// Whether the account's latest record went over another connection.
    pub fn is_failover(&self, reporter: &Reporter<'_>) -> bool {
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
    fn has_seen_all(&self, coverage: &Coverage) -> bool {
        let Some(anchor) = self.anchor else {
            return !coverage.has_missed(Peer::Exporter) && self.unreadable_below.0.is_none();
        };
        !coverage.has_missed_since(Peer::Exporter, anchor)
            && self.unreadable_below.0.is_none_or(|below| anchor >= below)
    }
    fn is_doubtful(&self, record: &Waiting, coverage: &Coverage) -> bool {
        coverage.may_hide_answer(&record.sent) || record.sent.id < self.unreadable_below.1
    }

    /// A record from the exporter, or an ACK from the collector, could not be read.
    pub fn unreadable(&mut self, info: &MessageInfo) {
        match info.from {
            Peer::Exporter => self.unreadable_below.0 = Some(info.id),
            Peer::Collector => self.unreadable_below.1 = info.id,
        }
    }
    pub fn step(&self, position: u64, coverage: &Coverage) -> SequenceStep {
        match self.span {
            _ if !self.has_seen_all(coverage) => SequenceStep::Unproven,
            None => SequenceStep::First,
            Some((_, highest)) if position <= highest => SequenceStep::Back,
            Some((_, highest)) if position == highest + 1 => SequenceStep::Next,
            Some((_, highest)) => SequenceStep::Jump(highest + 1..position),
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
            .unpacked()
            .iter_mut()
            .rev()
            .take_while(|record| !record.is_excused)
            .for_each(|record| record.is_excused = true);
        self.stopped_at.take().is_some()
    }
}
fn settle(account: AccountId, record: &Waiting, ack: Ack, reporter: &mut Reporter<'_>) {
    if reporter.state.delivery.settle(account, record.number, RecordFate::from(ack)) {
        reporter.state.delivery.list_loss(account, record.number, record.position, record.sent.at, Vec::new(), None);
    }
    reporter.settle(&record.sent, ack, None);
}

impl Delivery {
    /// The highest position of an account.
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
