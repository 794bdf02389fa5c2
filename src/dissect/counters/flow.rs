//! From one reading of a flow to the next.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::dissect::model::{Counter, Reading};

/// No counter of one flow grows faster than this in a second. In octets it is 100 Gbit/s.
const GREATEST_RATE: u64 = 12_500_000_000;
/// The same for a counter that stood at 0 in a flow that was not new, as a faulty reading would. It is 1 Gbit/s.
const GREATEST_RATE_FROM_ZERO: u64 = 125_000_000;
/// Clocks are coarse, so a shorter interval counts as this long.
const LEAST_SECONDS: u64 = 60;
const JUMBO_FRAME_OCTETS: u64 = 10_000;

/// How the growth of a reading is known. Of a reading with several counters, the last of these that applies is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Basis {
    /// The flow is older than the capture, so its first reading adds nothing.
    FirstReading,
    /// The difference from the reading before, or from 0 for a new flow.
    Growth,
    /// A counter passed its greatest value and went on from 0.
    Wrap,
    /// A counter began anew. What it had counted between the reading before and that moment is not known.
    Reset,
    /// A counter fell or leapt, and nothing explains it. That counter adds nothing here.
    Doubtful,
}

impl Basis {
    /// `first-reading`, `growth`, `wrap`, `reset` or `doubtful`.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::FirstReading => "first-reading",
            Self::Growth => "growth",
            Self::Wrap => "wrap",
            Self::Reset => "reset",
            Self::Doubtful => "doubtful",
        }
    }
}

/// The counters for which an exporter has shown more than 32 bits.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Widths(u32);

impl Widths {
    pub fn learn(&mut self, reading: &Reading) {
        // All ones is what a failed read gives.
        for (counter, _) in reading.values.iter().filter(|(_, value)| (1 << 32..u64::MAX).contains(value)) {
            self.0 |= counter.bit();
        }
    }

    fn is_wide(self, counter: Counter) -> bool {
        self.0 & counter.bit() != 0
    }
}

/// A value that did not follow from the trusted one. The next readings show which of the two was right.
#[derive(Clone, Copy, Debug)]
struct Suspect {
    counter: Counter,
    value: u64,
    /// How long before that value the trusted one was read.
    trusted_ms_before: i64,
}

/// What the readings so far say about a flow.
#[derive(Clone, Debug, Default)]
pub(crate) struct Flow {
    /// A bit for each counter that has been read.
    known: u32,
    /// The latest value of each of those counters that followed from the one before, in the order of the bits.
    trusted: SmallVec<[u64; 4]>,
    #[expect(clippy::box_collection, reason = "millions of flows have no suspect, and pay one word for that")]
    suspects: Option<Box<Vec<Suspect>>>,
    /// A counter at 0 was found so, and was not seen to begin there.
    has_only_baseline: bool,
}

/// What the rest of a reading says about one counter's change.
#[derive(Clone, Copy)]
struct Evidence {
    elapsed_ms: i64,
    greatest_rate: u64,
    is_wide: bool,
    /// How many packets have passed meanwhile, if the flow counts them: `Some(None)` if that count is in doubt.
    #[expect(clippy::option_option, reason = "the comment says what the three cases are")]
    packets: Option<Option<u64>>,
}

/// The growth from `before` to `now`, or `None` if no working counter can have gone that way.
fn step(counter: Counter, before: u64, now: u64, evidence: Evidence) -> Option<(u64, Basis)> {
    let seconds = (evidence.elapsed_ms.max(0) as u64 / 1000).max(LEAST_SECONDS);
    let is_possible =
        |growth: u64| growth <= seconds.saturating_mul(evidence.greatest_rate) && now != u64::MAX && before != u64::MAX;
    if now >= before {
        return Some((now - before, Basis::Growth)).filter(|(growth, _)| is_possible(*growth));
    }
    let mask = if evidence.is_wide || before > u32::MAX.into() { u64::MAX } else { u32::MAX.into() };
    let growth = now.wrapping_sub(before) & mask;
    let is_wrap = match evidence.packets {
        Some(None) => false,
        Some(Some(packets)) if counter == Counter::OCTETS => growth <= packets.saturating_mul(JUMBO_FRAME_OCTETS),
        // Without a witness, only a counter in its upper half may have wrapped, and hardly to exactly 0.
        _ => growth <= mask / 2 && now != 0,
    };
    (is_wrap && is_possible(growth)).then_some((growth, Basis::Wrap))
}

impl Flow {
    /// A flow whose counters are known to have begun at 0, before this reading.
    pub fn from_zero(reading: &Reading) -> Self {
        let known = reading.values.iter().fold(0, |known, (counter, _)| known | counter.bit());
        Self { known, trusted: SmallVec::from_elem(0, known.count_ones() as usize), ..Self::default() }
    }

    fn place(&self, counter: Counter) -> usize {
        (self.known & counter.bit().wrapping_sub(1)).count_ones() as usize
    }

    fn trusted(&self, counter: Counter) -> Option<u64> {
        self.trusted.get(self.place(counter)).copied().filter(|_| self.known & counter.bit() != 0)
    }

    fn trust(&mut self, counter: Counter, value: u64) {
        let place = self.place(counter);
        match self.trusted.get_mut(place).filter(|_| self.known & counter.bit() != 0) {
            Some(trusted) => *trusted = value,
            None => self.trusted.insert(place, value),
        }
        self.known |= counter.bit();
    }

    fn take_suspect(&mut self, counter: Counter) -> Option<Suspect> {
        let suspects = self.suspects.as_mut()?;
        let suspect = suspects.swap_remove(suspects.iter().position(|suspect| suspect.counter == counter)?);
        self.suspects.take_if(|suspects| suspects.is_empty());
        Some(suspect)
    }

