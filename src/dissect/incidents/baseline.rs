//! One exporter's ACK latency as a few stretches, each of a steady level.

/// Added to each latency, so that a few milliseconds more or less make no new level.
const FLOOR_NS: f64 = 10e6;
/// By this factor a level differs from another.
const STEP: f64 = 3.0;
/// So many latencies in a row make a level. Fewer are outliers.
const RUN: u32 = 3;
const SEGMENTS: usize = 32;

/// A stretch of time in which the latency kept one level.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LatencySegment {
    pub begin_ns: i64,
    pub end_ns: i64,
    count: u32,
    sum: f64,
}

impl LatencySegment {
    fn add(&mut self, time_ns: i64, value: f64) {
        self.begin_ns = if self.count == 0 { time_ns } else { self.begin_ns };
        self.end_ns = time_ns;
        self.count = self.count.saturating_add(1);
        self.sum += value;
    }

    fn fits(&self, value: f64) -> bool {
        let scaled = value * f64::from(self.count);
        scaled <= self.sum * STEP && scaled * STEP >= self.sum
    }

    fn level(&self) -> f64 {
        self.sum / f64::from(self.count.max(1))
    }

    pub fn latency_ns(&self) -> u64 {
        (self.level() - FLOOR_NS) as u64
    }
}

/// The stretches of one exporter, from which its usual latency follows.
#[derive(Debug, Default)]
pub(super) struct LatencyBaseline {
    earlier: Vec<LatencySegment>,
    current: LatencySegment,
    /// The latest latencies, which do not fit the current stretch.
    departing: LatencySegment,
}

impl LatencyBaseline {
    pub fn add(&mut self, time_ns: i64, latency_ns: u64) {
        let value = latency_ns as f64 + FLOOR_NS;
        if self.current.fits(value) {
            self.current.add(time_ns, value);
            self.departing.count = 0;
        } else {
            self.depart(time_ns, value);
        }
    }

    fn depart(&mut self, time_ns: i64, value: f64) {
        if self.departing.count == 0 || !self.departing.fits(value) {
            self.departing = LatencySegment::default();
        }
        self.departing.add(time_ns, value);
        if self.departing.count >= RUN {
            let ended = std::mem::replace(&mut self.current, std::mem::take(&mut self.departing));
            self.earlier.reserve_exact((ended.count > 0).into());
            self.earlier.extend((ended.count > 0).then_some(ended));
        }
        if self.earlier.len() > SEGMENTS {
            let shortest = self.earlier.iter().enumerate().min_by_key(|(_, segment)| segment.count);
            self.earlier.remove(shortest.map_or(0, |(index, _)| index));
        }
    }

    /// The stretches that are slower than usual by the factor and by `margin_ns`, each with the usual latency.
    pub fn slow_segments(&self, margin_ns: u64) -> Vec<(LatencySegment, u64)> {
        let mut segments: Vec<_> = self.earlier.iter().copied().chain([self.current]).collect();
        segments.sort_by(|a, b| a.level().total_cmp(&b.level()));
        // The usual level is one that a good part of the latencies do not exceed.
        let mut below = segments.iter().map(|segment| u64::from(segment.count)).sum::<u64>() / 4;
        let is_usual =
            |segment: &&LatencySegment| below.checked_sub(segment.count.into()).map(|rest| below = rest).is_none();
        let Some(usual) = segments.iter().find(is_usual).copied() else { return Vec::new() };
        let is_slow = |segment: &LatencySegment| {
            segment.count > RUN
                && segment.level() > usual.level() * STEP
                && segment.latency_ns() > usual.latency_ns() + margin_ns
        };
        segments.into_iter().filter(is_slow).map(|segment| (segment, usual.latency_ns())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slow(latency_ms: impl Fn(i64) -> u64) -> Vec<(i64, i64)> {
        let mut baseline = LatencyBaseline::default();
        (0..500).for_each(|time| baseline.add(time, latency_ms(time) * 1_000_000));
        baseline.slow_segments(0).iter().map(|(segment, _)| (segment.begin_ns, segment.end_ns)).collect()
    }

    #[test]
    fn a_spell_is_found_wherever_it_lies_and_outliers_make_none() {
        for begin in [0, 200, 460] {
            assert_eq!(
                slow(|time| if (begin..begin + 40).contains(&time) { 250 } else { 1 + time as u64 % 14 }),
                [(begin, begin + 39)]
            );
        }
        assert_eq!(slow(|time| if time % 7 == 0 { 900 } else { 5 }), []);
        assert_eq!(slow(|_| 400), []);
    }
}
