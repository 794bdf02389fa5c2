//! Finds records that are dated at a steady distance from the capture's clock.
//!
//! Old records alone prove nothing. A backlog catches up, and a time that is not the time of use stands still or
//! scatters. Only a wrong clock ticks at the pace of the capture and stays as far from it.

use super::Subject;
use super::tally::{ClockFault, Fault, Tallies, Tally};
use crate::dissect::model::{SecretKind, Sentence, Value, sentence};
use crate::util::clock::rfc3339;

const MINUTE: i64 = 60;
const DAY: i64 = 24 * 60 * MINUTE;
const YEAR: i64 = 31_556_952;
/// Records differ by up to this in how long after their time they are sent.
const TOLERANCE: i64 = 10 * MINUTE;
/// A report may be sent this long after its period, and its clock be right.
const LEAST_BEHIND: i64 = 50 * MINUTE;
const LEAST_SECONDS: i64 = 10;
/// A clock that is right is looked at this often.
const SAMPLING_SECONDS: u64 = 10;
const LEAST_SAMPLES: u32 = 3;

/// A record's own time and that of its packet, in seconds since 1970.
#[derive(Clone, Copy, Debug)]
struct Sample {
    own: i64,
    seen: i64,
}

impl Sample {
    /// Of several times in a record, the nearest to the packet's is taken for the time of use.
    fn of(subject: &Subject<'_>) -> Option<Self> {
        let seen = subject.seen_ns / 1_000_000_000;
        if let Some(own_ns) = subject.record.time_ns {
            return Some(Self { own: own_ns / 1_000_000_000, seen });
        }
        let record = subject.whole()?;
        let seconds = |value: &Value| match value {
            Value::Time(text) => text.parse().ok().map(jiff::Timestamp::as_second),
            _ => None,
        };
        let nearest =
            || record.fields.iter().filter_map(|field| seconds(&field.value)).min_by_key(|own| own.abs_diff(seen));
        Some(Self { own: record.attribute("end").map_or_else(nearest, seconds)?, seen })
    }

    fn offset(self) -> i64 {
        self.own.saturating_sub(self.seen)
    }

    fn fault(self) -> Option<ClockFault> {
        let behind = self.offset().saturating_neg();
        Some(match behind {
            _ if (0..YEAR).contains(&self.own) && behind > YEAR => ClockFault::NeverSet,
            _ if behind.abs_diff(1900 * YEAR) < 3 * DAY as u64 => ClockFault::YearsSince1900,
            _ if (28..=31).any(|days| behind.abs_diff(days * DAY) <= TOLERANCE as u64) => ClockFault::MonthsFromZero,
            LEAST_BEHIND.. => ClockFault::Behind,
            _ if self.offset() > TOLERANCE => ClockFault::Ahead,
            _ => return None,
        })
    }
}

/// Records in a row that are about equally far from the capture's clock.
struct Stretch {
    fault: ClockFault,
    first: Sample,
    latest: Sample,
    samples: u32,
    tally: Tally,
}

impl Stretch {
    fn is_proven(&self) -> bool {
        let seen = self.latest.seen.saturating_sub(self.first.seen);
        let own = self.latest.own.saturating_sub(self.first.own);
        let interval = seen / i64::from(self.samples.saturating_sub(1).max(1));
        // An hourly report that names the hour's beginning is always an hour old.
        let is_within_interval =
            self.fault == ClockFault::Behind && -self.first.offset() <= interval + LEAST_BEHIND / 2;
        self.samples >= LEAST_SAMPLES
            && seen >= LEAST_SECONDS
            && own.abs_diff(seen) <= seen as u64 / 5
            && !is_within_interval
    }
}

/// The clock of one account.
#[derive(Default)]
pub(super) struct ClockCheck {
    stretch: Option<Box<Stretch>>,
    /// The second of the latest sample.
    sampled: i64,
}

impl ClockCheck {
    pub fn check(&mut self, subject: &Subject<'_>, tallies: &mut Tallies) {
        let second = subject.seen_ns / 1_000_000_000;
        // The last record of a flow is dated when the flow ended, which may be long ago.
        if subject.record.reading.as_ref().is_some_and(|reading| reading.is_last) {
            return;
        }
        let pause = if self.stretch.is_some() { 1 } else { SAMPLING_SECONDS };
        if second.abs_diff(self.sampled) >= pause {
            self.sampled = second;
            if let Some(sample) = Sample::of(subject) {
                self.follow(sample, subject.account, tallies);
            }
        }
        if let Some(stretch) = &mut self.stretch {
            let Sample { own, .. } = stretch.first;
            stretch.tally.add(subject, || {
                let dated = jiff::Timestamp::from_second(own).map(|time| time.to_string()).unwrap_or_default();
                let sent = Sentence::public(rfc3339(second * 1_000_000_000));
                sentence!["a record sent at ", sent, " is dated ", Sentence::secret(SecretKind::Value, dated)]
            });
        }
    }

    fn follow(&mut self, sample: Sample, account: u32, tallies: &mut Tallies) {
        let has_ended =
            |stretch: &mut Box<Stretch>| stretch.first.offset().abs_diff(sample.offset()) > TOLERANCE as u64;
        if let Some(ended) = self.stretch.take_if(has_ended).filter(|ended| ended.is_proven())
            && let Some(tally) = tallies.of(account, Fault::Clock(ended.fault))
        {
            tally.append(ended.tally);
        }
        if let Some(stretch) = &mut self.stretch {
            // One report may take several seconds to send.
            stretch.samples = stretch.samples.saturating_add((sample.own != stretch.latest.own).into());
            stretch.latest = sample;
        } else if let Some(fault) = sample.fault() {
            let stretch = Stretch { fault, first: sample, latest: sample, samples: 1, tally: Tally::default() };
            self.stretch = Some(Box::new(stretch));
        }
    }

    /// The fault that still lasts.
    pub fn finding(&self) -> Option<(Fault, &Tally)> {
        let stretch = self.stretch.as_ref().filter(|stretch| stretch.is_proven())?;
        Some((Fault::Clock(stretch.fault), &stretch.tally))
    }
}
