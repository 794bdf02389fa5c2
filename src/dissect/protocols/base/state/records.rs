//! The records of one connection whose fate is still open.
//!
//! A BASE record has no number, so it is identified by its agent and its bytes.

use std::collections::VecDeque;
use std::ops::Range;

use super::content::RecordPlace;
use crate::capture::Stamp;
use crate::dissect::delivery::{Delivery, SeriesId, UnnumberedRecord, fingerprint};
use crate::dissect::model::{MessageInfo, RecordFate};
use crate::dissect::protocols::base::wire::dictionary::Dictionary;
use crate::dissect::protocols::base::wire::twins::Twins;
use crate::dissect::protocols::base::wire::version::Version;

/// A larger buffer is not kept for the next message.
const KEPT_BYTES: usize = 4096;

#[derive(Clone, Debug)]
struct SentRecord {
    range: Range<u32>,
    number: u64,
    identity: UnnumberedRecord,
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
            let may_have_come_again = fate == RecordFate::Lost
                && delivery.may_have_come_again(self.series, record.identity.essence, record.number);
            if delivery.settle(self.series, record.number, if may_have_come_again { RecordFate::Unknown } else { fate })
            {
                self.list_loss(record, dictionary, delivery);
            }
        }
    }

    fn list_loss(
        &self,
        &SentRecord { ref range, number, identity }: &SentRecord,
        dictionary: &Dictionary,
        delivery: &mut Delivery,
    ) {
        let load = dictionary.load(self.bytes.get(range.start as usize..range.end as usize).unwrap_or_default());
        delivery.await_repeat(identity.essence, number);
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
            let origin = (series, info.variant);
            let bytes = element(place);
            // The End is the second of the two times that follow the IDs of the policy and the service.
            let (before_end, end_and_values) =
                bytes.split_at_checked(14).filter(|_| dictionary.version == Version::V3).unwrap_or((bytes, &[]));
            let (end, values) = end_and_values.split_at_checked(10).unwrap_or_default();
            let without_end = fingerprint((origin, before_end, values));
            let content = fingerprint((without_end, end));
            let twin = twins.count(content);
            let identity = UnnumberedRecord {
                fingerprint: fingerprint((content, twin, occasion.filter(|_| place.is_instant))),
                essence: without_end.wrapping_add(twin.into()),
                time: place.time,
                has_period: !place.is_instant,
            };
            sent.records.push(SentRecord {
                range: place.range.start as u32..place.range.end as u32,
                number: 0,
                identity,
            });
        }
        let load =
            |index: usize| report.records.get(index).map(|place| dictionary.load(element(place))).unwrap_or_default();
        let records = sent.records.iter_mut().map(|entered| (entered.identity, &mut entered.number));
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
