//! Everything that the viewer knows. Past its cap the oldest messages go; violations and totals stay.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use super::chunk::{Chunk, Row};
use super::happenings::Happening;
use super::loader::Batch;
use crate::analysis::Summary;
use crate::capture::{NoteKind, Stamp};
use crate::dissect::{Connection, Message, Note, OwnedEvent, Peer, Record, Rule, Severity, Transaction, Violation};
use crate::filter::Entry;
use crate::limits;

/// What a message costs in the lists that point to it.
const INDEX_COST: usize = 24;
/// What a transaction, a violation or a connection costs, roughly.
const ITEM_COST: u64 = 320;

/// Pages that were read back stay in memory up to this.
const CACHE_BYTES: usize = 8 << 20;
/// Messages whose records stay decoded.
const DECODED: usize = 8;

fn cost_of(chunk: &Chunk) -> u64 {
    (chunk.size() + chunk.len() * INDEX_COST) as u64 + ITEM_COST
}

/// One connection, with its messages and its counts.
pub struct ConnectionRows {
    pub connection: Connection,
    pub is_closed: bool,
    /// Its messages that are still kept.
    pub ids: VecDeque<u64>,
    pub messages: u64,
    pub records: u64,
    pub errors: u64,
    pub warnings: u64,
    pub slowest_ack_ns: Option<u64>,
    /// Whose records it carries, once it has carried any.
    account: Option<u32>,
}

impl ConnectionRows {
    fn count_mut(&mut self, severity: Severity) -> &mut u64 {
        if severity == Severity::Error { &mut self.errors } else { &mut self.warnings }
    }
}

/// The violations of one rule.
pub struct Group {
    pub rule: &'static Rule,
    pub total: u64,
    pub first: Vec<Violation>,
}

/// The messages, connections, violations and summary that the loader has sent.
#[derive(Default)]
pub struct Store {
    chunks: VecDeque<(u64, Chunk)>,
    /// The IDs of the messages that are kept.
    pub kept: std::ops::Range<u64>,
    /// In the order of their IDs.
    pub links: VecDeque<ConnectionRows>,
    violations: BTreeMap<u64, Vec<Violation>>,
    /// Under the IDs of both request and response.
    transactions: BTreeMap<u64, Arc<Transaction>>,
    /// Errors first.
    pub groups: Vec<Group>,
    pub notes: Vec<Note>,
    /// In the order of their frames.
    happenings: VecDeque<Happening>,
    pub summary: Summary,
    pub begin_ns: i64,
    pub is_complete: bool,
    failure: Option<String>,
    chunk_cost: u64,
    /// The first ID of each chunk with pages that can be freed, and their size.
    cached: RefCell<(Vec<u64>, usize)>,
    decoded: RefCell<VecDeque<(u64, Rc<[Record]>)>>,
    /// The chunk that was last used.
    recent: Cell<usize>,
    pub capacity: u64,
}

/// What happened to a message that was stored before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Settled(u64),
    Judged(u64),
}

impl Store {
    pub fn new(capacity: u64) -> Self {
        Self { capacity, ..Self::default() }
    }

    fn chunk_index(&self, id: u64) -> Option<usize> {
        if self.chunks.get(self.recent.get()).is_none_or(|(first, chunk)| id.wrapping_sub(*first) >= chunk.len() as u64)
        {
            self.recent.set(self.chunks.partition_point(|(first, _)| *first <= id).checked_sub(1)?);
        }
        Some(self.recent.get())
    }

    fn locate(&self, id: u64) -> Option<(Row<'_>, Message<'_>)> {
        let (first, chunk) = self.chunks.get(self.chunk_index(id)?)?;
        chunk.get((id - first) as usize, |size| self.cache(*first, size))
    }

    fn cache(&self, first: u64, size: usize) {
        let (chunks, total) = &mut *self.cached.borrow_mut();
        chunks.push(first);
        *total += size;
    }

    /// Why the analysis or the spill file has failed, if either has.
    pub fn failure(&self) -> Option<String> {
        let of_reading = || self.chunks.front()?.1.messages.check().err().map(|error| error.to_string());
        self.failure.clone().or_else(of_reading)
    }

    /// Frees the pages that were read back, once they are many.
    pub fn trim(&mut self) {
        if self.cached.get_mut().1 > CACHE_BYTES {
            for first in self.cached.take().0 {
                if let Some((_, chunk)) = self.chunk_index(first).and_then(|index| self.chunks.get_mut(index)) {
                    chunk.messages.unload();
                }
            }
        }
    }

    /// A message of many records is decoded once, and not for each key.
    pub fn records(&self, message: &Message<'_>) -> Rc<[Record]> {
        let mut decoded = self.decoded.borrow_mut();
        if let Some((_, records)) = decoded.iter().find(|(id, _)| *id == message.id()) {
            return Rc::clone(records);
        }
        let records: Rc<[Record]> = message.records().into();
        if records.len() > 50 {
            decoded.truncate(DECODED - 1);
            decoded.push_front((message.id(), Rc::clone(&records)));
        }
        records
    }

