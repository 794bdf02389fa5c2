//! One exporter's records, across all its connections.
//!
//! Distinct records have numbers, and transmissions have serials. Both count from 0.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Range;

use rangemap::RangeMap;

use super::newest::Newest;
use super::repeat_window::GENERATIONS;
use super::runs::Runs;
use super::sequence::Sequence;
use crate::dissect::model::{Account, Fate, FateTable, Owner, RecordFate, RecordRange, Totals};

/// Where an account stood when a generation of the repeat window began.
#[derive(Clone, Copy, Debug, Default)]
struct Generation {
    first_number: u64,
    /// The latest time that any earlier record gave as its own.
    newest_before: Option<u64>,
}

#[derive(Debug, Default)]
pub(super) struct LossesAndDuplicates {
    /// By serial, once there is a repeat: its distance to its number, and whether it is a repeat.
    numbers: Runs<(u64, bool)>,
    /// By number: how often it was sent again.
    copies: Runs<u32>,
    /// What the ledger lists of each lost record.
    pub losses: BTreeMap<u64, RecordRange>,
    repeats: Vec<RecordRange>,
    /// Records that may have been sent again where the capture was not looking.
    maybe_resent: Runs<()>,
    /// What was counted of the records that are forgotten.
    written_off: Totals,
}

#[derive(Debug)]
pub(super) struct AccountState {
    pub owner: Owner,
    pub is_complete: bool,
    /// Transmissions, and distinct records.
    pub sent: u64,
    pub distinct: u64,
    /// By number. A record that is absent still waits.
    pub fates: Runs<RecordFate>,
    /// A healthy account has none, and takes no room for them.
    trouble: Option<Box<LossesAndDuplicates>>,
    /// Before this number, what was sent again has been seen or marked as unseen.
    pub resumed_at: u64,
    /// Those from there up to here are in doubt, unless delivery is yet seen to resume.
    doubted_below: u64,
    /// The connection of the latest record.
    pub latest: Option<u32>,
    /// The connection and the collector of the latest message, as the reporter has seen them.
    pub route: Option<(u32, IpAddr)>,
    pub sequence: Sequence,
    /// The numbers before it are forgotten.
    floor: u64,
    generation: u64,
    /// The oldest first.
    generations: [Generation; GENERATIONS],
    newest: Newest,
    messages: u8,
    /// A record came that may be a repeat of a forgotten one.
    may_hide_repeats: bool,
}

