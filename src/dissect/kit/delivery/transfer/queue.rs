//! The records that await an ACK. A fleet has hundreds of thousands, so consecutive ones keep only their distances.

use std::collections::VecDeque;

use crate::capture::Stamp;
use crate::dissect::kit::Sent;
use crate::pair::Pair;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Waiting {
    pub position: u64,
    pub number: u64,
    pub sent: Sent,
    /// The collector may rightly withhold its ACK.
    pub is_excused: bool,
}

/// From a record to the one with the next position and the next number.
#[derive(Clone, Copy, Debug)]
struct Stride {
    messages: u32,
    frames: u32,
    time_ns: i32,
    bytes: u32,
}

impl Waiting {
    #[inline(always)]
    fn advanced(self, stride: Stride) -> Self {
        let (Sent { id, at, end, .. }, add) = (self.sent, |to: u64, distance: u32| to.wrapping_add(distance.into()));
        let at = Stamp { frame: add(at.frame, stride.frames), time_ns: at.time_ns.wrapping_add(stride.time_ns.into()) };
        let sent = Sent { id: add(id, stride.messages), at, end: add(end, stride.bytes), ..self.sent };
        Self { position: add(self.position, 1), number: add(self.number, 1), sent, ..self }
    }

    /// `None` if no stride leads there.
    #[inline(always)]
    fn stride_to(&self, next: &Self) -> Option<Stride> {
        let stride = Stride {
            messages: next.sent.id.wrapping_sub(self.sent.id) as u32,
            frames: next.sent.at.frame.wrapping_sub(self.sent.at.frame) as u32,
            time_ns: next.sent.at.time_ns.wrapping_sub(self.sent.at.time_ns) as i32,
            bytes: next.sent.end.wrapping_sub(self.sent.end) as u32,
        };
        (self.advanced(stride) == *next).then_some(stride)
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
    #[inline]
    pub fn len(&self) -> usize {
        self.older.len() + usize::from(self.run.is_some()) + self.strides.len()
    }

    #[inline]
    pub fn front(&self) -> Option<&Waiting> {
        self.older.front().or(self.run.as_ref().map(|Pair(first, _)| first))
    }

    #[inline]
    pub fn back(&self) -> Option<&Waiting> {
        self.run.as_ref().map(|Pair(_, last)| last).or(self.older.back())
    }

    #[inline(always)]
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

    #[inline(always)]
    pub fn pop_front(&mut self) -> Option<Waiting> {
        self.older.pop_front().or_else(|| self.pop_from_run())
    }

    #[inline(always)]
    fn pop_from_run(&mut self) -> Option<Waiting> {
        let Pair(first, _) = self.run.as_mut()?;
        let record = *first;
        match self.strides.pop_front() {
            Some(stride) => *first = record.advanced(stride),
            None => self.run = None,
        }
        Some(record)
    }

    pub fn iter(&self) -> impl Iterator<Item = Waiting> {
        let mut strides = self.strides.iter();
        let run = std::iter::successors(self.run.map(|Pair(first, _)| first), move |record| {
            strides.next().map(|stride| record.advanced(*stride))
        });
        self.older.iter().copied().chain(run)
    }

    /// All records, in the form in which they can be changed.
    #[inline(never)]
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
                record = record.advanced(Stride { messages: 1, frames: 2, time_ns: 3, bytes: 4 });
                match action {
                    0 => record.position += 1,
                    1 => record.sent.at.time_ns -= 1 << bits,
                    2 => record.sent.at.frame += 1 << bits,
                    3 => record.is_excused ^= true,
                    4 => prop_assert_eq!(&*queue.unpacked(), &model),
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
