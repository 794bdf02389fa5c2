//! Holds each message until its ACK, its violations and its transaction are known, then filters it.

use std::collections::{BTreeMap, VecDeque};
use std::io;

use foldhash::HashMap;

use super::outlet::{Held, OVERHEAD, Other, Outlet};
use super::shelf::Shelf;
use super::writer::{Item, Writer};
use crate::capture::Feed;
use crate::capture::NoteKind;
use crate::dissect::{Analyzer, Event, Note, OwnedMessage, Transaction, Violation};
use crate::limits;
use crate::report::{Consumer, Selection, Summary};

/// How much may queue behind a message that waits, before it is set aside.
const QUEUE_BYTES: usize = 8 << 20;
/// Each open connection takes so much from that, since thousands need the memory themselves.
const CONNECTION_BYTES: usize = 1536;
/// What is left of the queue at least, and what is set aside in memory before the shelf is used.
const MODEST_BYTES: usize = 256 << 10;

pub(crate) struct Collator<'w> {
    outlet: Outlet<'w>,
    /// Consecutive messages, up to the latest.
    queue: VecDeque<Held>,
    /// Each with the ID of the message that it precedes.
    others: VecDeque<(u64, Other)>,
    queued_bytes: usize,
    /// Messages that waited too long to keep their place.
    aside: BTreeMap<u64, Held>,
    aside_bytes: usize,
    shelf: Shelf,
    has_overflowed: bool,
    next_id: u64,
    /// On a live input, messages below this ID have waited a tick and are due.
    due_below: u64,
}

impl<'w> Collator<'w> {
    pub fn new(writer: &'w mut dyn Writer, selection: Selection) -> Self {
        let selection = if writer.filters_records() { selection.unfiltered() } else { selection };
        let outlet = Outlet { writer, selection, connections: HashMap::default(), begin_ns: 0, error: None };
        let (queue, others, aside) = Default::default();
        Self {
            outlet,
            queue,
            others,
            queued_bytes: 0,
            aside,
            aside_bytes: 0,
            shelf: Shelf::default(),
            has_overflowed: false,
            next_id: 0,
            due_below: 0,
        }
    }

    fn first_queued(&self) -> u64 {
        self.next_id - self.queue.len() as u64
    }

    fn enqueue(&mut self, other: Other) {
        self.queued_bytes += OVERHEAD;
        self.others.push_back((self.next_id, other));
    }

    /// Changes a held message. Returns `None` if it is gone.
    fn change<T>(&mut self, id: u64, change: impl FnOnce(&mut Held, &mut Outlet<'w>) -> T) -> Option<T> {
        if let Some(index) = id.checked_sub(self.first_queued()) {
            return Some(change(self.queue.get_mut(index as usize)?, &mut self.outlet));
        }
        let mut held = self.take_aside(id)?;
        let result = change(&mut held, &mut self.outlet);
        if held.is_settled() || self.outlet.writer.prefers_order() {
            self.outlet.offer(&mut held);
        }
        if !held.is_settled() {
            self.keep_aside(id, held);
        }
        Some(result)
    }

    fn violation(&mut self, violation: &Violation) {
        let attach = |held: &mut Held, outlet: &mut Outlet<'_>| {
            held.violations.push(violation.clone());
            if held.is_written {
                outlet.write(Item::Violation { violation, with_message: false });
            }
        };
        if violation.message.and_then(|id| self.change(id, attach)).is_none() {
            self.enqueue(Other::Violation(violation.clone()));
        }
    }

