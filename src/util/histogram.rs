//! Percentiles of any number of durations.

/// Up to here every sample is kept, and percentiles are exact.
const EXACT_SAMPLES: usize = 512;

/// Durations. Beyond [`EXACT_SAMPLES`], percentiles are within one percent or one microsecond.
#[derive(Clone, Debug, Default)]
pub(crate) struct Histogram {
    count: u64,
    min_ns: u64,
    max_ns: u64,
    /// The samples, for as long as they are few. Each connection has several histograms, and most stay small.
    exact_ns: Vec<u64>,
    microseconds: Option<Box<hdrhistogram::Histogram<u32>>>,
}

/// The figures of a [`Histogram`]. Percentiles are by nearest rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Percentiles {
    pub min_ns: u64,
    pub median_ns: u64,
    pub p90_ns: u64,
    pub p99_ns: u64,
    pub max_ns: u64,
}

impl Percentiles {
    pub fn ascending(self) -> [u64; 5] {
        [self.min_ns, self.median_ns, self.p90_ns, self.p99_ns, self.max_ns]
    }
}

impl Histogram {
    pub fn add(&mut self, nanoseconds: u64) {
        self.min_ns = if self.count == 0 { nanoseconds } else { self.min_ns.min(nanoseconds) };
        self.max_ns = self.max_ns.max(nanoseconds);
        self.count += 1;
        if self.exact_ns.len() == EXACT_SAMPLES
            && let Ok(mut buckets) = hdrhistogram::Histogram::new(2)
        {
            for sample in std::mem::take(&mut self.exact_ns) {
                _ = buckets.record(sample / 1000);
            }
            self.microseconds = Some(Box::new(buckets));
        }
        match &mut self.microseconds {
            // The buckets grow to fit any number of microseconds, so recording cannot fail.
            Some(buckets) => _ = buckets.record(nanoseconds / 1000),
            None => self.exact_ns.push(nanoseconds),
        }
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn p99(&self) -> Option<u64> {
        self.percentiles().map(|percentiles| percentiles.p99_ns)
    }

    /// `None` without a sample.
    pub fn percentiles(&self) -> Option<Percentiles> {
        let mut sorted = self.exact_ns.clone();
        sorted.sort_unstable();
        let percentile = |percent: u8| match &self.microseconds {
            Some(buckets) => {
                let middle = buckets.median_equivalent(buckets.value_at_percentile(percent.into()));
                Some(middle.saturating_mul(1000).clamp(self.min_ns, self.max_ns))
            }
            None => sorted.get((sorted.len() * usize::from(percent)).div_ceil(100).checked_sub(1)?).copied(),
        };
        Some(Percentiles {
            min_ns: self.min_ns,
            median_ns: percentile(50)?,
            p90_ns: percentile(90)?,
            p99_ns: percentile(99)?,
            max_ns: self.max_ns,
        })
    }

    /// How many samples there are for each number of binary digits of their microseconds.
    pub fn counts_by_doubling(&self) -> [u64; 32] {
        let exact = self.exact_ns.iter().map(|nanoseconds| (nanoseconds / 1000, 1));
        let buckets = self.microseconds.iter().flat_map(|buckets| buckets.iter_recorded());
        let bucketed = buckets.map(|bucket| (bucket.value_iterated_to(), u64::from(bucket.count_at_value())));
        let mut counts = [0; 32];
        for (microseconds, samples) in exact.chain(bucketed) {
            let digits = u64::BITS - microseconds.leading_zeros();
            if let Some(count) = counts.get_mut(digits.min(31) as usize) {
                *count += samples;
            }
        }
        counts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn figures(samples: impl Iterator<Item = u64>) -> [u64; 5] {
        let mut histogram = Histogram::default();
        samples.for_each(|sample| histogram.add(sample));
        assert_eq!(histogram.counts_by_doubling().iter().sum::<u64>(), histogram.count());
        histogram.percentiles().unwrap().ascending()
    }

    #[test]
    fn few_samples_give_exact_figures() {
        assert_eq!(figures((1..=100).rev()), [1, 50, 90, 99, 100]);
        assert_eq!(figures(7..8), [7; 5]);
        let uneven = [5_000_001_000, u64::MAX, 0, 2000, 3_000_000_007];
        assert_eq!(figures(uneven.into_iter()), [0, 3_000_000_007, u64::MAX, u64::MAX, u64::MAX]);
        assert_eq!(Histogram::default().percentiles(), None);
    }

    #[test]
    fn many_samples_give_figures_within_one_percent() {
        let found = figures((1..=1_000_000).map(|n| n * 10).skip(99));
        for (found, exact) in found.into_iter().zip([1000, 5_000_000, 9_000_000, 9_900_000, 10_000_000]) {
            assert!(found.abs_diff(exact) * 100 <= exact, "{found} for {exact}");
        }
    }
}
