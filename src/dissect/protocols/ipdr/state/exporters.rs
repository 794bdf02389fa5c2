//! The documents of each exporter's sessions, which outlive connections (section 2.5).

use std::net::SocketAddr;
use std::sync::Arc;

use foldhash::HashMap;

use crate::dissect::delivery::Delivery;
use crate::dissect::delivery::SeriesId;
use crate::dissect::model::{Owner, Protocol};
use crate::dissect::protocols::ipdr::wire::body::Start;
use crate::dissect::protocols::ipdr::wire::header::NAME;
use crate::limits;
use crate::util::text::hex;

/// Documents of one session that a connection may still resume.
const DOCUMENTS: usize = 16;
/// No queue is this long, so a number that far off belongs to another document.
const FAR: u64 = 1 << 24;

/// One IPDR document: a series of records with sequence numbers of its own.
#[derive(Clone, Debug)]
pub struct Document {
    pub series: SeriesId,
    /// `None` while no `SESSION_START` has shown them.
    pub id: Option<[u8; 16]>,
    boot: Option<u32>,
    /// The last droppedRecordCount.
    pub dropped: u64,
    pub id_prefix: Arc<str>,
}

/// The first record after a `SESSION_START` or a gap, which tells its document.
pub struct DocumentHint<'a> {
    pub start: Option<&'a Start>,
    pub position: u64,
    pub content: Option<(u16, &'a [u8])>,
    pub config: u16,
}

impl DocumentHint<'_> {
    /// Whether the series has this record under its number, if it can tell.
    pub fn is_in(&self, series: SeriesId, delivery: &Delivery) -> Option<bool> {
        delivery.has_same(series, self.position, self.content?, self.config)
    }

    fn fits(&self, document: &Document, is_latest: bool, delivery: &Delivery) -> bool {
        let is_same = self.is_in(document.series, delivery);
        if let Some((start, id)) = self.start.zip(document.id) {
            // Some exporters give every document the same ID.
            let is_over =
                || document.boot != Some(start.boot) || delivery.was_delivered(document.series, self.position);
            return start.document == id && !(is_same == Some(false) && is_over());
        }
        let goes_on = delivery
            .highest(document.series)
            .is_some_and(|highest| self.position > highest && self.position - highest < FAR);
        is_same.unwrap_or(is_latest && goes_on)
    }
}

/// Every exporter that has been seen, across all connections.
#[derive(Default)]
pub struct Exporters {
    /// By the exporter's address, with the port that it listens on, and the session. The latest comes last.
    documents: HashMap<(SocketAddr, u8), Vec<Document>>,
    /// Per CMTS: when the latest document began that reported its flows and was seen whole.
    pub last_snapshot: HashMap<u64, u32>,
}

impl Exporters {
    pub fn latest(&self, exporter: SocketAddr, session: u8) -> Option<&Document> {
        self.documents.get(&(exporter, session))?.last()
    }

    /// The latest series of each session.
    pub fn latest_series(&self, exporter: SocketAddr) -> impl Iterator<Item = SeriesId> {
        (0..=u8::MAX).filter_map(move |session| Some(self.latest(exporter, session)?.series))
    }

    /// `None` at the limit.
    pub fn document(
        &mut self,
        exporter: SocketAddr,
        session: u8,
        hint: &DocumentHint<'_>,
        protocol: &'static Protocol,
        delivery: &mut Delivery,
    ) -> Option<&mut Document> {
        let has_room = self.documents.len() < limits::ACCOUNTS || self.documents.contains_key(&(exporter, session));
        let documents = has_room.then(|| self.documents.entry((exporter, session)).or_default())?;
        let known =
            documents.iter().rev().enumerate().position(|(age, document)| hint.fits(document, age == 0, delivery));
        let mut document = if let Some(age) = known {
            documents.remove(documents.len() - 1 - age)
        } else {
            let address = exporter.ip();
            let id = hint.start.map_or_else(|| "0".to_owned(), |start| hex(&start.document));
            let owner = Owner::of_session(protocol, session, address);
            let series = delivery.has_room_for_series().then(|| delivery.open_series(owner))?;
            let dropped = documents.last().map_or(0, |latest| latest.dropped);
            Document {
                series,
                id: None,
                boot: None,
                dropped,
                id_prefix: delivery.unique_prefix(format!("{NAME}:{address}:{session}:{id}")),
            }
        };
        if let Some(start) = hint.start {
            document.id = Some(start.document);
            document.boot = Some(start.boot);
        }
        documents.drain(..documents.len().saturating_sub(DOCUMENTS));
        documents.reserve_exact(1);
        documents.push(document);
        documents.last_mut()
    }
}
