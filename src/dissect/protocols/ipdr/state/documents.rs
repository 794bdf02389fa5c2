//! The documents of one session of a device, which outlive connections (section 2.5).

use std::collections::VecDeque;
use std::sync::Arc;

use crate::capture::Stamp;
use crate::dissect::delivery::{Collector, Delivery, PlainSeries, SeriesId};
use crate::dissect::protocols::ipdr::wire::body::Start;
use crate::util::text::hex;

/// The latest documents, among which a record without a `SESSION_START` is looked for by its content.
const RECENT: usize = 16;
/// Older documents in which something went wrong, and which stay open to repeats.
const TROUBLED: usize = 1000;
/// Older documents in which nothing did. At one every 15 minutes, they reach back a hundred days.
const PLAIN: usize = 10_000;
/// No queue is this long, so a number that far off belongs to another document.
const FAR: u64 = 1 << 24;

/// One IPDR document: a series of records with sequence numbers of its own.
#[derive(Clone, Debug)]
pub struct Document {
    pub series: SeriesId,
    /// `None` while no `SESSION_START` has shown them.
    pub id: Option<[u8; 16]>,
    boot: Option<u32>,
    pub id_prefix: Arc<str>,
}

/// What is left of a document whose series has been retired.
#[derive(Clone, Copy, Debug)]
struct PlainDocument {
    id: [u8; 16],
    boot: Option<u32>,
    series: PlainSeries,
}

/// The first record after a `SESSION_START` or a gap, which tells its document.
pub struct DocumentHint<'a> {
    pub start: Option<&'a Start>,
    pub position: u64,
    pub content: Option<(u16, &'a [u8])>,
    pub config: u16,
    pub is_duplicate: bool,
    /// The gap before the record most likely hides the end of the latest document.
    pub follows_hidden_end: bool,
    pub collector: Collector,
}

impl DocumentHint<'_> {
    /// Whether the series has this record under its number, if it can tell.
    pub fn is_in(&self, series: SeriesId, delivery: &Delivery) -> Option<bool> {
        delivery.has_same(series, self.position, self.content?, self.config)
    }

    fn fits(&self, document: &Document, is_latest: bool, delivery: &Delivery) -> bool {
        let is_same = || self.is_in(document.series, delivery);
        if let Some((start, id)) = self.start.zip(document.id) {
            // Some exporters give every document the same ID.
            let is_over =
                || document.boot != Some(start.boot) || delivery.was_delivered(document.series, self.position);
            return start.document == id && !(is_same() == Some(false) && is_over());
        }
        let goes_on = delivery
            .highest(document.series)
            .is_some_and(|highest| self.position > highest && self.position - highest < FAR);
        // A record that is sent again was sent before, so it may be from the unseen beginning of a document.
        let goes_back =
            self.is_duplicate && document.id.is_none() && Some(self.position) < delivery.lowest(document.series);
        is_same().unwrap_or(is_latest && (goes_on && !self.follows_hidden_end || goes_back))
    }
}

/// How a session's droppedRecordCount has gone. The specification does not say whether the count accumulates.
#[derive(Debug, Default)]
struct DroppedCount {
    latest: Option<Start>,
    /// The count has fallen without a restart, so each one stands alone.
    starts_anew: bool,
    /// The first count that was seen, which may have accumulated long before the capture.
    first: Option<u64>,
}

/// The documents of one session.
#[derive(Debug)]
pub struct Documents {
    pub account: u32,
    /// How the IDs of the session's records begin.
    id_prefix: String,
    /// In each of these the latest comes last.
    recent: VecDeque<Document>,
    troubled: VecDeque<Document>,
    plain: VecDeque<PlainDocument>,
    dropped: DroppedCount,
}

impl Documents {
    pub fn new(account: u32, id_prefix: String) -> Self {
        Self {
            account,
            id_prefix,
            recent: VecDeque::new(),
            troubled: VecDeque::new(),
            plain: VecDeque::new(),
            dropped: DroppedCount::default(),
        }
    }

    pub fn latest(&self) -> Option<&Document> {
        self.recent.back()
    }