    fn advance_counter(&mut self, counter: Counter, value: u64, evidence: Evidence) -> (u64, Basis) {
        let Some(trusted) = self.trusted(counter) else {
            self.trust(counter, value);
            return (0, Basis::FirstReading);
        };
        let suspect = self.take_suspect(counter);
        let trusted_ms_before =
            evidence.elapsed_ms.saturating_add(suspect.map_or(0, |suspect| suspect.trusted_ms_before));
        let greatest_rate =
            if trusted == 0 && self.has_only_baseline { GREATEST_RATE_FROM_ZERO } else { evidence.greatest_rate };
        let from_trusted =
            step(counter, trusted, value, Evidence { elapsed_ms: trusted_ms_before, greatest_rate, ..evidence });
        let from_suspect =
            suspect.and_then(|suspect| step(counter, suspect.value, value, evidence)).map(|(growth, _)| growth);
        let outcome = match (from_trusted, from_suspect) {
            // The counter goes on from the suspect value. If it may as well be back at the trusted one, less is booked.
            (None, Some(growth @ 1..)) => Some((growth, Basis::Reset)),
            (Some((back, _)), Some(growth)) if growth < back => Some((growth, Basis::Reset)),
            (outcome, _) => outcome,
        };
        if let Some(outcome) = outcome {
            self.trust(counter, value);
            return outcome;
        }
        self.suspects.get_or_insert_default().push(Suspect { counter, value, trusted_ms_before });
        // A counter that stands still at its suspect value has told nothing new.
        (0, if from_suspect.is_some() { Basis::Growth } else { Basis::Doubtful })
    }

    /// Takes the next reading, which came `elapsed_ms` after the last. Returns the growth of each of its values.
    pub fn advance(&mut self, reading: &Reading, elapsed_ms: i64, widths: Widths) -> (SmallVec<[u64; 4]>, Basis) {
        let evidence = |counter, packets| Evidence {
            elapsed_ms,
            greatest_rate: GREATEST_RATE,
            is_wide: widths.is_wide(counter),
            packets,
        };
        let is_first = self.known == 0;
        // The packets are judged first, since they are the witness for the other counters.
        let packets =
            reading.values.iter().find(|(counter, _)| *counter == Counter::PACKETS).map(|(counter, value)| {
                let is_counted = *value > 0 || self.trusted(*counter) > Some(0);
                (self.advance_counter(*counter, *value, evidence(*counter, None)), is_counted)
            });
        let witness = packets
            .filter(|(_, is_counted)| *is_counted)
            .map(|((growth, basis), _)| (basis <= Basis::Wrap).then_some(growth));
        let mut growths = SmallVec::new();
        let mut worst = Basis::FirstReading;
        for &(counter, value) in &reading.values {
            let (growth, basis) = match packets {
                Some((outcome, _)) if counter == Counter::PACKETS => outcome,
                _ => self.advance_counter(counter, value, evidence(counter, witness)),
            };
            growths.push(growth);
            worst = worst.max(basis);
        }
        self.has_only_baseline = is_first;
        (growths, worst)
    }
}

#[cfg(test)]
mod tests {
    use super::Basis::{Doubtful, FirstReading, Growth, Reset, Wrap};
    use super::*;
    use crate::dissect::model::Clocks;

    const GB: u64 = 1_000_000_000;

    /// The growth of the octets and the basis, for readings of octets and packets every 15 minutes.
    fn follow<const N: usize>(readings: [(u64, u64); N]) -> [(u64, Basis); N] {
        let mut flow = Flow::default();
        let mut widths = Widths::default();
        readings.map(|(octets, packets)| {
            let values = [(Counter::OCTETS, octets), (Counter::PACKETS, packets)].into_iter().collect();
            let reading = Reading {
                flow: 1,
                clocks: Clocks { uptime: None, wall_ms: None, seen_ms: 0 },
                age_ms: None,
                is_last: false,
                values,
            };
            widths.learn(&reading);
            let (growths, basis) = flow.advance(&reading, 900_000, widths);
            (growths[0], basis)
        })
    }

    #[test]
    fn a_fall_is_a_wrap_only_if_the_packets_bear_it_out() {
        assert_eq!(follow([(2 * GB, 2_000_000), (5 * GB - (1 << 32), 5_000_000)])[1], (3 * GB, Wrap));
        assert_eq!(follow([(3 * GB, 3_000_000), (7, 1)])[1], (0, Doubtful));
        assert_eq!(follow([(3 * GB, 3_000_000), (7, 3_000_001)])[1], (0, Doubtful));
        assert_eq!(follow([(50 * GB, 1), (7, 9_000_000)])[1], (0, Doubtful));
    }

    #[test]
    fn no_dip_books_the_life_of_a_counter_again() {
        let dips = follow([(900 * GB, 900), (0, 0), (0, 0), (901 * GB, 901)]);
        assert_eq!(dips, [(0, FirstReading), (0, Doubtful), (0, Growth), (GB, Growth)]);
        assert_eq!(follow([(GB, 1), (u64::MAX, 2), (3 * GB, 3)])[1..], [(0, Doubtful), (2 * GB, Growth)]);
        assert_eq!(follow([(0, 0), (900 * GB, 900), (901 * GB, 901)])[1..], [(0, Doubtful), (GB, Reset)]);
    }

    #[test]
    fn a_counter_that_was_reset_is_followed_from_there() {
        let reset = follow([(900 * GB, 900), (5, 1), (GB + 5, 2), (3 * GB + 5, 3)]);
        assert_eq!(reset[1..], [(0, Doubtful), (GB, Reset), (2 * GB, Growth)]);
    }
}
