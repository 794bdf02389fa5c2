//! Percentiles of any number of durations, in little memory, since each connection has its own.

use std::collections::BTreeMap;

/// Up to here every sample is kept. Beyond it, percentiles are within one percent.
const EXACT: usize = 512;
/// A doubling of the duration has 2^6 buckets, so each one's middle is within 0.8% of all that it holds.
const PRECISION: u32 = 6;

#[derive(Clone, Debug)]
enum Samples {
    /// The step from each to the next, in as few bytes as it needs.
    Exact { last: u64, steps: Vec<u8> },
    /// From the lowest bucket that is in use to the highest. A count that overflows has its carry apart.
    Buckets { first: usize, counts: Vec<u8>, carries: BTreeMap<usize, u64> },
}

#[derive(Clone, Debug)]
struct Several {
    samples: Samples,
    count: u64,
    min: u64,
    max: u64,
}

/// Most message types come once, and then take no memory of their own.
#[derive(Clone, Debug, Default)]
enum Durations {
    #[default]
    None,
    One(u64),
    Several(Box<Several>),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Latency(Durations);

fn bucket(nanoseconds: u64) -> usize {
    let shift = (nanoseconds | 1).ilog2().saturating_sub(PRECISION);
    ((u64::from(shift) << PRECISION) + (nanoseconds >> shift)) as usize
}

fn middle(bucket: usize) -> u64 {
    let shift = (bucket as u64 >> PRECISION).saturating_sub(1);
    ((bucket as u64 - (shift << PRECISION)) << shift) + (1 << shift >> 1)
}

/// Seven bits a byte. The lowest bit tells microseconds, which most captures have, and the next a step down.
fn push_step(steps: &mut Vec<u8>, from: u64, to: u64) {
    let (size, is_coarse) = (from.abs_diff(to), from.abs_diff(to).is_multiple_of(1000));
    let mut bits = u128::from(if is_coarse { size / 1000 } else { size }) << 2
        | u128::from(to < from) << 1
        | u128::from(is_coarse);
    // Doubling would leave too much unused.
    if steps.capacity() - steps.len() < 10 {
        steps.reserve_exact(steps.len() / 8 + 24);
    }
    while bits >= 0x80 {
        steps.push(bits as u8 | 0x80);
        bits >>= 7;
    }
    steps.push(bits as u8);
}

fn after_step(from: u64, step: &[u8]) -> u64 {
    let bits = step.iter().rfold(0, |bits, byte| bits << 7 | u128::from(byte & 0x7f));
    let size = (bits >> 2) as u64 * if bits & 1 == 1 { 1000 } else { 1 };
    if bits & 2 == 0 { from + size } else { from - size }
}

impl Samples {
    fn add(&mut self, nanoseconds: u64) {
        match self {
            Self::Exact { last, steps } => push_step(steps, std::mem::replace(last, nanoseconds), nanoseconds),
            Self::Buckets { first, counts, carries } => {
                let bucket = bucket(nanoseconds);
                if !(*first..*first + counts.len()).contains(&bucket) {
                    let (before, behind) =
                        (first.saturating_sub(bucket), (bucket + 1).saturating_sub(*first + counts.len()));
                    (*first, *counts) = (*first - before, [&vec![0; before][..], counts, &vec![0; behind]].concat());
                }
                if let Some(count) = counts.get_mut(bucket - *first) {
                    *count = count.checked_add(1).unwrap_or_else(|| {
                        *carries.entry(bucket).or_default() += 256;
                        0
                    });
                }
            }
        }
    }

    /// Each duration with how often it came, in ascending order.
    fn sorted(&self) -> Vec<(u64, u64)> {
        let mut all: Vec<_> = match self {
            Self::Exact { steps, .. } => {
                let follow = |sample: &mut u64, step| {
                    *sample = after_step(*sample, step);
                    Some((*sample, 1))
                };
                steps.split_inclusive(|byte| *byte < 0x80).scan(0, follow).collect()
            }
            Self::Buckets { first, counts, carries } => {
                let total = |bucket, count: &u8| u64::from(*count) + carries.get(&bucket).unwrap_or(&0);
                (*first..).zip(counts).map(|(bucket, count)| (middle(bucket), total(bucket, count))).collect()
            }
        };
        all.sort_unstable();
        all
    }
}

impl Several {
    fn add(&mut self, nanoseconds: u64) {
        if self.count == EXACT as u64 {
            let buckets = Samples::Buckets { first: bucket(self.min), counts: Vec::new(), carries: BTreeMap::new() };
            let exact = std::mem::replace(&mut self.samples, buckets);
            exact.sorted().into_iter().rev().for_each(|(sample, _)| self.samples.add(sample));
        }
        self.samples.add(nanoseconds);
        (self.count, self.min, self.max) = (self.count + 1, self.min.min(nanoseconds), self.max.max(nanoseconds));
    }

    fn figures(&self) -> Option<[u64; 5]> {
        let sorted = self.samples.sorted();
        let percentile = |percent: u64| {
            let (rank, mut seen) = ((self.count * percent).div_ceil(100), 0);
            let (sample, _) = sorted.iter().find(|(_, count)| {
                seen += count;
                seen >= rank
            })?;
            Some((*sample).clamp(self.min, self.max))
        };
        Some([self.min, percentile(50)?, percentile(90)?, percentile(99)?, self.max])
    }
}

impl Latency {
    pub fn add(&mut self, nanoseconds: u64) {
        match &mut self.0 {
            Durations::None => self.0 = Durations::One(nanoseconds),
            Durations::One(first) => {
                let samples = Samples::Exact { last: 0, steps: Vec::new() };
                let mut several = Several { samples, count: 0, min: u64::MAX, max: 0 };
                several.add(*first);
                several.add(nanoseconds);
                self.0 = Durations::Several(Box::new(several));
            }
            Durations::Several(several) => several.add(nanoseconds),
        }
    }

    pub fn count(&self) -> u64 {
        match &self.0 {
            Durations::None => 0,
            Durations::One(_) => 1,
            Durations::Several(several) => several.count,
        }
    }

    pub fn p99(&self) -> Option<u64> {
        self.figures().map(|[.., p99, _]| p99)
    }

    /// The minimum, the median, the 90th and 99th percentiles by nearest rank, and the maximum.
    pub fn figures(&self) -> Option<[u64; 5]> {
        match &self.0 {
            Durations::None => None,
            Durations::One(only) => Some([*only; 5]),
            Durations::Several(several) => several.figures(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn figures(samples: impl Iterator<Item = u64>) -> [u64; 5] {
        let mut latency = Latency::default();
        samples.for_each(|sample| latency.add(sample));
        latency.figures().unwrap()
    }

    #[test]
    fn few_samples_give_exact_figures() {
        assert_eq!(figures((1..=100).rev()), [1, 50, 90, 99, 100]);
        assert_eq!(figures(7..8), [7; 5]);
        let uneven = [5_000_001_000, u64::MAX, 0, 2000, 3_000_000_007];
        assert_eq!(figures(uneven.into_iter()), [0, 3_000_000_007, u64::MAX, u64::MAX, u64::MAX]);
        assert_eq!(Latency::default().figures(), None);
    }

    #[test]
    fn many_samples_give_figures_within_one_percent() {
        let found = figures((1..=1_000_000).map(|n| n * 10).skip(99));
        for (found, exact) in found.into_iter().zip([1000, 5_000_000, 9_000_000, 9_900_000, 10_000_000]) {
            assert!(found.abs_diff(exact) * 100 <= exact, "{found} for {exact}");
        }
    }
}