impl AccountState {
    pub fn new(owner: Owner, generation: u64) -> Self {
        Self {
            owner,
            is_complete: true,
            sent: 0,
            distinct: 0,
            fates: Runs::default(),
            trouble: None,
            resumed_at: 0,
            doubted_below: 0,
            latest: None,
            route: None,
            sequence: Sequence::default(),
            floor: 0,
            generation,
            generations: Default::default(),
            newest: Newest::default(),
            messages: 0,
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
        if generation != self.generation {
            self.catch_up(generation);
        }
    }
    fn catch_up(&mut self, generation: u64) {
        for _ in (std::mem::replace(&mut self.generation, generation)..generation).take(GENERATIONS) {
            self.generations[0] = Generation { first_number: self.distinct, newest_before: self.newest.time };
            self.generations.rotate_left(1);
        }
    }

    /// Whether the repeat window still holds this record.
    pub fn remembers(&self, number: u64) -> bool {
        number >= self.generations[0].first_number
    }

    /// How many generations may hold a record that gives this time. A repeat gives the same as its original.
    pub fn reach(&mut self, fingerprint: u64, time: u64, room_taken: &mut usize) -> usize {
        if self.newest.add(fingerprint, time, room_taken) {
            return 0;
        }
        1 + self
            .generations
            .iter()
            .skip(1)
            .rev()
            .take_while(|generation| generation.newest_before >= Some(time))
            .count()
    }

    /// Notes the time that a record without a sequence number gives as its own.
    pub fn date(&mut self, time: u64) {
        self.may_hide_repeats |= self.generations[0].newest_before >= Some(time);
    }

    /// Counts the first transmission of a record.
    pub fn add_new(&mut self) {
        if self.sent > self.distinct {
            self.renumber();
        }
        (self.sent, self.distinct) = (self.sent + 1, self.distinct + 1);
    }

    /// Behind a repeat, serials and numbers differ.
    fn renumber(&mut self) {
        let (serial, distance) = (self.sent, self.sent - self.distinct);
        self.trouble_mut().numbers.set(serial..serial + 1, (distance, false));
    }
    pub fn add_repeat(&mut self, number: u64, listed: RecordRange) {
        let LossesAndDuplicates { numbers, copies, losses, repeats, .. } = &mut **self.trouble.get_or_insert_default();
        numbers.set(self.sent..self.sent + 1, (self.sent - number, true));
        copies.set(number..number + 1, copies.get(number).unwrap_or(0).saturating_add(1));
        self.sent += 1;
        if self.fates.get(number) == Some(RecordFate::Lost) {
            self.fates.remove(number..number + 1);
            losses.remove(&number);
        }
        listed.add_to(repeats);
    }

    /// The best of all its transmissions counts. Returns whether the record is now lost.
    pub fn settle(&mut self, number: u64, fate: RecordFate) -> bool {
        if number >= self.floor && self.fates.extend(number, fate) {
            fate == RecordFate::Lost
        } else {
            self.settle_anywhere(number, fate)
        }
    }
    fn settle_anywhere(&mut self, number: u64, fate: RecordFate) -> bool {
        let earlier = if number >= self.fates.end() { None } else { self.fates.get(number) };
        if earlier >= Some(fate) || number < self.floor {
            return false;
        }
        self.fates.set(number..number + 1, fate);
        if earlier == Some(RecordFate::Lost) {
            self.trouble_mut().losses.remove(&number);
        }
        fate == RecordFate::Lost
    }

    /// Settles records as delivered, if they follow those that were last. Returns whether they do.
    pub fn deliver_next(&mut self, numbers: Range<u64>) -> bool {
        let are_next = numbers.start >= self.floor && self.fates.extend(numbers.start, RecordFate::Delivered);
        if are_next {
            self.fates.set(numbers.start + 1..numbers.end, RecordFate::Delivered);
        }
        are_next
    }

    /// The exporter may have sent anything unseen on `connection`.
    pub fn doubt(&mut self, connection: u32) {
        if self.latest != Some(connection) {
            self.doubted_below = self.distinct;
        }
    }

    /// The records at these positions may have been sent again unseen.
    pub fn doubt_positions(&mut self, positions: Range<u64>) {
        for (run, seen) in self.sequence.seen.within(positions).take(64) {
            self.trouble
                .get_or_insert_default()
                .maybe_resent
                .set(run.start.wrapping_sub(seen.offset)..run.end.wrapping_sub(seen.offset), ());
        }
    }

    /// Delivery goes on with record `number`. Unless that is `proven`, it may have begun earlier.
    /// Returns the records before it that no earlier turn passed over.
    pub fn resume(&mut self, number: u64, is_proven: bool) -> Range<u64> {
        let passed = self.resumed_at.min(number)..number;
        if !is_proven && !passed.is_empty() {
            self.trouble_mut().maybe_resent.set(passed.clone(), ());
        }
        (self.resumed_at, self.doubted_below) = (number, 0);
        passed
    }

    pub fn is_doubted(&self) -> bool {
        self.doubted_below > self.resumed_at
    }

    /// The records of `range` that are provably lost.
    pub fn lost_within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let doubted = self.resumed_at..self.doubted_below.max(self.resumed_at);
        let lost = self
            .fates
            .within(range)
            .filter(|(_, fate)| *fate == RecordFate::Lost)
            .flat_map(|(run, _)| self.trouble().maybe_resent.holes(run));
        lost.flat_map(move |run| [run.start..run.end.min(doubted.start), run.start.max(doubted.end)..run.end])
            .filter(|run| !run.is_empty())
    }

