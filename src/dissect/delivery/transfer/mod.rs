//! Numbered records and their cumulative ACKs, for one series on one connection.
//!
//! A collector takes its count from the record that begins a **run**: the first of a session, or one with CRANE's S bit.
//! An ACK covers every record of its run up to its position, and vouches for nothing before the run. Records wait in the
//! [`Transfer`] until an ACK covers them or the connection ends.
//!
//! `sending` enters a record, and `acks` settles it. Both ask [`Coverage`] before they draw any conclusion from something
//! that was not seen.

mod acks;

mod sending;

use std::collections::VecDeque;
use std::ops::Range;

use super::accounts::{Delivery, SeriesId};
use super::repeat_window::fingerprint;
use super::series::Series;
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
    /// An exporter that returns to a collector may pass over records without a word, having sent them elsewhere.
    pub excuses_return: bool,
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

/// A transmission that awaits its ACK.
#[derive(Clone, Copy, Debug)]
struct Waiting {
    position: u64,
    number: u64,
    sent: Sent,
    /// The collector may rightly withhold its ACK.
    is_excused: bool,
}

/// The lowest and the highest position since numbering began on a connection.
#[derive(Clone, Copy, Debug)]
struct Span {
    lowest: u64,
    highest: u64,
}

/// Where the latest run began. An ACK at or beyond this position vouches for no record before it.
#[derive(Clone, Copy, Debug)]
struct RunStart {
    position: u64,
    /// False if a gap only may hide the beginning of a run.
    is_certain: bool,
}

/// A new record beyond all others, which the next record may simply follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct NewestRecord {
    position: u64,
    number: u64,
    config: u16,
}

/// The records of one series on one connection, from their sending until their ACK.
#[derive(Debug)]
pub(crate) struct Transfer {
    rules: &'static SequenceRules,
    pub series: SeriesId,
    /// How long an ACK may take; `None` for no limit.
    pub timeout_ns: Option<u64>,
    span: Option<Span>,
    run_start: Option<RunStart>,
    /// The position of the latest ACK.
    acked: Option<u64>,
    /// The transmissions without an ACK, in the order of position, then of time.
    waiting: VecDeque<Waiting>,
    /// The last record, if it was new and beyond all others.
    newest: Option<NewestRecord>,
    /// The current record, if the proxy dropped it.
    withheld: Option<Box<Waiting>>,
    /// The ID of the latest message that shows where the numbering stood. Only a later gap can hide records.
    anchor: Option<u64>,
    /// The ID of the latest DATA whose number could not be read.
    unreadable_record: Option<u64>,
    /// The ID of the latest ACK that could not be read. It may have covered any earlier message.
    unreadable_ack: u64,
    /// The messages below this ID waited together with one whose slow ACK was reported.
    slow_below: u64,
    /// From this position on, the collector may discard records, since one was skipped or faulty.
    stalled_at: Option<u64>,
    /// Since when no ACK has been owed.
    stopped_at: Option<Stamp>,
    /// The flow was stopped since the last record that began a run.
    was_stopped: bool,
    /// The last record reused a position, so the next that does belongs to the same violation.
    is_reusing: bool,
    /// This run of repeats has had its violation.
    is_resending_wrongly: bool,
}

