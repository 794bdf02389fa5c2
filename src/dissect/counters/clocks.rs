//! Relates the exporter's uptime, its wall clock and the capture's clock. Only the uptime is trusted for durations.

use crate::dissect::model::Clocks;

/// Two clocks of one exporter that differ by no more than this over an interval have run together.
const DRIFT_MS: i64 = 5000;
/// Records that are sent at once reach the capture within this.
const QUEUEING_MS: i64 = 60_000;
/// A lag that recurs this exactly is no chance.
const SAME_LAG_MS: i64 = 1500;
/// The settings of one exporter's wall clock that are remembered.
const SETTINGS: usize = 256;

/// What lies between two readings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Elapsed {
    /// Negative if the reading that arrived later was taken earlier.
    Milliseconds(i64),
    /// The exporter has restarted, so its counters began anew.
    Restart,
}

impl Clocks {
    /// The exporter's wall clock, or else the capture's.
    pub fn nominal_ms(self) -> i64 {
        self.wall_ms.map_or(self.seen_ms, Into::into)
    }

    pub fn uptime_ms(self) -> Option<i64> {
        self.uptime.map(|uptime| i64::from(uptime) * 10)
    }

    /// `earlier` is the reading of the same flow that arrived before this one.
    pub fn since(self, earlier: Self) -> Elapsed {
        let by_wall = self.nominal_ms().saturating_sub(earlier.nominal_ms());
        let by_capture = self.seen_ms.saturating_sub(earlier.seen_ms);
        let Some((uptime, earlier_uptime)) = self.uptime.zip(earlier.uptime) else {
            return Elapsed::Milliseconds(by_wall);
        };
        // An exporter that leaves its uptime at a constant has only the other clocks.
        if uptime == earlier_uptime && by_wall.unsigned_abs() > DRIFT_MS as u64 {
            return Elapsed::Milliseconds(by_wall);
        }
        let by_uptime = i64::from(uptime.wrapping_sub(earlier_uptime) as i32) * 10;
        let is_confirmed = by_uptime.abs_diff(by_wall) <= DRIFT_MS as u64
            || by_uptime > 0 && by_uptime.abs_diff(by_capture) <= QUEUEING_MS as u64;
        // A restart must fit between the two readings. The wall clock alone shows that only if the uptime fell too.
        let room = if uptime < earlier_uptime { by_capture.max(by_wall) } else { by_capture };
        if !is_confirmed && i64::from(uptime) * 10 <= room.saturating_add(DRIFT_MS) {
            Elapsed::Restart
        } else {
            Elapsed::Milliseconds(by_uptime)
        }
    }
}

/// A stretch in which the exporter's wall clock was not set, and its uptime neither restarted nor wrapped.
#[derive(Clone, Copy, Debug)]
struct Setting {
    /// The wall clock less the uptime.
    boot_ms: i64,
    /// The least time by which a record's wall clock was behind the capture's, and when that was first seen.
    least_lag_ms: i64,
    first_seen_ms: i64,
    /// The same lag came again much later, so it is an error of the clock and not a wait in a queue.
    is_steady: bool,
}

/// Learns from all readings of one exporter when, by the capture's clock, each was taken.
#[derive(Debug, Default)]
pub(crate) struct CaptureClock(Vec<Setting>);

fn boot_ms(clocks: Clocks) -> i64 {
    clocks.uptime_ms().map_or(0, |uptime| clocks.nominal_ms().saturating_sub(uptime))
}

impl CaptureClock {
    fn index(&self, clocks: Clocks) -> Option<usize> {
        self.0.iter().rposition(|setting| setting.boot_ms.abs_diff(boot_ms(clocks)) <= DRIFT_MS as u64)
    }

    pub fn learn(&mut self, clocks: Clocks) {
        let lag_ms = clocks.seen_ms.saturating_sub(clocks.nominal_ms());
        let fresh =
            Setting { boot_ms: boot_ms(clocks), least_lag_ms: lag_ms, first_seen_ms: clocks.seen_ms, is_steady: false };
        match self.index(clocks).and_then(|index| self.0.get_mut(index)) {
            Some(setting) if lag_ms.abs_diff(setting.least_lag_ms) <= SAME_LAG_MS as u64 => {
                setting.least_lag_ms = setting.least_lag_ms.min(lag_ms);
                setting.is_steady |= clocks.seen_ms.saturating_sub(setting.first_seen_ms) > QUEUEING_MS;
            }
            Some(setting) if lag_ms < setting.least_lag_ms => *setting = fresh,
            Some(_) => {}
            None => self.0.extend((self.0.len() < SETTINGS).then_some(fresh)),
        }
    }

    /// When a reading was taken. In doubt the answer is too early, which makes no old flow look new.
    pub fn taken_ms(&self, clocks: Clocks) -> i64 {
        let correction =
            |setting: &Setting| if setting.is_steady { setting.least_lag_ms } else { setting.least_lag_ms.min(0) };
        let correction_ms = self.index(clocks).and_then(|index| self.0.get(index)).map_or(0, correction);
        clocks.nominal_ms().saturating_add(correction_ms).min(clocks.seen_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: i64 = 86_400;

    fn at(uptime: i64, wall: i64, seen: i64) -> Clocks {
        Clocks {
            uptime: Some((uptime * 100) as u32),
            wall_ms: ((1000 * DAY + wall) * 1000).try_into().ok(),
            seen_ms: (1000 * DAY + seen) * 1000,
        }
    }

    #[test]
    fn only_a_restart_breaks_the_order_of_the_uptime() {
        let quarter = Elapsed::Milliseconds(900_000);
        assert_eq!(at(DAY + 900, 20 * DAY, 900).since(at(DAY, 0, 0)), quarter);
        assert_eq!(at(DAY + 900, -2700, 900).since(at(DAY, 0, 0)), quarter);
        assert_eq!(at(42_949_600 + 900, 900, 900).since(at(42_949_600, 0, 0)), quarter);
        assert_eq!(at(400, 0, 2000).since(at(1300, 900, 900)), Elapsed::Milliseconds(-900_000));
        assert_eq!(at(600, 900, 900).since(at(DAY, 0, 0)), Elapsed::Restart);
    }

    #[test]
    fn a_lag_counts_as_an_error_of_the_clock_once_it_recurs() {
        let mut clock = CaptureClock::default();
        let slow = at(DAY, -3600, 0);
        clock.learn(slow);
        assert_eq!(clock.taken_ms(slow), slow.nominal_ms());
        clock.learn(at(DAY + 900, -2700, 900));
        assert_eq!(clock.taken_ms(slow), slow.seen_ms);
    }
}