    pub fn row(&self, id: u64) -> Option<Row<'_>> {
        self.locate(id).map(|(row, _)| row)
    }

    pub fn link(&self, id: u32) -> Option<&ConnectionRows> {
        self.links.get(self.link_index(id)?)
    }

    pub fn link_index(&self, id: u32) -> Option<usize> {
        self.links.binary_search_by_key(&id, |link| link.connection.id).ok()
    }

    fn link_mut(&mut self, id: u32) -> Option<&mut ConnectionRows> {
        self.link_index(id).and_then(|index| self.links.get_mut(index))
    }

    pub fn entry(&self, id: u64) -> Option<Entry<'_>> {
        let (row, message) = self.locate(id)?;
        Some(Entry {
            message,
            connection: &self.link(row.info.connection)?.connection,
            ack: row.ack(),
            violations: self.violations.get(&id).map_or(&[], Vec::as_slice),
            transaction: (row.info.records == 0).then(|| self.transactions.get(&id)).flatten().map(AsRef::as_ref),
            elapsed_ns: row.info.at.time_ns.saturating_sub(self.begin_ns),
        })
    }

    /// The first of `ids` whose packet is not too early, or else the last.
    pub fn first_from(&self, ids: &VecDeque<u64>, is_early: impl Fn(Stamp) -> bool) -> Option<u64> {
        ids.get(ids.partition_point(|id| self.row(*id).is_none_or(|row| is_early(row.info.at)))).or(ids.back()).copied()
    }

    /// The message of a violation or, if it has none, the last one before it on its connection.
    pub fn anchor(&self, violation: &Violation) -> Option<u64> {
        violation.message.or_else(|| {
            let ids = &self.link(violation.connection)?.ids;
            let after =
                ids.partition_point(|id| self.row(*id).is_none_or(|row| row.info.at.frame <= violation.at.frame));
            ids.get(after.saturating_sub(1)).copied()
        })
    }

    /// The messages that are marked with a violation.
    pub fn marked(&self, ids: impl std::ops::RangeBounds<u64>) -> impl DoubleEndedIterator<Item = u64> {
        self.violations.range(ids).map(|(id, _)| *id)
    }

    pub fn count(&self, severity: Severity) -> u64 {
        self.groups.iter().filter(|group| group.rule.severity == severity).map(|group| group.total).sum()
    }

    pub fn apply(&mut self, batch: Batch) -> Vec<Change> {
        let Batch { chunk, updates, begin_ns, summary, failure, is_last } = batch;
        self.failure = failure.or(self.failure.take());
        self.begin_ns = begin_ns.unwrap_or(self.begin_ns);
        self.is_complete = is_last;
        if let Some(summary) = summary {
            self.summary = summary;
        }
        for update in &updates {
            if let OwnedEvent::Opened(connection) = update {
                let connection = connection.clone();
                self.links.push_back(ConnectionRows {
                    connection,
                    is_closed: false,
                    ids: VecDeque::new(),
                    messages: 0,
                    records: 0,
                    errors: 0,
                    warnings: 0,
                    slowest_ack_ns: None,
                    account: None,
                });
            }
        }
        for (row, _) in (0..chunk.len()).filter_map(|index| chunk.get(index, drop)) {
            if let Some(link) = self.link_mut(row.info.connection) {
                link.ids.push_back(row.info.id);
                link.messages += 1;
                link.account = link.account.or((row.info.records > 0).then_some(row.info.account));
                link.records += u64::from(row.info.records);
                link.slowest_ack_ns = link.slowest_ack_ns.max(row.ack().latency_ns());
            }
        }
        if chunk.len() > 0 {
            self.kept.end = chunk.first_id + chunk.len() as u64;
            self.chunk_cost += cost_of(&chunk);
            if chunk.messages.is_spilled() {
                self.cache(chunk.first_id, chunk.messages.size());
            }
            self.chunks.push_back((chunk.first_id, chunk));
        }
        let mut changes = Vec::new();
        for update in updates {
            self.update(update, &mut changes);
        }
        self.make_room();
        changes
    }

    fn update(&mut self, update: OwnedEvent, changes: &mut Vec<Change>) -> Option<()> {
        match update {
            OwnedEvent::Opened(connection) => self.add_happening(Happening::opening(&connection)),
            OwnedEvent::Note(note) => {
                self.add_happening(Happening::of_note(&note));
                self.notes.extend((note.known_kind() != Some(NoteKind::DialFailed)).then_some(note));
            }
            OwnedEvent::Closed(connection) => {
                self.add_happening(Happening::ending(&connection));
                let link = self.link_mut(connection.id)?;
                link.connection = connection;
                link.is_closed = true;
            }
            OwnedEvent::Acknowledgement(acknowledgement) => {
                let index = self.chunk_index(acknowledgement.message)?;
                self.chunks.get_mut(index)?.1.settle(acknowledgement).then_some(())?;
                changes.push(Change::Settled(acknowledgement.message));
                let connection = self.row(acknowledgement.message)?.info.connection;
                let link = self.link_mut(connection)?;
                link.slowest_ack_ns = link.slowest_ack_ns.max(acknowledgement.ack.latency_ns());
            }
            OwnedEvent::Transaction(transaction) => {
                let transaction = Arc::new(transaction);
                for id in
                    [transaction.request].into_iter().chain(transaction.response).filter(|id| self.kept.contains(id))
                {
                    self.transactions.insert(id, Arc::clone(&transaction));
                    changes.push(Change::Judged(id));
                }
            }
            OwnedEvent::Violation(violation) => changes.extend(self.add_violation(violation).map(Change::Judged)),
            OwnedEvent::Withdrawn { rule, message } => {
                let group = self.groups.iter_mut().find(|group| group.rule == rule)?;
                let listed = group
                    .first
                    .iter()
                    .rposition(|violation| violation.message == Some(message))
                    .map(|index| group.first.remove(index));
                group.total -= 1;
                self.groups.retain(|group| group.total > 0);
                let connection = listed
                    .map(|violation| violation.connection)
                    .or_else(|| self.row(message).map(|row| row.info.connection))?;
                *self.link_mut(connection)?.count_mut(rule.severity) -= 1;
                let mut own = self.violations.remove(&message)?;
                own.retain(|violation| violation.rule != rule);
                self.violations.extend((!own.is_empty()).then_some((message, own)));
                changes.push(Change::Judged(message));
            }
        }
        Some(())
    }

    fn add_happening(&mut self, happening: Option<Happening>) {
        if let Some(happening) = happening {
            self.happenings
                .insert(self.happenings.partition_point(|other| other.order() <= happening.order()), happening);
            self.happenings.drain(..self.happenings.len().saturating_sub(limits::VIEWER_HAPPENINGS));
        }
    }

    pub fn happenings_in(&self, frames: std::ops::RangeInclusive<u64>) -> impl DoubleEndedIterator<Item = &Happening> {
        let first = self.happenings.partition_point(|happening| happening.at.frame < *frames.start());
        self.happenings
            .range(first..self.happenings.partition_point(|happening| happening.at.frame <= *frames.end()).max(first))
    }

    /// All connections of the exporter that has this one, in the order of their IDs.
    pub fn links_of_exporter(&self, connection: u32) -> Vec<&ConnectionRows> {
        let Some(own) = self.link(connection) else { return Vec::new() };
        let place =
            |link: &ConnectionRows| (link.connection.protocol(), link.connection.addresses[Peer::Exporter].ip());
        // Agents may share an address, and each has one account. The other protocols have one for each session.
        let is_other_agent = |link: &ConnectionRows| {
            own.connection.protocol.has_ack_byte()
                && own.account.zip(link.account).is_some_and(|(own, other)| own != other)
        };
        self.links.iter().filter(|link| place(link) == place(own) && !is_other_agent(link)).collect()
    }

    fn add_violation(&mut self, violation: Violation) -> Option<u64> {
        let rule = violation.rule;
        if let Some(link) = self.link_mut(violation.connection) {
            *link.count_mut(rule.severity) += 1;
        }
        if !self.groups.iter().any(|group| std::ptr::eq(group.rule, rule)) {
            self.groups.insert(
                self.groups.partition_point(|group| group.rule.severity >= rule.severity),
                Group { rule, total: 0, first: Vec::new() },
            );
        }
        let group = self.groups.iter_mut().find(|group| std::ptr::eq(group.rule, rule))?;
        group.total += 1;
        group.first.extend((group.first.len() < limits::VIEWER_VIOLATIONS).then(|| violation.clone()));
        let id = self.anchor(&violation).filter(|id| self.kept.contains(id))?;
        // Junk between two messages can be any number of violations.
        let own = self.violations.entry(id).or_default();
        own.extend((own.len() < 32).then_some(violation));
        Some(id)
    }

    fn make_room(&mut self) {
        let cost = |store: &Self| {
            store.chunk_cost
                + ITEM_COST * (store.violations.len() + store.transactions.len() + store.links.len()) as u64
        };
        if cost(self) <= self.capacity {
            return;
        }
        // Dropping a good part at once spares doing it for every batch.
        while let Some((_, chunk)) =
            (cost(self) > self.capacity / 16 * 15 && self.chunks.len() > 1).then(|| self.chunks.pop_front()).flatten()
        {
            self.kept.start = chunk.first_id + chunk.len() as u64;
            self.chunk_cost -= cost_of(&chunk);
            self.violations = self.violations.split_off(&self.kept.start);
            self.transactions = self.transactions.split_off(&self.kept.start);
        }
        let mut troubled = 0;
        self.links.retain_mut(|link| {
            drop_before(&mut link.ids, self.kept.start);
            link.ids.shrink_to(2 * link.ids.len());
            troubled += usize::from(link.errors + link.warnings > 0);
            !link.is_closed
                || !link.ids.is_empty()
                || link.errors + link.warnings > 0 && troubled <= limits::VIEWER_VIOLATIONS
        });
    }
}

pub fn drop_before(ids: &mut VecDeque<u64>, first: u64) {
    ids.drain(..ids.partition_point(|id| *id < first));
}
