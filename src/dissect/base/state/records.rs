//! The records of one connection whose fate is still open.
//!
//! A BASE record has no number, so it is identified by its agent and its bytes.

use std::collections::VecDeque;
use std::ops::Range;

use super::content::RecordPlace;
use crate::capture::Stamp;
use crate::dissect::base::wire::dictionary::Dictionary;
use crate::dissect::base::wire::twins::Twins;
use crate::dissect::kit::{AccountId, Delivery, fingerprint};
use crate::dissect::model::{Head, RecordFate};

#[derive(Clone, Debug)]
struct Entered {
    range: Range<usize>,
    number: u64,
    fingerprint: u64,
}

/// The records of one message, with its bytes for the load of those that get lost.
#[derive(Debug, Default)]
struct Batch {
    message: u64,
    at: Stamp,
    account: Option<AccountId>,
    bytes: Vec<u8>,
    records: Vec<Entered>,
}

#[derive(Debug, Default)]
pub struct OpenRecords {
    waiting: VecDeque<Box<Batch>>,
    spare: Option<Box<Batch>>,
    twins: Twins,
}

/// A message of records.
pub struct Report<'a> {
    pub bytes: &'a [u8],
    pub transaction: u16,
    pub records: &'a [RecordPlace],
}

impl OpenRecords {
    #[inline]
    pub fn send(
        &mut self,
        account: AccountId,
        head: &mut Head,
        report: &Report<'_>,
        dictionary: &Dictionary,
        delivery: &mut Delivery,
    ) {
        let mut batch = self.spare.take().unwrap_or_default();
        (batch.message, batch.at, batch.account) = (head.id, head.at, Some(account));
        report.bytes.clone_into(&mut batch.bytes);
        let element = |place: &RecordPlace| report.bytes.get(place.range.clone()).unwrap_or_default();
        // Equal events are distinct unless their message is the same: by its ID, or by a record with a period.
        let occasion = report.records.iter().any(|place| place.is_instant).then(|| {
            let companion = report.records.iter().find(|place| !place.is_instant);
            companion.map_or(report.transaction.into(), |place| fingerprint(element(place)))
        });
        self.twins.clear();
        batch.records.clear();
        batch.records.extend(report.records.iter().map(|place| {
            let content = fingerprint((account, element(place), occasion.filter(|_| place.is_instant), head.variant));
            let twin = self.twins.count(content);
            Entered {
                range: place.range.clone(),
                number: 0,
                fingerprint: if twin == 0 { content } else { fingerprint((content, twin)) },
            }
        }));
        let load =
            |index: usize| report.records.get(index).map(|place| dictionary.load(element(place))).unwrap_or_default();
        let records = batch
            .records
            .iter_mut()
            .zip(report.records)
            .map(|(entered, place)| (entered.fingerprint, place.time, &mut entered.number));
        delivery.send(account, head, records, load);
        self.waiting.push_back(batch);
    }

    #[inline]
    pub fn settle(
        &mut self,
        message: u64,
        fate: RecordFate,
        dictionary: &Dictionary,
        delivery: &mut Delivery,
    ) -> Option<()> {
        let batch = if self.waiting.front()?.message == message {
            self.waiting.pop_front()?
        } else {
            self.waiting.remove(self.waiting.binary_search_by_key(&message, |batch| batch.message).ok()?)?
        };
        let account = batch.account?;
        for Entered { range, number, fingerprint } in batch.records.iter().cloned() {
            if delivery.settle(account, number, fate) {
                let load = dictionary.load(batch.bytes.get(range).unwrap_or_default());
                delivery.list_loss(account, number, number + 1, batch.at, load, Some(fingerprint));
            }
        }
        self.spare = Some(batch);
        Some(())
    }
}
