//! The records of one connection whose fate is still open.
//!
//! A BASE record has no number, so it is identified by its agent and its bytes.

use std::collections::VecDeque;
use std::ops::Range;

use super::content::RecordPlace;
use crate::capture::Stamp;
use crate::dissect::delivery::Delivery;
use crate::dissect::delivery::SeriesId;
use crate::dissect::delivery::UnnumberedRecord;
use crate::dissect::delivery::fingerprint;
use crate::dissect::model::{MessageInfo, RecordFate};
use crate::dissect::protocols::base::wire::dictionary::Dictionary;
use crate::dissect::protocols::base::wire::twins::Twins;

/// A larger buffer is not kept for the next message.
const KEPT_BYTES: usize = 4096;

#[derive(Clone, Debug)]
struct SentRecord {
    range: Range<u32>,
    number: u64,
    fingerprint: u64,
}

/// The records of one message, with its bytes for the load of those that get lost.
#[derive(Debug, Default)]
struct SentMessage {
    message: u64,
    at: Stamp,
    series: SeriesId,
    bytes: Vec<u8>,
    /// Empty once they are settled.
    records: Vec<SentRecord>,
}

/// The records that were sent on one connection, and are neither acknowledged nor given up.
#[derive(Debug, Default)]
pub struct OpenRecords {
    /// The oldest first. An agent that waits for each ACK has none.
    earlier: VecDeque<SentMessage>,
    /// Its memory serves one message after another.
    latest: SentMessage,
}

/// A message of records.
pub struct LifData<'a> {
    pub bytes: &'a [u8],
    pub transaction: u16,
    pub records: &'a [RecordPlace],
}

impl SentMessage {
    fn settle(&self, fate: RecordFate, dictionary: &Dictionary, delivery: &mut Delivery) {
        for record in &self.records {
            if delivery.settle(self.series, record.number, fate) {
                self.list_loss(record, dictionary, delivery);
            }
        }
    }
    fn list_loss(
        &self,
        &SentRecord { ref range, number, fingerprint }: &SentRecord,
        dictionary: &Dictionary,
        delivery: &mut Delivery,
    ) {
        let load = dictionary.load(self.bytes.get(range.start as usize..range.end as usize).unwrap_or_default());
        delivery.await_repeat(fingerprint, number);
        delivery.list_loss(self.series, number, number + 1, self.at, load);
    }
}

impl OpenRecords {
    pub fn send(
        &mut self,
        series: SeriesId,
        info: &mut MessageInfo,
        report: &LifData<'_>,
        dictionary: &Dictionary,
        twins: &mut Twins,
        delivery: &mut Delivery,
    ) {
        if !self.latest.records.is_empty() {
            self.earlier.push_back(std::mem::take(&mut self.latest));
        }
        let sent = &mut self.latest;
        sent.message = info.id;
        sent.at = info.at;
        sent.series = series;
        sent.bytes.clear();

        sent.bytes.extend_from_slice(report.bytes);
        let element = |place: &RecordPlace| report.bytes.get(place.range.clone()).unwrap_or_default();
        // Equal events are distinct unless their message is the same: by its ID, or by a record with a period.
        let occasion = report.records.iter().any(|place| place.is_instant).then(|| {
            let companion = report.records.iter().find(|place| !place.is_instant);
            companion.map_or(report.transaction.into(), |place| fingerprint(element(place)))
        });
        twins.clear();
        for place in report.records {
            let origin = u64::from(series.0) << 16 | u64::from(info.variant);
            let content = fingerprint((origin, element(place)));
            let content =
                occasion.filter(|_| place.is_instant).map_or(content, |occasion| fingerprint((content, occasion)));
            let fingerprint = match twins.count(content) {
                0 => content,
                twin => fingerprint((content, twin)),
            };
            sent.records.push(SentRecord {
                range: place.range.start as u32..place.range.end as u32,
                number: 0,
                fingerprint,
            });
        }
        let load =
            |index: usize| report.records.get(index).map(|place| dictionary.load(element(place))).unwrap_or_default();
        let records = sent.records.iter_mut().zip(report.records).map(|(entered, place)| {
            (UnnumberedRecord { fingerprint: entered.fingerprint, time: place.time }, &mut entered.number)
        });
        delivery.send(series, info, records, load);
    }
    pub fn settle(&mut self, message: u64, fate: RecordFate, dictionary: &Dictionary, delivery: &mut Delivery) {
        if self.latest.message != message {
            return self.settle_earlier(message, fate, dictionary, delivery);
        }
        self.latest.settle(fate, dictionary, delivery);
        self.latest.records.clear();
        if self.latest.bytes.capacity() > KEPT_BYTES {
            self.latest = SentMessage::default();
        }
    }
    fn settle_earlier(&mut self, message: u64, fate: RecordFate, dictionary: &Dictionary, delivery: &mut Delivery) {
        let index = self.earlier.binary_search_by_key(&message, |sent| sent.message);
        if let Some(sent) = index.ok().and_then(|index| self.earlier.remove(index)) {
            sent.settle(fate, dictionary, delivery);
        }
    }
}