    fn transaction(&mut self, transaction: &Transaction) {
        let mut is_wanted = self.outlet.selection.is_everything();
        for id in [transaction.request].into_iter().chain(transaction.response) {
            let attach = |held: &mut Held, outlet: &mut Outlet<'_>| {
                held.transaction = Some(Box::new(transaction.clone()));
                is_wanted = is_wanted || outlet.selects(held);
            };
            self.change(id, attach);
        }
        if is_wanted {
            self.enqueue(Other::Transaction(transaction.clone()));
        }
    }

    /// Passes on all that is ready, and the messages below `due_below` even if they are not.
    fn release(&mut self, due_below: u64) {
        let room = QUEUE_BYTES.saturating_sub(self.outlet.connections.len() * CONNECTION_BYTES).max(MODEST_BYTES);
        loop {
            let first = self.first_queued();
            if let Some((_, other)) = self.others.front().filter(|(before, _)| *before <= first) {
                self.outlet.other(other);
                self.others.pop_front();
                self.queued_bytes -= OVERHEAD;
                continue;
            }
            let is_due = first < due_below || self.queued_bytes > room;
            let Some(mut held) = self
                .queue
                .front()
                .is_some_and(|held| is_due || held.is_settled())
                .then(|| self.queue.pop_front())
                .flatten()
            else {
                return;
            };
            self.queued_bytes -= held.cost();
            if held.is_settled() || self.outlet.writer.prefers_order() {
                self.outlet.offer(&mut held);
            }
            if !held.is_settled() {
                self.set_aside(first, held);
            }
        }
    }

    fn set_aside(&mut self, id: u64, held: Held) {
        let is_for_shelf = self.aside_bytes >= MODEST_BYTES && held.is_new();
        if !is_for_shelf || self.shelf.put(&held.stored.get(), held.is_written).is_none() {
            self.keep_aside(id, held);
        }
    }

    fn take_aside(&mut self, id: u64) -> Option<Held> {
        if let Some(held) = self.aside.remove(&id) {
            self.aside_bytes -= held.cost();
            return Some(held);
        }
        let (stored, is_written) = self.outlet.check(self.shelf.take(id))??;
        Some(Held::new(stored, is_written))
    }

    fn keep_aside(&mut self, id: u64, held: Held) {
        self.aside_bytes += held.cost();
        self.aside.insert(id, held);
        while let Some((_, mut oldest)) =
            (self.aside_bytes > limits::REPORT_BYTES).then(|| self.aside.pop_first()).flatten()
        {
            self.aside_bytes -= oldest.cost();
            self.outlet.offer(&mut oldest);
            if !std::mem::replace(&mut self.has_overflowed, true) {
                let text = format!(
                    "messages that await an answer reached the limit of {} bytes in memory and {} on disk; some are written without it",
                    limits::REPORT_BYTES,
                    limits::REPORT_DISK_BYTES
                );
                self.outlet.write(Item::Note(&Note {
                    kind: NoteKind::ReportLimit.name(),
                    connection: None,
                    at: oldest.stored.info.at,
                    text,
                    detail: None,
                }));
            }
        }
    }

    fn flush(&mut self) {
        if self.outlet.error.is_none() {
            self.outlet.error = self.outlet.writer.flush().err();
        }
    }

    pub fn finish(mut self, summary: &Summary) -> io::Result<()> {
        self.release(u64::MAX);
        while let Some(id) = self.aside.keys().next().copied().into_iter().chain(self.shelf.first()?).min()
            && let Some(mut held) = self.take_aside(id)
        {
            self.outlet.offer(&mut held);
        }
        self.outlet.error.map_or_else(|| self.outlet.writer.finish(summary), Err)
    }
}

impl Consumer for Collator<'_> {
    fn begin(&mut self, time_ns: i64) {
        self.outlet.begin_ns = time_ns;
    }

    fn event(&mut self, event: Event<'_>) {
        match event {
            Event::Opened(connection) => {
                self.outlet.connections.insert(connection.id, Box::new(connection.clone()));
                self.enqueue(Other::Opened(connection.clone()));
            }
            Event::Message(message) => {
                // Only now is it certain that the last message has all its own violations.
                self.release(0);
                let held = Held::new(OwnedMessage::new(&message), false);
                (self.next_id, self.queued_bytes) = (message.id() + 1, self.queued_bytes + held.cost());
                self.queue.push_back(held);
            }
            Event::Acknowledgement(acknowledgement) => {
                self.change(acknowledgement.message, |held, outlet| {
                    held.ack = acknowledgement.ack;
                    if held.is_written {
                        outlet.settled(held);
                    }
                });
            }
            Event::Transaction(transaction) => self.transaction(transaction),
            Event::Violation(violation) => self.violation(violation),
            Event::Withdrawn { rule, message } => {
                let withdraw = |held: &mut Held, _: &mut Outlet<'_>| {
                    held.violations.retain(|violation| violation.rule != rule);
                    held.is_written
                };
                if self.change(message, withdraw) != Some(false) {
                    self.enqueue(Other::Withdrawn(rule, message));
                }
            }
            Event::Note(note) => self.enqueue(Other::Note(note.clone())),
            Event::Closed(connection) => self.enqueue(Other::Closed(connection.clone())),
        }
        if self.queued_bytes > 2 * QUEUE_BYTES && self.others.len() > 1000 {
            self.release(0);
        }
    }

    fn idle(&mut self) {
        self.release(0);
        self.flush();
    }

    fn tick(&mut self, feed: &dyn Feed, _: &Analyzer) -> bool {
        if feed.is_live() && self.outlet.writer.prefers_order() {
            let due_below = std::mem::replace(&mut self.due_below, self.next_id);
            self.release(due_below);
            self.flush();
        }
        self.outlet.error.is_none()
    }
}