    fn prefix_for(&self, id: Option<&[u8; 16]>) -> String {
        format!("{}:{}", self.id_prefix, id.map_or_else(|| "0".to_owned(), |id| hex(id)))
    }

    /// Enters what a `SESSION_START` admits to have dropped. Returns how many of those records are news.
    pub fn admit_drops(&mut self, start: &Start, at: Stamp, delivery: &mut Delivery) -> u64 {
        let count = &mut self.dropped;
        let news = match count.latest.replace(*start) {
            None => *count.first.insert(start.dropped),
            Some(latest) if latest.boot != start.boot => {
                count.first = None;
                start.dropped
            }
            // A second collector is told the same.
            Some(latest) if latest.document == start.document && latest.dropped == start.dropped => 0,
            Some(latest) => {
                count.starts_anew |= start.dropped < latest.dropped;
                if let Some(first) = count.first.take().filter(|_| !count.starts_anew) {
                    delivery.admit_drops(self.account, at, |admitted| admitted.saturating_sub(first));
                }
                if count.starts_anew { start.dropped } else { start.dropped - latest.dropped }
            }
        };
        delivery.admit_drops(self.account, at, |admitted| admitted.saturating_add(news));
        news
    }

    /// Takes the document that `hint` is of out of the lists.
    fn take_known(&mut self, hint: &DocumentHint<'_>, delivery: &mut Delivery) -> Option<Document> {
        let latest = self.recent.len().checked_sub(1)?;
        if let Some((index, _)) =
            self.recent.iter().enumerate().rfind(|(index, document)| hint.fits(document, *index == latest, delivery))
        {
            return self.recent.remove(index);
        }
        let start =
            hint.start.filter(|start| self.recent.iter().all(|document| document.id != Some(start.document)))?;
        if let Some(index) =
            self.troubled.iter().rposition(|document| document.id.is_some() && hint.fits(document, false, delivery))
        {
            return self.troubled.remove(index);
        }
        let index =
            self.plain.iter().rposition(|plain| plain.id == start.document && plain.boot == Some(start.boot))?;
        let PlainDocument { id, boot, series } = self.plain.remove(index)?;
        let id_prefix = delivery.unique_prefix(self.prefix_for(Some(&id)));
        Some(Document { series: delivery.revive(self.account, series, hint.collector)?, id: Some(id), boot, id_prefix })
    }

    fn retire(&mut self, document: Document, delivery: &mut Delivery) {
        let Some(series) = delivery.as_plain(document.series) else {
            self.troubled.push_back(document);
            let excess = self.troubled.len().saturating_sub(TROUBLED);
            return self.troubled.drain(..excess).for_each(|oldest| delivery.retire(oldest.series));
        };
        delivery.retire(document.series);
        let is_unique = |id: &[u8; 16]| {
            self.recent.iter().all(|other| other.id != Some(*id)) && *document.id_prefix == self.prefix_for(Some(id))
        };
        if let Some(id) = document.id.filter(is_unique) {
            delivery.release_prefix(&document.id_prefix);
            self.plain.drain(..self.plain.len().saturating_sub(PLAIN - 1));
            self.plain.push_back(PlainDocument { id, boot: document.boot, series });
        }
    }

    /// The document that `hint` is of, which may be a new one. `None` at the limit.
    pub fn find(&mut self, hint: &DocumentHint<'_>, delivery: &mut Delivery) -> Option<Document> {
        let mut document = match self.take_known(hint, delivery) {
            Some(known) => known,
            None => Document {
                series: delivery.open_series(self.account)?,
                id: None,
                boot: None,
                id_prefix: delivery.unique_prefix(self.prefix_for(hint.start.map(|start| &start.document))),
            },
        };
        if let Some(start) = hint.start {
            document.id = Some(start.document);
            document.boot = Some(start.boot);
        }
        self.recent.push_back(document.clone());
        if self.recent.len() > RECENT
            && let Some(oldest) = self.recent.pop_front()
        {
            self.retire(oldest, delivery);
        }
        Some(document)
    }
}
