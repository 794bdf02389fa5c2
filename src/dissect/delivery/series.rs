//! The records of one series, across all its connections.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeMap;

use super::repeat_window::GENERATIONS;
use super::runs::Runs;
use super::sequence::{Collector, Seen, Sequence};
use crate::dissect::model::{Account, DeliveryStatus, Fate, RecordFate, RecordRange, Totals};

/// Where a series stood when a generation of the repeat window began.
#[derive(Clone, Copy, Debug, Default)]
struct GenerationStart {
    first_number: u64,
    /// The latest time that any earlier record gave as its own.
    newest_time_before: Option<u64>,
}

/// What consecutive transmissions have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Transmission {
    /// The serial less the number of the record.
    offset: u64,
    is_repeat: bool,
}

/// What only a series with trouble needs.
#[derive(Debug, Default)]
pub(super) struct LossesAndDuplicates {
    /// How often each number was sent again.
    copies: Runs<u32>,
    /// What the ledger lists of each lost number.
    pub losses: BTreeMap<u64, RecordRange>,
    /// What the ledger lists of the repeats.
    repeats: Vec<RecordRange>,
    /// The numbers that may have been sent again where the capture was not looking.
    maybe_resent: Runs<()>,
    /// What was counted of the records that a limit has made the series forget.
    written_off: Totals,
}

/// The records within which a record keeps its identity. The overview of the module explains the words.
#[derive(Debug)]
pub(super) struct Series {
    /// The index of the account that the series is a part of.
    pub account: u32,
    /// As in its ID.
    pub ordinal: u32,
    /// Its part of the count of all runs.
    pub counted_runs: usize,
    /// The essence and the number of the first unnumbered records on its latest connection, unless that is its first.
    pub resumed_with: Option<Vec<(u64, u64)>>,
    /// False if the capture may have missed records.
    pub is_complete: bool,
    /// How many transmissions there were.
    pub sent: u64,
    /// How many distinct records there were, which is also the next number.
    pub distinct: u64,
    /// The record behind each serial.
    transmissions: Runs<Transmission>,
    /// The fate of each number. A number that is absent still awaits its ACK.
    pub fates: Runs<RecordFate>,
    trouble: Option<Box<LossesAndDuplicates>>,
    /// The number with which delivery last resumed on another connection or after a stop. For each lower number it is
    /// decided whether a transmission may have been missed.
    pub resumed_at: u64,
    /// The numbers from `resumed_at` up to this one may have been sent again during a gap on another connection.
    /// The doubt is lifted if delivery is seen to resume beyond them.
    doubted_below: u64,
    /// The connection of the latest record.
    pub latest_connection: Option<u32>,
    pub sequence: Sequence,
    /// A limit has made the series forget the numbers below this one.
    forgotten_numbers: u64,
    /// A limit has made the series forget the serials below this one.
    forgotten_serials: u64,
    /// The generation of the repeat window that `generation_starts` ends with.
    generation: u64,
    generation_starts: [GenerationStart; GENERATIONS],
    /// The latest time that a record gave as its own.
    newest_time: Option<u64>,
    /// A record came that may be a repeat of one which has left the repeat window.
    may_hide_repeats: bool,
}

/// A series whose records were each sent once, in order, and delivered.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PlainSeries {
    first_position: u64,
    first_serial: u64,
    pub(super) records: u64,
}

impl Series {
    pub fn as_plain(&self) -> Option<PlainSeries> {
        let is_plain = self.trouble.is_none()
            && self.runs() == 3
            && self.sequence.failovers.is_empty()
            && self.forgotten_serials == 0
            && self.fates.iter().eq([(0..self.distinct, RecordFate::Delivered)]);
        let (positions, _) = self.sequence.seen.iter().next().filter(|_| is_plain)?;
        let (serials, _) = self.transmissions.iter().next()?;
        Some(PlainSeries { first_position: positions.start, first_serial: serials.start, records: self.distinct })
    }

