//! The records of one connection whose fate is still open.
//!
//! A BASE record has no number, so it is identified by its agent and its bytes.

use std::collections::VecDeque;
use std::ops::Range;

use smallvec::SmallVec;

use super::content::RecordPlace;
use crate::capture::Stamp;
use crate::dissect::base::wire::dictionary::Dictionary;
use crate::dissect::base::wire::twins::Twins;
use crate::dissect::kit::{AccountId, Delivery, fingerprint};
use crate::dissect::model::{Head, RecordFate};

/// Buffers that are kept for further messages, and the size of each.
const SPARES: usize = 8192;
const SPARE_BYTES: usize = 4096;

#[derive(Clone, Debug)]
struct Entered {
    range: Range<u32>,
    number: u64,
    fingerprint: u64,
}

/// The records of one message, with its bytes for the load of those that get lost.
#[derive(Debug)]
struct Batch {
    message: u64,
    at: Stamp,
    account: AccountId,
    bytes: Vec<u8>,
    records: SmallVec<[Entered; 3]>,
}

/// The oldest first.
#[derive(Debug, Default)]
pub struct OpenRecords(VecDeque<Batch>);

/// Memory that the records of all connections take turns with.
#[derive(Debug, Default)]
pub struct Spares {
    buffers: Vec<Vec<u8>>,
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
        spares: &mut Spares,
        delivery: &mut Delivery,
    ) -> Option<()> {
        let mut bytes = spares.buffers.pop().unwrap_or_default();
        bytes.clear();
        bytes.reserve_exact(report.bytes.len());
        bytes.extend_from_slice(report.bytes);
        if self.0.capacity() == 0 {
            self.0.reserve_exact(1);
        }
        self.0.push_back(Batch { message: head.id, at: head.at, account, bytes, records: SmallVec::new() });
        let batch = self.0.back_mut()?;
        let element = |place: &RecordPlace| report.bytes.get(place.range.clone()).unwrap_or_default();
        // Equal events are distinct unless their message is the same: by its ID, or by a record with a period.
        let occasion = report.records.iter().any(|place| place.is_instant).then(|| {
            let companion = report.records.iter().find(|place| !place.is_instant);
            companion.map_or(report.transaction.into(), |place| fingerprint(element(place)))
        });
        spares.twins.clear();
        for place in report.records {
            let origin = u64::from(account.0) << 16 | u64::from(head.variant);
            let content = fingerprint((origin, element(place)));
            let content =
                occasion.filter(|_| place.is_instant).map_or(content, |occasion| fingerprint((content, occasion)));
            let fingerprint = match spares.twins.count(content) {
                0 => content,
                twin => fingerprint((content, twin)),
            };
            batch.records.push(Entered {
                range: place.range.start as u32..place.range.end as u32,
                number: 0,
                fingerprint,
            });
        }
        let load =
            |index: usize| report.records.get(index).map(|place| dictionary.load(element(place))).unwrap_or_default();
        let records = batch
            .records
            .iter_mut()
            .zip(report.records)
            .map(|(entered, place)| (entered.fingerprint, place.time, &mut entered.number));
        delivery.send(account, head, records, load);
        Some(())
    }

    #[inline]
    pub fn settle(
        &mut self,
        message: u64,
        fate: RecordFate,
        dictionary: &Dictionary,
        spares: &mut Spares,
        delivery: &mut Delivery,
    ) -> Option<()> {
        let is_first = self.0.front()?.message == message;
        let index = if is_first { 0 } else { self.0.binary_search_by_key(&message, |batch| batch.message).ok()? };
        let batch = self.0.get_mut(index)?;
        let account = batch.account;
        for &Entered { ref range, number, fingerprint } in &batch.records {
            if delivery.settle(account, number, fate) {
                let load =
                    dictionary.load(batch.bytes.get(range.start as usize..range.end as usize).unwrap_or_default());
                delivery.list_loss(account, number, number + 1, batch.at, load, Some(fingerprint));
            }
        }
        if batch.bytes.capacity() <= SPARE_BYTES && spares.buffers.len() < SPARES {
            spares.buffers.push(std::mem::take(&mut batch.bytes));
        }
        if is_first { self.0.pop_front() } else { self.0.remove(index) }.map(drop)
    }
}
