//! Percentiles of any number of durations, in bounded memory.

use hdrhistogram::Histogram;

/// Up to here every sample is kept. Beyond it, percentiles are within one percent.
const EXACT: usize = 512;

#[derive(Clone, Debug, Default)]
pub(crate) struct Latency {
    samples: Vec<u64>,
    histogram: Option<Box<Histogram<u32>>>,
    count: u64,
    min: u64,
    max: u64,
}

impl Latency {
    #[inline]
    pub fn add(&mut self, nanoseconds: u64) {
        self.min = if self.count == 0 { nanoseconds } else { self.min.min(nanoseconds) };
        (self.count, self.max) = (self.count + 1, self.max.max(nanoseconds));
        if let Some(histogram) = &mut self.histogram {
            _ = histogram.record(nanoseconds);
            return;
        }
        self.samples.push(nanoseconds);
        if let Some(mut histogram) = (self.samples.len() > EXACT).then(|| Histogram::new(2).ok()).flatten() {
            for sample in std::mem::take(&mut self.samples) {
                _ = histogram.record(sample);
            }
            self.histogram = Some(Box::new(histogram));
        }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn p99(&self) -> Option<u64> {
        self.figures().map(|[.., p99, _]| p99)
    }

    /// The minimum, the median, the 90th and 99th percentiles by nearest rank, and the maximum.
    pub fn figures(&self) -> Option<[u64; 5]> {
        let mut sorted = self.samples.clone();
        sorted.sort_unstable();
        let percentile = |percent: u8| match &self.histogram {
            Some(histogram) => Some(histogram.value_at_percentile(percent.into()).clamp(self.min, self.max)),
            None => sorted.get((sorted.len() * usize::from(percent)).div_ceil(100).checked_sub(1)?).copied(),
        };
        Some([self.min, percentile(50)?, percentile(90)?, percentile(99)?, self.max])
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
        assert_eq!(Latency::default().figures(), None);
    }

    #[test]
    fn many_samples_give_figures_within_one_percent() {
        let found = figures((1..=10_000).map(|n| n * 1000));
        for (found, exact) in found.into_iter().zip([1000, 5_000_000, 9_000_000, 9_900_000, 10_000_000]) {
            assert!(found.abs_diff(exact) * 100 <= exact, "{found} for {exact}");
        }
    }
}