    /// The contents of its records are forgotten, so their positions alone identify them.
    pub fn from_plain(account: u32, generation: u64, plain: PlainSeries, collector: Collector) -> Self {
        let PlainSeries { first_position, first_serial, records } = plain;
        let mut series = Self { sent: records, distinct: records, ..Self::new(account, generation) };
        series
            .transmissions
            .set(first_serial..first_serial + records, Transmission { offset: first_serial, is_repeat: false });
        series.fates.set(0..records, RecordFate::Delivered);
        series.sequence.seen.set(
            first_position..first_position + records,
            Seen { offset: first_position, collector: Some(collector), config: None },
        );
        series.sequence.highest_entered = series.sequence.highest();
        series
    }

    /// An exporter sends its unacknowledged records first, so only the first new ones on a connection are kept.
    pub fn note_resumption(&mut self, essence: u64, number: u64) {
        const KEPT: usize = 256;
        if let Some(first) = self.resumed_with.as_mut().filter(|first| first.len() < KEPT) {
            first.push((essence, number));
        }
    }

    pub fn new(account: u32, generation: u64) -> Self {
        Self {
            account,
            ordinal: 0,
            counted_runs: 0,
            resumed_with: None,
            is_complete: true,
            sent: 0,
            distinct: 0,
            transmissions: Runs::default(),
            fates: Runs::default(),
            trouble: None,
            resumed_at: 0,
            doubted_below: 0,
            latest_connection: None,
            sequence: Sequence::default(),
            forgotten_numbers: 0,
            forgotten_serials: 0,
            generation,
            generation_starts: Default::default(),
            newest_time: None,
            may_hide_repeats: false,
        }
    }

    pub fn trouble(&self) -> &LossesAndDuplicates {
        static NONE: std::sync::LazyLock<LossesAndDuplicates> = std::sync::LazyLock::new(LossesAndDuplicates::default);
        self.trouble.as_deref().unwrap_or_else(|| &NONE)
    }

    pub fn trouble_mut(&mut self) -> &mut LossesAndDuplicates {
        self.trouble.get_or_insert_default()
    }

    /// Follows the repeat window into its present generation.
    pub fn age(&mut self, generation: u64) {
        for _ in (self.generation..generation).take(GENERATIONS) {
            self.generation_starts[0] =
                GenerationStart { first_number: self.distinct, newest_time_before: self.newest_time };
            self.generation_starts.rotate_left(1);
        }
        self.generation = generation;
    }

    /// Whether the repeat window, which has reached `generation`, still holds the record with this number.
    pub fn is_in_window(&self, number: u64, generation: u64) -> bool {
        let oldest = self.generation_starts.get((generation - self.generation) as usize);
        oldest.is_some_and(|oldest| number >= oldest.first_number)
    }

    /// How many generations of the repeat window may hold a record that gives this time as its own.
    /// A repeat gives the same time as its original, so a record that is newer than all others needs no search.
    pub fn generations_to_search(&self, time: u64) -> usize {
        if Some(time) > self.newest_time {
            return 0;
        }
        let newest_first = self.generation_starts.iter().skip(1).rev();
        1 + newest_first.take_while(|start| start.newest_time_before >= Some(time)).count()
    }

    /// Notes the time that a new record without a sequence number gives as its own.
    pub fn note_time(&mut self, time: u64) {
        self.may_hide_repeats |= self.generation_starts[0].newest_time_before >= Some(time);
        self.newest_time = self.newest_time.max(Some(time));
    }

    /// Counts the first transmission of a record, and returns the record's number.
    pub fn add_new(&mut self, serial: u64) -> u64 {
        let number = self.distinct;
        self.transmissions.set(serial..serial + 1, Transmission { offset: serial - number, is_repeat: false });
        self.sent += 1;
        self.distinct += 1;
        number
    }

