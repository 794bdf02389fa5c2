//! One agent's records: which were acknowledged, lost or sent again.
//!
//! A BASE record has no number, so a repeat is told by its bytes. Only the messages that await an
//! ACK, and the last one, are kept. Their records are filed when they are lost or the agent turns
//! to another connection; nothing else can be repeated.

use std::collections::{BTreeMap, VecDeque};
use std::hash::BuildHasher;
use std::ops::Range;

use foldhash::HashMap;

use crate::dissect::base::wire::dictionary::Dictionary;
use crate::dissect::model::{Ack, Fate, Head, Load, RecordRange, Totals};
use crate::limits;

/// In ascending order of what a second transmission can improve.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Status {
    Lost,
    Unknown,
    Delivered,
}

impl From<Ack> for Status {
    fn from(ack: Ack) -> Self {
        match ack {
            Ack::Never => Self::Lost,
            Ack::Unknown | Ack::Pending => Self::Unknown,
            Ack::Received { .. } | Ack::NotExpected => Self::Delivered,
        }
    }
}

#[derive(Debug)]
struct Filed {
    status: Status,
    /// Transmissions that await their ACK.
    waiting: u32,
    connection: u32,
    frame: u64,
    load: Vec<Load>,
}

#[derive(Clone, Debug)]
struct Line {
    range: Range<usize>,
    number: u64,
    is_filed: bool,
}

/// The records of one message.
#[derive(Debug, Default)]
struct Batch {
    message: u64,
    frame: u64,
    bytes: Vec<u8>,
    lines: Vec<Line>,
}

impl Batch {
    fn unfiled(&self) -> u64 {
        self.lines.iter().filter(|line| !line.is_filed).count() as u64
    }
}

#[derive(Debug, Default)]
pub struct RecordLog {
    totals: Totals,
    ranges: Vec<RecordRange>,
    /// The connection of `waiting` and `last`.
    connection: u32,
    waiting: VecDeque<Batch>,
    last: Option<(Batch, Status)>,
    spare: Batch,
    /// The record numbers of messages that wait on other connections.
    elsewhere: HashMap<u64, Vec<u64>>,
    filed: BTreeMap<u64, Filed>,
    /// The numbers of filed records, by the hash of their bytes.
    by_content: HashMap<u64, VecDeque<u64>>,
}

fn fingerprint(element: &[u8]) -> u64 {
    foldhash::quality::FixedState::default().hash_one(element)
}

impl RecordLog {
    /// Enters a message's records, and returns how many of them are repeats.
    #[inline]
    pub fn send(&mut self, head: &Head, bytes: &[u8], records: &[Range<usize>], dictionary: &Dictionary) -> u16 {
        if head.connection != self.connection {
            self.turn_to(head.connection, dictionary);
        }
        let mut batch = std::mem::take(&mut self.spare);
        (batch.message, batch.frame) = (head.id, head.at.frame);
        bytes.clone_into(&mut batch.bytes);
        batch.lines.clear();
        let repeated_before = self.totals.repeated;
        for range in records {
            let repeat = if self.by_content.is_empty() {
                None
            } else {
                self.repeat(bytes.get(range.clone()).unwrap_or_default(), batch.frame)
            };
            self.totals.sent += 1;
            batch.lines.push(Line {
                range: range.clone(),
                number: repeat.unwrap_or(self.totals.sent - self.totals.repeated),
                is_filed: repeat.is_some(),
            });
        }
        self.waiting.push_back(batch);
        (self.totals.repeated - repeated_before) as u16
    }

    fn repeat(&mut self, element: &[u8], frame: u64) -> Option<u64> {
        let twins = self.by_content.get_mut(&fingerprint(element))?;
        let number = *twins.front()?;
        let record = self.filed.get_mut(&number).filter(|record| record.connection != self.connection)?;
        twins.rotate_left(1);
        (record.connection, record.waiting) = (self.connection, record.waiting + 1);
        self.totals.repeated += 1;
        RecordRange::single(Fate::Repeated, number, frame, record.load.clone()).add_to(&mut self.ranges);
        Some(number)
    }

    #[cold]
    fn turn_to(&mut self, connection: u32, dictionary: &Dictionary) {
        if let Some((batch, status)) = self.last.take() {
            self.totals.unknown -= if status == Status::Unknown { batch.unfiled() } else { 0 };
            self.file(&batch, status, 0, dictionary);
        }
        while let Some(batch) = self.waiting.pop_front() {
            self.file(&batch, Status::Lost, 1, dictionary);
            self.elsewhere.insert(batch.message, batch.lines.iter().map(|line| line.number).collect());
        }
        self.connection = connection;
    }

    fn file(&mut self, batch: &Batch, status: Status, waiting: u32, dictionary: &Dictionary) {
        for line in batch.lines.iter().filter(|line| !line.is_filed) {
            let element = batch.bytes.get(line.range.clone()).unwrap_or_default();
            self.filed.insert(
                line.number,
                Filed {
                    status,
                    waiting,
                    connection: self.connection,
                    frame: batch.frame,
                    load: dictionary.load(element),
                },
            );
            self.by_content.entry(fingerprint(element)).or_default().push_back(line.number);
        }
    }

    fn improve(&mut self, number: u64, status: Status) {
        if let Some(record) = self.filed.get_mut(&number) {
            (record.status, record.waiting) = (record.status.max(status), record.waiting.saturating_sub(1));
        }
    }

    #[inline]
    pub fn settle(&mut self, message: u64, ack: Ack, dictionary: &Dictionary) {
        let status = Status::from(ack);
        let index = self.waiting.binary_search_by_key(&message, |batch| batch.message);
        let Some(batch) = index.ok().and_then(|index| self.waiting.remove(index)) else {
            self.elsewhere.remove(&message).into_iter().flatten().for_each(|number| self.improve(number, status));
            return;
        };
        batch.lines.iter().filter(|line| line.is_filed).for_each(|line| self.improve(line.number, status));
        let spent = if status == Status::Lost {
            self.file(&batch, status, 0, dictionary);
            Some(batch)
        } else {
            self.totals.unknown += if status == Status::Unknown { batch.unfiled() } else { 0 };
            self.last.replace((batch, status)).map(|(spent, _)| spent)
        };
        self.spare = spent.unwrap_or_default();
    }

    /// At the limit, closes the files for good. Returns whether that can hide a repeat of a lost record.
    #[inline]
    pub fn make_room(&mut self) -> bool {
        if self.filed.len() < limits::WAITING {
            return false;
        }
        let mut totals = self.totals;
        sum_up(&std::mem::take(&mut self.filed), &mut totals, &mut self.ranges);
        self.by_content.clear();
        std::mem::replace(&mut self.totals, totals) != totals
    }

    pub fn summary(&self) -> (Totals, Vec<RecordRange>) {
        let (mut totals, mut ranges) = (self.totals, Vec::new());
        totals.unknown += self.waiting.iter().map(Batch::unfiled).sum::<u64>();
        sum_up(&self.filed, &mut totals, &mut ranges);
        ranges.extend(self.ranges.iter().cloned());
        (totals, ranges)
    }
}

fn sum_up(filed: &BTreeMap<u64, Filed>, totals: &mut Totals, ranges: &mut Vec<RecordRange>) {
    for (number, record) in filed {
        match record.status {
            Status::Delivered => {}
            Status::Lost if record.waiting == 0 => {
                totals.unacknowledged += 1;
                RecordRange::single(Fate::Unacknowledged, *number, record.frame, record.load.clone()).add_to(ranges);
            }
            _ => totals.unknown += 1,
        }
    }
}