impl Transfer {
    pub fn new(rules: &'static SequenceRules, series: SeriesId, timeout_ns: Option<u64>) -> Self {
        Self {
            rules,
            series,
            timeout_ns,
            span: None,
            run_start: None,
            acked: None,
            waiting: VecDeque::new(),
            newest: None,
            withheld: None,
            anchor: None,
            unreadable_record: None,
            unreadable_ack: 0,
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
        self.span.map(|span| span.highest).or_else(|| delivery.highest(self.series))
    }

    /// The position behind the highest on this connection.
    pub fn next_position(&self) -> Option<u64> {
        self.span.map(|span| span.highest + 1)
    }

    /// How many transmissions await an ACK.
    pub fn waiting(&self) -> u64 {
        self.waiting.len() as u64
    }

    /// How many records are provably owed an ACK, and the oldest of them.
    pub fn owed(&self, coverage: &Coverage) -> Option<(u64, &Sent)> {
        let first = self.waiting.front()?;
        let last = self.waiting.back().filter(|last| !last.is_excused)?;
        let is_owed = self.stopped_at.is_none() && !first.is_excused && !self.is_doubtful(first, coverage);
        is_owed.then(|| ((self.waiting.len() as u64).min(last.position - first.position + 1), &first.sent))
    }

    /// Whether a record up to this position awaits its ACK.
    pub fn is_waiting(&self, position: u64) -> bool {
        self.waiting.front().is_some_and(|first| first.position <= position)
    }

    /// Whether an ACK at this time would be in time for the latest record that awaits one.
    pub fn expects_ack(&self, at: Stamp, default_timeout_ns: u64) -> bool {
        self.waiting.back().is_some_and(|last| at.since(last.sent.at) <= self.timeout_ns.unwrap_or(default_timeout_ns))
    }

    /// Whether the series' latest record went over another connection.
    pub fn is_failover(&self, reporter: &Reporter<'_>) -> bool {
        reporter
            .state
            .delivery
            .get(self.series)
            .and_then(|series| series.latest_connection)
            .is_some_and(|latest| latest != reporter.connection)
    }

    /// The message with this ID shows that no record came before it unseen.
    pub fn anchor(&mut self, message: u64) {
        self.anchor = Some(message);
    }

    /// Whether the capture holds every record that was sent since the anchor.
    pub fn has_seen_all(&self, coverage: &Coverage) -> bool {
        let Some(anchor) = self.anchor else {
            return !coverage.has_missed(Peer::Exporter) && self.unreadable_record.is_none();
        };
        !coverage.has_missed_since(Peer::Exporter, anchor) && self.unreadable_record.is_none_or(|below| anchor >= below)
    }

    /// Whether an ACK for the record may have been missed.
    fn is_doubtful(&self, record: &Waiting, coverage: &Coverage) -> bool {
        coverage.may_hide_answer(&record.sent) || record.sent.id < self.unreadable_ack
    }

    /// A record from the exporter could not be read, or it is unknown what an ACK from the collector covers.
    pub fn unreadable(&mut self, info: &MessageInfo) {
        match info.from {
            Peer::Exporter => self.unreadable_record = Some(info.id),
            Peer::Collector => self.unreadable_ack = info.id,
        }
    }

    /// Where a record at this position lies against the last ones.
    pub fn step(&self, position: u64, coverage: &Coverage) -> SequenceStep {
        match self.span {
            _ if !self.has_seen_all(coverage) => SequenceStep::Unproven,
            None => SequenceStep::First,
            Some(Span { highest, .. }) if position <= highest => SequenceStep::Back,
            Some(Span { highest, .. }) if position == highest + 1 => SequenceStep::Next,
            Some(Span { highest, .. }) => SequenceStep::Jump(highest + 1..position),
        }
    }

    /// The exporter has provably passed over these positions.
    pub fn skip(&self, range: Range<u64>, at: Stamp, delivery: &mut Delivery) {
        if let Some(series) = delivery.get_mut(self.series) {
            series.sequence.jump(range, true, at);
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
}

/// Enters the fate of one transmission into the ledger, and reports it.
fn settle(series: SeriesId, record: &Waiting, ack: Ack, reporter: &mut Reporter<'_>) {
    if reporter.state.delivery.settle(series, record.number, RecordFate::from(ack)) {
        reporter.state.delivery.list_loss(series, record.number, record.position, record.sent.at, Vec::new());
    }
    reporter.settle(&record.sent, ack, None);
}

impl Delivery {
    /// The highest position of a series.
    pub fn highest(&self, series: SeriesId) -> Option<u64> {
        self.get(series)?.sequence.highest()
    }

    /// The lowest position of a series.
    pub fn lowest(&self, series: SeriesId) -> Option<u64> {
        self.get(series)?.sequence.seen.iter().next().map(|(run, _)| run.start)
    }

    /// Whether the record at this position was acknowledged.
    pub fn was_delivered(&self, id: SeriesId, position: u64) -> bool {
        let fate = |series: &Series| series.fates.get(series.sequence.seen.get(position)?.number_at(position));
        self.get(id).and_then(fate) == Some(RecordFate::Delivered)
    }

    /// Whether the series has this record at its position, if it can tell.
    pub fn has_same(&self, id: SeriesId, position: u64, content: (u16, &[u8]), config: u16) -> Option<bool> {
        let series = self.get(id)?;
        let earlier = series.sequence.seen.get(position)?;
        let is_same = self.window.contains(fingerprint((id, position, content)));
        (is_same
            || earlier.config == Some(config)
                && series.is_in_window(earlier.number_at(position), self.window.generation))
        .then_some(is_same)
    }
}