    /// Counts a further transmission. A record that was lost awaits its ACK again.
    pub fn add_repeat(&mut self, serial: u64, number: u64, listed: RecordRange) {
        self.transmissions.set(serial..serial + 1, Transmission { offset: serial - number, is_repeat: true });
        self.sent += 1;
        let LossesAndDuplicates { copies, losses, repeats, .. } = &mut **self.trouble.get_or_insert_default();
        copies.set(number..number + 1, copies.get(number).unwrap_or(0).saturating_add(1));
        if self.fates.get(number) == Some(RecordFate::Lost) {
            self.fates.remove(number..number + 1);
            losses.remove(&number);
        }
        listed.add_to(repeats);
    }

    /// Enters the fate of one transmission, unless another had a better one. Returns whether the record is now lost.
    pub fn settle(&mut self, number: u64, fate: RecordFate) -> bool {
        let earlier = self.fates.get(number);
        if earlier >= Some(fate) || number < self.forgotten_numbers {
            return false;
        }
        self.fates.set(number..number + 1, fate);
        if earlier == Some(RecordFate::Lost) {
            self.trouble_mut().losses.remove(&number);
        }
        fate == RecordFate::Lost
    }

    /// The exporter may have sent anything unseen on `connection`. That matters only on another connection than that
    /// of the latest record, because an exporter sends its unacknowledged records again when it has reconnected.
    pub fn doubt(&mut self, connection: u32) {
        if self.latest_connection != Some(connection) {
            self.doubted_below = self.distinct;
        }
    }

    /// The records at these positions may have been sent again unseen.
    pub fn doubt_positions(&mut self, positions: Range<u64>) {
        /// Looking at no more runs than this keeps the time linear in the input.
        const RUNS: usize = 64;
        for (run, seen) in self.sequence.seen.within(positions).take(RUNS) {
            let numbers = seen.number_at(run.start)..seen.number_at(run.end);
            self.trouble.get_or_insert_default().maybe_resent.set(numbers, ());
        }
    }

    /// Delivery goes on with the record `number`. Unless that `is_proven`, delivery may have resumed earlier, unseen.
    /// Returns the numbers that are passed over for the first time.
    pub fn resume(&mut self, number: u64, is_proven: bool) -> Range<u64> {
        let passed = self.resumed_at.min(number)..number;
        if !is_proven && !passed.is_empty() {
            self.trouble_mut().maybe_resent.set(passed.clone(), ());
        }
        self.resumed_at = number;
        self.doubted_below = 0;
        passed
    }

    /// Whether a gap since the last resumption may hide transmissions.
    pub fn is_doubted(&self) -> bool {
        self.doubted_below > self.resumed_at
    }

    /// Those of `numbers` that are provably lost.
    pub fn lost_within(&self, numbers: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let doubted = self.resumed_at..self.doubted_below.max(self.resumed_at);
        let lost = self.fates.within(numbers).filter(|(_, fate)| *fate == RecordFate::Lost);
        lost.flat_map(|(run, _)| self.trouble().maybe_resent.holes(run))
            .flat_map(move |run| [run.start..run.end.min(doubted.start), run.start.max(doubted.end)..run.end])
            .filter(|run| !run.is_empty())
    }

    /// The fate of each of `numbers` that was not delivered.
    fn undelivered(&self, numbers: Range<u64>) -> RangeMap<u64, RecordFate> {
        let mut undelivered = RangeMap::new();
        if !numbers.is_empty() {
            undelivered.insert(numbers.clone(), RecordFate::Unknown);
        }
        for (run, _) in self.fates.within(numbers.clone()).filter(|(_, fate)| *fate == RecordFate::Delivered) {
            undelivered.remove(run);
        }
        undelivered.extend(self.lost_within(numbers).map(|run| (run, RecordFate::Lost)));
        undelivered
    }

    /// How many runs the series keeps, as a measure of its memory.
    pub fn runs(&self) -> usize {
        let troubles = self.trouble.as_ref().map_or(0, |trouble| trouble.copies.len() + trouble.maybe_resent.len());
        self.fates.len() + self.transmissions.len() + self.sequence.runs() + troubles
    }

