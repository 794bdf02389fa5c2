//! The records of one account that are suspected of one fault.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;

use super::{Subject, amounts, customer_fields};
use crate::dissect::incidents::Period;
use crate::dissect::model::{Aggregation, Load, SecretKind, Sentence};
use crate::limits;

/// The customers that an anomaly names.
pub(super) const NAMED_CUSTOMERS: usize = 3;
/// Beyond so many, customers are no longer counted.
pub(super) const COUNTED_CUSTOMERS: usize = 100;

/// How far a clock is from that of the capture. Exporters whose clocks have the same fault are one anomaly.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum ClockFault {
    NeverSet,
    YearsSince1900,
    MonthsFromZero,
    Behind,
    Ahead,
}

/// What is wrong with the values of one field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Flaw {
    Swapped,
    Float,
    Impossible,
    Percentage,
    UnitChanged,
    Disabled,
}

/// What records can be suspected of.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Fault {
    Clock(ClockFault),
    Overlap,
    Hole,
    TotalFell,
    CounterAstray,
    TwoSources,
    TwoSessions,
    Replayed,
    RepeatedAfterAck,
    TwoHomes,
    /// In the field with this name.
    Value(Arc<str>, Flaw),
}

/// The records that show a fault.
#[derive(Clone, Debug, Default)]
pub(super) struct Tally {
    pub records: u64,
    /// When they were captured.
    pub period: Period,
    pub serials: Vec<Range<u64>>,
    /// The hashes of their customers.
    pub customers: BTreeSet<u64>,
    pub customer_names: Vec<Sentence>,
    pub usage: Vec<Load>,
    /// What the first record showed, in words.
    pub example: Sentence,
}

impl Tally {
    pub fn add(&mut self, subject: &Subject<'_>, example: impl FnOnce() -> Sentence) {
        if self.records == 0 {
            self.period = Period::instant(subject.seen_ns);
            self.example = example();
        }
        self.records += 1;
        self.period = self.period.join(Period::instant(subject.seen_ns));
        let has_room = self.serials.len() < limits::ANOMALY_RUNS;
        match self.serials.last_mut() {
            Some(last) if last.end == subject.serial => last.end += 1,
            _ if has_room => self.serials.push(subject.serial..subject.serial + 1),
            _ => {}
        }
        if let Some(customer) = subject.customer.filter(|_| self.customers.len() < COUNTED_CUSTOMERS)
            && self.customers.insert(customer)
            && self.customer_names.len() < NAMED_CUSTOMERS
        {
            let whole = subject.whole();
            let name = whole.as_ref().and_then(|record| customer_fields(record).next());
            self.customer_names.extend(name.map(|field| Sentence::secret(SecretKind::Customer, field.value.plain())));
        }
        for (field, total) in amounts(subject.record).take(NAMED_CUSTOMERS) {
            if let Some((name, unit)) = field.name.clone().zip(field.unit.clone()) {
                Load { name, unit, total, aggregation: Aggregation::Sum }.add_to(&mut self.usage);
            }
        }
        self.usage.truncate(NAMED_CUSTOMERS);
    }

    /// Adds the records of a tally that came later.
    pub fn append(&mut self, later: Self) {
        if self.records == 0 {
            *self = later;
            return;
        }
        self.records += later.records;
        self.period = self.period.join(later.period);
        self.serials.extend(later.serials.into_iter().take(limits::ANOMALY_RUNS.saturating_sub(self.serials.len())));
        self.customers.extend(later.customers.into_iter().take(COUNTED_CUSTOMERS.saturating_sub(self.customers.len())));
        for name in later.customer_names {
            if self.customer_names.len() < NAMED_CUSTOMERS && !self.customer_names.contains(&name) {
                self.customer_names.push(name);
            }
        }
        for load in later.usage {
            load.add_to(&mut self.usage);
        }
        self.usage.truncate(NAMED_CUSTOMERS);
    }
}

/// By account and fault.
#[derive(Default)]
pub(super) struct Tallies(HashMap<(u32, Fault), Tally>);

impl Tallies {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// `None` at the limit.
    pub fn of(&mut self, account: u32, fault: Fault) -> Option<&mut Tally> {
        let key = (account, fault);
        if self.0.len() < limits::SUSPICIONS { Some(self.0.entry(key).or_default()) } else { self.0.get_mut(&key) }
    }

    pub fn add(&mut self, fault: Fault, subject: &Subject<'_>, example: impl FnOnce() -> Sentence) {
        if let Some(tally) = self.of(subject.account, fault) {
            tally.add(subject, example);
        }
    }

    pub fn remove(&mut self, account: u32, fault: Fault) {
        self.0.remove(&(account, fault));
    }

    pub fn records(&self, account: u32, fault: Fault) -> u64 {
        self.0.get(&(account, fault)).map_or(0, |tally| tally.records)
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &Fault, &Tally)> {
        self.0.iter().map(|((account, fault), tally)| (*account, fault, tally))
    }
}
