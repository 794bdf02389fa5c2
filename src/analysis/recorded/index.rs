//! Joins each message of a report with the items that belong to it.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::fates::FateFinder;
use super::reader::{Content, HELD_ENTRIES, ItemKind, Place, load};
use super::restore;
use crate::dissect::{Ack, Connection, Ledger};
use crate::filter::Annotations;
use crate::schema;
use crate::util::external_sort::{ExternalSort, Sorted};

/// A message without its field tree, which is read only when it is wanted.
pub(super) type BareMessage = schema::Message<'static, IgnoredAny>;

/// The items that name one message. The report may lack the message itself.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Bundle {
    pub items: Vec<(ItemKind, Place)>,
    /// The account of the message's records, and the serial of the first.
    pub account: u32,
    pub serial: u64,
}

impl Bundle {
    pub fn places(&self, wanted: ItemKind) -> impl Iterator<Item = &Place> {
        self.items.iter().filter(move |(kind, _)| *kind == wanted).map(|(_, place)| place)
    }

    /// The message, with the ACK that a later line may have given it.
    pub fn message(&self, content: &Content) -> Option<(BareMessage, Ack)> {
        let mut message: BareMessage = load(&content.texts, self.places(ItemKind::Message).next()?)?;
        if let Some(ack) =
            self.places(ItemKind::Ack).last().and_then(|place| load::<schema::Ack>(&content.texts, place))
        {
            message.acknowledged = ack.acknowledged;
            message.ack_latency_ns = ack.ack_latency_ns;
        }
        let ack = restore::ack(&message);
        Some((message, ack))
    }
}

/// What one pass over a report's items has found.
pub(super) struct Index {
    /// By the message's ID in the report.
    pub bundles: Sorted<u64, Bundle>,
    pub connections: BTreeMap<u32, Connection>,
    pub ledger: Ledger,
    /// By the message's ID in a replay, which counts only the messages that are there.
    pub annotations: Annotations,
    pub begin_ns: i64,
    /// The report gives notes and connections only a frame. This has the time of the nearest message for each.
    pub times_ns: BTreeMap<u64, i64>,
    /// The messages that are malformed or belong to no known connection.
    pub unplaced_messages: u64,
}

impl Index {
    pub fn build(content: &mut Content) -> io::Result<Self> {
        let items = content.items.take().unwrap_or_else(|| ExternalSort::new(1)).finish()?;
        let content = &*content;
        let mut connections: BTreeMap<_, _> = content
            .connections
            .iter()
            .filter_map(|(id, connection)| Some((*id, restore::connection(connection)?)))
            .collect();
        let frames = content
            .notes
            .iter()
            .map(|note| note.frame)
            .chain(connections.values().map(|connection| connection.first.frame));
        let mut times = NearestTimes::new(frames.chain([0]).collect());
        let mut finder = FateFinder::new(content);
        let mut bundles = ExternalSort::new(HELD_ENTRIES / 4);
        let mut annotations = BTreeMap::new();
        let mut placed_messages = 0;
        let mut unplaced_messages = 0;
        for group in items.groups()? {
            let (id, items) = group?;
            let mut bundle = Bundle { items, ..Bundle::default() };
            let message = bundle.message(content);
            if let Some((message, ack)) = message
                && let Some(connection) = connections.get(&message.connection)
            {
                times.add_message(message.frame, restore::time(message.time.as_ref()));
                annotations.extend(message.comment.as_ref().map(|comment| (placed_messages, comment.to_string())));
                finder.add_message(&mut bundle, connection, message.frame, ack)?;
                placed_messages += 1;
            } else {
                unplaced_messages += u64::from(bundle.places(ItemKind::Message).next().is_some());
            }
            bundles.push(id, bundle)?;
        }
        content.texts.check()?;
        let times_ns = times.finish();
        for connection in connections.values_mut() {
            connection.first.time_ns = times_ns.get(&connection.first.frame).copied().unwrap_or(0);
        }
        let begin = content.conclusion.as_ref().and_then(|conclusion| conclusion.capture.begin.as_ref());
        let begin_ns = if begin.is_some() { restore::time(begin) } else { times_ns.get(&0).copied().unwrap_or(0) };
        Ok(Self {
            bundles: bundles.finish()?,
            connections,
            ledger: finder.finish()?,
            annotations: Arc::new(annotations),
            begin_ns,
            times_ns,
            unplaced_messages,
        })
    }
}

/// Gives some frames the time of the first message that is not before them.
struct NearestTimes {
    waiting: std::collections::BTreeSet<u64>,
    times_ns: BTreeMap<u64, i64>,
    latest_ns: i64,
}

impl NearestTimes {
    fn new(waiting: std::collections::BTreeSet<u64>) -> Self {
        Self { waiting, times_ns: BTreeMap::new(), latest_ns: 0 }
    }

    fn add_message(&mut self, frame: u64, time_ns: i64) {
        self.latest_ns = time_ns;
        while self.waiting.first().is_some_and(|first| *first <= frame) {
            self.times_ns.extend(self.waiting.pop_first().map(|first| (first, time_ns)));
        }
    }

    fn finish(mut self) -> BTreeMap<u64, i64> {
        self.add_message(u64::MAX, self.latest_ns);
        self.times_ns
    }
}