    /// Makes room at the limit. The forgotten records stay in the totals, but can no longer be looked up.
    pub fn forget_older_half(&mut self) {
        let middles = [self.fates.middle(), self.trouble().copies.middle(), self.trouble().maybe_resent.middle()];
        let first_kept = middles.into_iter().fold(self.forgotten_numbers, u64::max);
        let undelivered = self.undelivered(self.forgotten_numbers..first_kept);
        let LossesAndDuplicates { copies, maybe_resent, written_off, .. } = self.trouble_mut();
        count(&undelivered, written_off);
        copies.remove(0..first_kept);
        maybe_resent.remove(0..first_kept);
        self.fates.remove(0..first_kept);
        self.forgotten_numbers = first_kept;
        if self.transmissions.len() > 1 {
            self.forgotten_serials = self.transmissions.middle();
            self.transmissions.remove(0..self.forgotten_serials);
        }
        self.sequence.forget_older_half();
    }

    /// Adds the series to its account in the ledger, and to that account's `exceptions` by serial.
    pub fn add_to(&self, account: &mut Account, exceptions: &mut RangeMap<u64, DeliveryStatus>) {
        let undelivered = self.undelivered(self.forgotten_numbers..self.distinct);
        let mut totals = Totals { sent: self.sent, repeated: self.sent - self.distinct, ..self.trouble().written_off };
        count(&undelivered, &mut totals);

        let mut ranges = Vec::new();
        for (number, loss) in &self.trouble().losses {
            if *number < self.forgotten_numbers || undelivered.get(number) == Some(&RecordFate::Lost) {
                loss.clone().add_to(&mut ranges);
            }
        }
        totals.missing = self.sequence.list_holes(Fate::Missing, &mut ranges);
        ranges.extend(self.trouble().repeats.iter().cloned());
        let unseen = self.sequence.list_holes(Fate::Unseen, &mut ranges);

        account.add(totals, ranges);
        account.unseen = account.unseen.saturating_add(unseen);
        account.complete &= self.is_complete;
        account.may_hide_repeats |= self.may_hide_repeats;
        self.list_exceptions(&undelivered, exceptions);
    }

    /// Enters each transmission whose record was not simply sent once and delivered.
    fn list_exceptions(&self, undelivered: &RangeMap<u64, RecordFate>, exceptions: &mut RangeMap<u64, DeliveryStatus>) {
        let mut by_number: RangeMap<u64, DeliveryStatus> =
            undelivered.iter().map(|(run, fate)| (run.clone(), DeliveryStatus::sent_once(*fate))).collect();
        for (run, copies) in self.trouble().copies.iter() {
            let transmissions = 1 + u64::from(copies);
            by_number.insert(run.clone(), DeliveryStatus { transmissions, ..DeliveryStatus::DELIVERED });
            for (part, fate) in undelivered.overlapping(&run) {
                by_number.insert(overlap(part, &run), DeliveryStatus { fate: *fate, transmissions, is_repeat: false });
            }
        }
        if self.forgotten_numbers > 0 {
            by_number.insert(0..self.forgotten_numbers, DeliveryStatus::UNKNOWN);
        }
        if self.forgotten_serials > 0 {
            exceptions.insert(0..self.forgotten_serials, DeliveryStatus::UNKNOWN);
        }
        for (serials, Transmission { offset, is_repeat }) in self.transmissions.iter() {
            let numbers = serials.start - offset..serials.end - offset;
            for (part, status) in by_number.overlapping(&numbers) {
                let part = overlap(part, &numbers);
                exceptions.insert(part.start + offset..part.end + offset, DeliveryStatus { is_repeat, ..*status });
            }
        }
    }
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}

fn count(undelivered: &RangeMap<u64, RecordFate>, totals: &mut Totals) {
    for (run, fate) in undelivered.iter() {
        let total = if *fate == RecordFate::Lost { &mut totals.unacknowledged } else { &mut totals.unknown };
        *total += run.end - run.start;
    }
}
