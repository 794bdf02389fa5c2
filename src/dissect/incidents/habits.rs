//! What is usual for a peer: how often it reports, what its clock says, and how long it takes to acknowledge.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::symptom::{Period, SECOND_NS, Sign, Symptom};
use crate::util::histogram::Histogram;

const MINUTE_NS: i64 = 60 * SECOND_NS;
/// Records that follow one another more closely than this are one report.
const PAUSE_NS: i64 = 2 * SECOND_NS;

/// The intervals between the latest reports of an exporter.
#[derive(Debug, Default)]
pub(super) struct Rhythm {
    /// The latest report.
    latest: Option<Period>,
    intervals_ns: VecDeque<i64>,
    /// The link has broken since the latest report, so the next interval shows the pace of redialling.
    pub is_interrupted: bool,
}

impl Rhythm {
    const KEPT: usize = 8;
    const LEAST: usize = 3;

    pub fn latest_ns(&self) -> Option<i64> {
        self.latest.map(|latest| latest.end_ns)
    }

    /// Whether a record at this time would begin a report.
    pub fn is_paused(&self, time_ns: i64) -> bool {
        self.latest.is_none_or(|latest| time_ns.saturating_sub(latest.end_ns) >= PAUSE_NS)
    }

    pub fn beat(&mut self, time_ns: i64) {
        if !self.is_paused(time_ns) {
            self.latest = self.latest.map(|latest| latest.join(Period::instant(time_ns)));
            return;
        }
        let is_interrupted = std::mem::take(&mut self.is_interrupted);
        if let Some(before) = self.latest.replace(Period::instant(time_ns)).filter(|_| !is_interrupted) {
            self.intervals_ns.truncate(Self::KEPT - 1);
            self.intervals_ns.push_front(time_ns.saturating_sub(before.begin_ns));
        }
    }

    pub fn longest_ns(&self) -> i64 {
        self.intervals_ns.iter().copied().max().unwrap_or(0)
    }

    /// The interval, if the exporter keeps one. An exporter that reports events as they happen does not.
    pub fn usual_ns(&self) -> Option<i64> {
        if self.latest?.length_ns() > 10 * MINUTE_NS as u64 {
            return Some(PAUSE_NS);
        }
        let mut sorted: Vec<_> = self.intervals_ns.iter().copied().collect();
        sorted.sort_unstable();
        let median = *sorted.get(sorted.len() / 2)?;
        let regular = sorted.iter().filter(|interval| interval.abs_diff(median) <= median as u64 / 4).count();
        let is_habit = regular >= Self::LEAST
            && 5 * regular >= 3 * sorted.len()
            && median.saturating_mul(sorted.len() as i64) >= MINUTE_NS / 2;
        is_habit.then_some(median)
    }
}

/// A stretch in which the times in an exporter's records kept one distance from the capture's clock.
#[derive(Clone, Copy, Debug)]
struct Offset {
    offset_ns: i64,
    period: Period,
}

/// Watches the times in an exporter's records against the capture's clock.
#[derive(Debug, Default)]
pub(super) struct ClockWatch {
    current: Option<Offset>,
    /// By how much the clock jumped when the current stretch began, if it did.
    jump_ns: Option<i64>,
}

impl ClockWatch {
    /// Reports differ by up to this in how long after their period they are sent.
    const TOLERANCE_NS: i64 = 5 * MINUTE_NS;

    /// Looking at a record's time takes a while, so it is done only now and then.
    pub fn is_due(&self, seen_ns: i64) -> bool {
        self.current.is_none_or(|current| seen_ns.saturating_sub(current.period.end_ns) >= MINUTE_NS / 3)
    }

    /// Returns the jump that this ends, if there was one.
    pub fn add(&mut self, own_ns: i64, seen_ns: i64) -> Option<(i64, Period)> {
        let offset_ns = own_ns.saturating_sub(seen_ns);
        let Some(before) = &mut self.current else {
            self.current = Some(Offset { offset_ns, period: Period::instant(seen_ns) });
            return None;
        };
        let change_ns = offset_ns.saturating_sub(before.offset_ns);
        if change_ns.unsigned_abs() <= Self::TOLERANCE_NS as u64 {
            before.offset_ns = offset_ns;
            before.period.end_ns = seen_ns;
            return None;
        }
        // A backlog is behind the capture too, but its times never run backwards, and never reach the future.
        let runs_backwards =
            own_ns < before.period.end_ns.saturating_add(before.offset_ns).saturating_sub(Self::TOLERANCE_NS);
        let is_jump =
            before.period.length_ns() > 0 && (runs_backwards || change_ns > 0 && offset_ns > Self::TOLERANCE_NS);
        let ended = self.jump();
        self.current = Some(Offset { offset_ns, period: Period::instant(seen_ns) });
        self.jump_ns = is_jump.then_some(change_ns);
        ended
    }

