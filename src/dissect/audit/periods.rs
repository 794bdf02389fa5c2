//! Follows each customer's records for periods that overlap or leave a hole, and for totals that fall.

use std::net::IpAddr;

use foldhash::HashMap;

use super::recent::Recent;
use super::tally::{Fault, Tallies, Tally};
use super::{Subject, amounts, hash_of};
use crate::dissect::incidents::Period;
use crate::dissect::model::{SecretKind, Sentence, sentence};
use crate::util::clock::period;

/// Some exporters begin a period one second after the last has ended, or end it one second late.
const SLACK_NS: i64 = 1_000_000_000;
const LEAST_HOLE_NS: i64 = 60 * SLACK_NS;
/// So many periods in a row must have abutted before a customer is expected to go on so.
const ABUTTING: u8 = 2;
/// A customer may have a few sessions in one period, but hardly so many.
const REPEATS: u8 = 8;
/// So many small rises make a value a running total.
const RISES: u8 = 4;

/// The records of one customer under one policy.
#[derive(Clone, Copy, Debug)]
struct Series {
    period: Period,
    amount: u64,
    /// How many periods in a row have abutted.
    abutted: u8,
    /// How often in a row the same period has come again.
    repeated: u8,
    /// How often the amount has risen a little. `None` once it has done anything else.
    rises: Option<u8>,
    /// Its periods keep one Begin, and its amount has gone down, so it is no running total.
    is_stuck: bool,
}

/// The periods of all customers of one account.
#[derive(Debug, Default)]
struct Coverage {
    until_ns: i64,
    /// The latest stretch that no record covers.
    hole: Option<Period>,
    /// The exporter's count of excuses when its latest record came.
    excuses: u32,
    small_rises: u64,
    other_changes: u64,
}

/// The checks on records that name a customer.
#[derive(Default)]
pub(super) struct PeriodChecks {
    series: Recent<Series>,
    coverage: HashMap<u32, Coverage>,
    /// By exporter, how often it was told to pause or went unseen.
    excuses: HashMap<IpAddr, u32>,
}

fn in_words(span: Period) -> Sentence {
    Sentence::public(period(span.begin_ns, span.end_ns, false))
}

fn period_of(subject: &Subject<'_>) -> Option<Period> {
    let begin_ns = subject.record.begin_ns?;
    let end_ns = subject.record.time_ns.filter(|end_ns| *end_ns > begin_ns)?;
    Some(Period::new(begin_ns, end_ns))
}

impl Coverage {
    fn add(&mut self, current: Period, excuses: u32, account: u32, tallies: &mut Tallies) {
        let is_excused = std::mem::replace(&mut self.excuses, excuses) != excuses;
        let inside = current.widen(-SLACK_NS * 2, -SLACK_NS * 2);
        if self.hole.take_if(|hole| hole.overlaps(inside)).is_some() {
            // The exporter sends its backlog after its news, so its earlier holes prove nothing either.
            tallies.remove(account, Fault::Hole);
        }
        if self.until_ns != 0 && current.begin_ns.saturating_sub(self.until_ns) >= LEAST_HOLE_NS {
            self.hole = (!is_excused).then(|| Period::new(self.until_ns, current.begin_ns));
        }
        self.until_ns = self.until_ns.max(current.end_ns);
    }
}

impl Series {
    fn check_period(&mut self, current: Period, amount: u64, hole: Option<Period>) -> Option<(Fault, Sentence)> {
        let before = self.period;
        let pause_ns = current.begin_ns.saturating_sub(before.end_ns);
        let was_regular = self.abutted >= ABUTTING;
        self.abutted = if pause_ns.abs_diff(0) <= SLACK_NS as u64 { self.abutted.saturating_add(1) } else { 0 };
        let keeps_begin = current.begin_ns == before.begin_ns && current.end_ns > before.end_ns;
        self.is_stuck = keeps_begin && (self.is_stuck || amount < self.amount);
        self.period = current;
        let is_same = current == before;
        self.repeated = if is_same { self.repeated.saturating_add(1) } else { 0 };
        let reaches_back = was_regular && pause_ns < -SLACK_NS && current.end_ns > before.end_ns;
        if amount > 0 && (self.is_stuck || reaches_back || self.repeated >= REPEATS) {
            return Some((Fault::Overlap, sentence![in_words(current), " follows ", in_words(before)]));
        }
        let hole =
            hole.filter(|hole| was_regular && before.end_ns <= hole.begin_ns && hole.end_ns <= current.begin_ns)?;
        Some((Fault::Hole, sentence!["no record covers ", in_words(hole)]))
    }

    /// Returns whether a running total has fallen.
    fn check_total(&mut self, amount: u64, coverage: &mut Coverage) -> bool {
        let is_small_rise = amount > self.amount && amount - self.amount <= self.amount / 10;
        let is_wrap = (3 << 30..1 << 32).contains(&self.amount) && amount < 1 << 30;
        let has_fallen = amount < self.amount && !is_wrap && self.rises >= Some(RISES);
        if is_small_rise {
            coverage.small_rises += 1;
            self.rises = self.rises.map(|rises| rises.saturating_add(1));
        } else if amount != self.amount {
            coverage.other_changes += 1;
            self.rises = self.rises.filter(|_| amount > self.amount || is_wrap);
        }
        has_fallen
    }
}

impl PeriodChecks {
    pub fn excuse_holes(&mut self, address: IpAddr) {
        self.excuses.entry(address).and_modify(|excuses| *excuses = excuses.wrapping_add(1));
    }

    pub fn check(&mut self, subject: &Subject<'_>, tallies: &mut Tallies) -> Option<()> {
        let key = hash_of((subject.account, subject.definition, subject.customer?));
        let (field, amount) = amounts(subject.record).next()?;
        let amount = u64::try_from(amount).unwrap_or(0);
        let current = period_of(subject);

        let coverage = self.coverage.entry(subject.account).or_default();
        if let Some(current) = current {
            coverage.add(current, *self.excuses.entry(subject.address).or_default(), subject.account, tallies);
        }
        let Some(series) = self.series.get_mut(key) else {
            let series = Series {
                period: current.unwrap_or_default(),
                amount,
                abutted: 0,
                repeated: 0,
                rises: Some(0),
                is_stuck: false,
            };
            self.series.insert(key, series);
            return None;
        };
        if let Some((fault, example)) = current.and_then(|current| series.check_period(current, amount, coverage.hole))
        {
            tallies.add(fault, subject, || example);
        }
        let may_run =
            field.unit.as_deref().is_some_and(|unit| unit.starts_with("total") || unit.starts_with("absolute"));
        if may_run && series.check_total(amount, coverage) {
            let [before, now] = [series.amount, amount].map(|value| Sentence::secret(SecretKind::Value, value));
            tallies.add(Fault::TotalFell, subject, || sentence!["one went from ", before, " to ", now]);
        }
        series.amount = amount;
        Some(())
    }

    pub fn proves(&self, account: u32, fault: &Fault, tally: &Tally) -> bool {
        match fault {
            // One customer alone may have been idle, or have had two sessions at once.
            Fault::Hole => tally.customers.len() > 1,
            Fault::Overlap => tally.records > 1,
            _ => self
                .coverage
                .get(&account)
                .is_some_and(|seen| seen.small_rises >= u64::from(RISES) * seen.other_changes),
        }
    }
}
