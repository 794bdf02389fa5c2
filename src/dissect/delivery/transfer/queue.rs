//! The records that await an ACK. A fleet has hundreds of thousands, so consecutive ones keep only their distances.

use std::collections::VecDeque;

use crate::capture::Stamp;
use crate::dissect::coverage::Sent;
use crate::util::pair::Pair;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Waiting {
    pub position: u64,
    pub number: u64,
    pub sent: Sent,
    /// The collector may rightly withhold its ACK.
    pub is_excused: bool,
}

/// From a record to the one with the next position and the next number: in messages, frames, nanoseconds and bytes.
#[derive(Clone, Copy, Debug)]
struct Stride {
    /// Messages and frames in 21 bits each, and bytes in the other 22.
    counts: [u32; 2],
    time_ns: u32,
}

impl Stride {
    const BITS: u32 = 21;
    fn new([messages, frames, time_ns, bytes]: [u64; 4]) -> Option<Self> {
        let counts = messages | frames << Self::BITS | bytes << (2 * Self::BITS);
        ((messages | frames | bytes >> 1) >> Self::BITS | time_ns >> 32 == 0)
            .then_some(Self { counts: [counts as u32, (counts >> 32) as u32], time_ns: time_ns as u32 })
    }
    fn widen(self) -> [u64; 4] {
        let (counts, mask) = (u64::from(self.counts[0]) | u64::from(self.counts[1]) << 32, (1 << Self::BITS) - 1);
        [counts & mask, counts >> Self::BITS & mask, self.time_ns.into(), counts >> (2 * Self::BITS)]
    }
}

impl Waiting {
    /// The record so many further on, at the sum of their strides.
    fn advance(&mut self, records: u64, [messages, frames, time_ns, bytes]: [u64; 4]) {
        let Self { position, number, sent: Sent { id, at, end, .. }, .. } = self;
        (*position, *number, *id, *end) = (*position + records, *number + records, *id + messages, *end + bytes);
        *at = Stamp { frame: at.frame + frames, time_ns: at.time_ns.wrapping_add_unsigned(time_ns) };
    }

    /// `None` if no stride leads there.
    fn stride_to(&self, next: &Self) -> Option<Stride> {
        let (from, to) = (&self.sent, &next.sent);
        let stride = [
            to.id.checked_sub(from.id)?,
            to.at.frame.checked_sub(from.at.frame)?,
            to.at.time_ns.checked_sub(from.at.time_ns)? as u64,
            to.end.checked_sub(from.end)?,
        ];
        let follows =
            next.position.checked_sub(1) == Some(self.position) && next.number.checked_sub(1) == Some(self.number);
        let is_alike =
            (next.is_excused, to.code, to.from, to.reported) == (self.is_excused, from.code, from.from, from.reported);
        Stride::new(stride).filter(|_| follows && is_alike)
    }
}

#[derive(Debug, Default)]
pub(super) struct Queue {
    older: VecDeque<Waiting>,
    /// The first and the last of the consecutive records that follow those, and the way from one to the other.
    run: Option<Pair<Waiting>>,
    strides: VecDeque<Stride>,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.older.len() + usize::from(self.run.is_some()) + self.strides.len()
    }
    pub fn front(&self) -> Option<&Waiting> {
        self.older.front().or(self.run.as_ref().map(|Pair(first, _)| first))
    }
    pub fn back(&self) -> Option<&Waiting> {
        self.run.as_ref().map(|Pair(_, last)| last).or(self.older.back())
    }
    pub fn push_back(&mut self, record: Waiting) {
        if let Some(Pair(_, last)) = &mut self.run {
            if let Some(stride) = last.stride_to(&record) {
                *last = record;
                // Doubling would leave too much unused.
                if self.strides.len() == self.strides.capacity() {
                    self.strides.reserve_exact(self.strides.len() / 4 + 10);
                }
                return self.strides.push_back(stride);
            }
            self.unpacked();
        }
        self.run = Some(Pair(record, record));
    }
    pub fn pop_front(&mut self) -> Option<Waiting> {
        self.older.pop_front().or_else(|| self.pop_from_run())
    }
    fn pop_from_run(&mut self) -> Option<Waiting> {
        let Pair(first, _) = self.run.as_mut()?;
        let record = *first;
        match self.strides.pop_front() {
            Some(stride) => first.advance(1, stride.widen()),
            None => self.run = None,
        }
        Some(record)
    }

    /// How many records are alike and follow the first without a break, none sent before the one ahead of it.
    pub fn followers(&self) -> usize {
        if self.older.is_empty() { self.strides.len() } else { 0 }
    }

    /// Drops the first records, at most as many as there are [`Self::followers`].
    pub fn skip(&mut self, records: usize) {
        if let Some(Pair(first, _)) = &mut self.run {
            let add = |mut sums: [u64; 4], stride: Stride| {
                sums.iter_mut().zip(stride.widen()).for_each(|(sum, part)| *sum += part);
                sums
            };
            first.advance(records as u64, self.strides.drain(..records).fold([0; 4], add));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Waiting> {
        let mut strides = self.strides.iter();
        let run = std::iter::successors(self.run.map(|Pair(first, _)| first), move |record| {
            let mut next = *record;
            next.advance(1, strides.next()?.widen());
            Some(next)
        });
        self.older.iter().copied().chain(run)
    }

    /// All records, in the form in which they can be changed.
    pub fn unpacked(&mut self) -> &mut VecDeque<Waiting> {
        while let Some(record) = self.pop_from_run() {
            self.older.push_back(record);
        }
        &mut self.older
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::dissect::model::Peer;

    proptest! {
        #![proptest_config(crate::testing::seeded(200))]

        #[test]
        fn it_behaves_as_a_plain_queue(steps in prop::collection::vec((0..16u8, 0..40u32), 0..200)) {
            let (mut queue, mut model) = (Queue::default(), VecDeque::new());
            let sent = Sent { id: 0, at: Stamp::default(), end: 0, code: 0x20, from: Peer::Exporter, reported: false };
            let mut record = Waiting { position: 0, number: 0, sent, is_excused: false };
            for (action, bits) in steps {
                record.advance(1, [1, 2, 3, 4]);
                match action {
                    0 => record.position += 1,
                    1 => record.sent.at.time_ns -= 1 << bits,
                    2 => record.sent.at.frame += 1 << bits,
                    3 => record.is_excused ^= true,
                    4 => prop_assert_eq!(&*queue.unpacked(), &model),
                    5 => {
                        let records = queue.followers().min(bits as usize);
                        queue.skip(records);
                        model.drain(..records);
                    }
                    6 => record.sent.end += 1 << bits,
                    7 => record.sent.id += 1 << bits,
                    8 => record.sent.at.time_ns += 1 << bits,
                    _ => {}
                }
                if action < 11 {
                    queue.push_back(record);
                    model.push_back(record);
                } else {
                    prop_assert_eq!(queue.pop_front(), model.pop_front());
                }
                prop_assert_eq!((queue.len(), queue.front(), queue.back()), (model.len(), model.front(), model.back()));
                prop_assert!(queue.iter().eq(model.iter().copied()));
            }
        }
    }
}