    /// All records of `range` that were not delivered.
    fn undelivered(&self, range: Range<u64>) -> RangeMap<u64, RecordFate> {
        let mut undelivered = RangeMap::new();
        undelivered.extend((!range.is_empty()).then(|| (range.clone(), RecordFate::Unknown)));
        self.fates
            .within(range.clone())
            .filter(|(_, fate)| *fate == RecordFate::Delivered)
            .for_each(|(run, _)| undelivered.remove(run));
        undelivered.extend(self.lost_within(range).map(|run| (run, RecordFate::Lost)));
        // An emptied map keeps a node.
        if undelivered.is_empty() { RangeMap::new() } else { undelivered }
    }

    /// Keeps the account near `limit` runs, which it counts only now and then. Returns whether that made it forget.
    pub fn make_room(&mut self, limit: usize) -> bool {
        self.messages = self.messages.wrapping_add(1);
        self.messages.is_multiple_of(16) && self.count_runs(limit)
    }

    fn count_runs(&mut self, limit: usize) -> bool {
        let LossesAndDuplicates { numbers, copies, maybe_resent, .. } = self.trouble();
        let is_full =
            self.fates.len() + numbers.len() + copies.len() + maybe_resent.len() + self.sequence.runs() > limit;
        if is_full {
            self.forget_older_half();
        }
        is_full
    }
    fn forget_older_half(&mut self) {
        let middles = [self.fates.middle(), self.trouble().copies.middle(), self.trouble().maybe_resent.middle()];
        let floor = middles.into_iter().fold(self.floor, u64::max);
        let undelivered = self.undelivered(self.floor..floor);
        let LossesAndDuplicates { numbers, copies, maybe_resent, written_off, .. } = self.trouble_mut();
        count(&undelivered, written_off);
        copies.remove(0..floor);
        maybe_resent.remove(0..floor);
        numbers.remove(0..numbers.middle());
        self.floor = floor;
        self.fates.remove(0..floor);
        self.sequence.forget_older_half();
    }

    pub fn summary(&self) -> (Account, FateTable) {
        let undelivered = self.undelivered(self.floor..self.distinct);
        let (mut totals, mut ranges) =
            (Totals { sent: self.sent, repeated: self.sent - self.distinct, ..self.trouble().written_off }, Vec::new());
        count(&undelivered, &mut totals);
        let is_listed = |number: u64| number < self.floor || undelivered.get(&number) == Some(&RecordFate::Lost);
        self.trouble()
            .losses
            .iter()
            .filter(|(number, _)| is_listed(**number))
            .for_each(|(_, loss)| loss.clone().add_to(&mut ranges));
        totals.missing = self.sequence.list_holes(Fate::Missing, &mut ranges);
        ranges.extend(self.trouble().repeats.iter().cloned());
        let unseen = self.sequence.list_holes(Fate::Unseen, &mut ranges);
        for range in &mut ranges {
            (range.first, range.last) = (range.first & self.owner.number_mask, range.last & self.owner.number_mask);
        }
        let table = FateTable {
            floor: self.floor,
            sent: self.sent,
            undelivered,
            numbers: self.trouble().numbers.to_map(),
            copies: self.trouble().copies.to_map(),
        };
        let account = Account {
            protocol: self.owner.protocol,
            owner: self.owner.name.clone(),
            totals,
            ranges,
            complete: self.is_complete,
            identity: self.owner.clone(),
            unseen,
            may_hide_repeats: self.may_hide_repeats,
            is_final: false,
        };
        (account, table)
    }
}

fn count(undelivered: &RangeMap<u64, RecordFate>, totals: &mut Totals) {
    for (run, fate) in undelivered.iter() {
        *if *fate == RecordFate::Lost { &mut totals.unacknowledged } else { &mut totals.unknown } +=
            run.end - run.start;
    }
}