    /// The jump that is in force, once it has lasted.
    pub fn jump(&self) -> Option<(i64, Period)> {
        self.jump_ns
            .zip(self.current.map(|current| current.period))
            .filter(|(_, period)| period.length_ns() >= MINUTE_NS as u64)
    }
}

/// How long a collector takes to acknowledge. Some do so at once and some on a timer, so the measure is the longest wait
/// in a usual minute.
#[derive(Debug, Default)]
pub(super) struct AckHabit {
    minute: i64,
    longest_ns: Option<u64>,
    longest_per_minute: Histogram,
    /// The bound for [`Self::add`], as of the last full minute.
    bound_ns: u64,
}

impl AckHabit {
    /// No wait below this troubles anyone.
    const MARGIN_NS: u64 = 200_000_000;

    /// Returns whether the wait may turn out to be unusual. `sent_ns` is when it began.
    pub fn add(&mut self, sent_ns: i64, wait_ns: u64) -> bool {
        if sent_ns / MINUTE_NS > self.minute {
            self.minute = sent_ns / MINUTE_NS;
            if let Some(longest_ns) = self.longest_ns.take() {
                self.longest_per_minute.add(longest_ns);
            }
            self.bound_ns = if self.longest_per_minute.count() >= 5 { self.usual_ns() } else { 0 };
        }
        self.longest_ns = self.longest_ns.max(Some(wait_ns));
        wait_ns > self.bound_ns.saturating_add(Self::MARGIN_NS)
    }

    pub fn usual_ns(&self) -> u64 {
        self.longest_per_minute.percentiles().map(|percentiles| percentiles.median_ns).or(self.longest_ns).unwrap_or(0)
    }

    /// The wait above which an ACK is late for this collector.
    pub fn late_ns(&self) -> u64 {
        self.usual_ns().saturating_mul(2).saturating_add(Self::MARGIN_NS)
    }
}

/// A collector that acknowledges on a timer makes exporters wait for the same time again and again. A stall does not.
pub(super) fn drop_timer_waits(symptoms: &mut Vec<Symptom>) {
    const LEAST_WAITS: usize = 3;
    let tenths = |symptom: &Symptom| match symptom.sign {
        Sign::Waited { longest_ns } if symptom.protocol.ack_model.is_pipelined() => {
            Some((symptom.link.1, longest_ns.saturating_add(50_000_000) / 100_000_000))
        }
        _ => None,
    };
    let mut by_length = HashMap::<_, usize>::default();
    let mut by_collector = HashMap::<_, usize>::default();
    for (collector, length) in symptoms.iter().filter_map(tenths) {
        *by_length.entry((collector, length)).or_default() += 1;
        *by_collector.entry(collector).or_default() += 1;
    }
    // Timers are set to between 5 s and a minute.
    by_length.retain(|(collector, length), waits| {
        (50..=600).contains(length) && *waits >= LEAST_WAITS && Some(2 * *waits) >= by_collector.get(collector).copied()
    });
    symptoms.retain(|symptom| tenths(symptom).is_none_or(|key| !by_length.contains_key(&key)));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_kept_interval_is_a_rhythm() {
        let usual = |seconds: &[i64]| {
            let mut rhythm = Rhythm::default();
            for second in seconds {
                rhythm.beat(second * SECOND_NS);
            }
            rhythm.usual_ns().map(|usual| usual / SECOND_NS)
        };
        assert_eq!(usual(&[0, 1, 900, 901, 1800, 2700]), Some(900));
        assert_eq!(usual(&[0, 40, 45, 300, 310, 900, 1000]), None);
    }

    #[test]
    fn a_backlog_is_no_jump_of_the_clock() {
        let jump = |minutes: &[(i64, i64)]| {
            let mut watch = ClockWatch::default();
            for (own, seen) in minutes {
                watch.add(own * MINUTE_NS, seen * MINUTE_NS);
            }
            watch.jump().map(|(by_ns, _)| by_ns / MINUTE_NS)
        };
        assert_eq!(jump(&[(0, 0), (5, 5), (70, 10), (75, 15)]), Some(60));
        assert_eq!(jump(&[(0, 0), (5, 5), (10, 70), (15, 72), (75, 75), (80, 80)]), None);
    }
}
