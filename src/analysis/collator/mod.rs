//! Holds each message until its ACK, its violations and its transaction are known, then filters it.

mod filtered_writer;
mod parked;
mod selection;
mod writer;

use std::collections::{BTreeMap, VecDeque};
use std::io;

use filtered_writer::{FilteredWriter, Held, OVERHEAD};
use foldhash::HashMap;
use parked::ParkedMessages;
pub(crate) use selection::Selection;
pub(super) use writer::WithoutMessages;
pub(crate) use writer::{Item, Writer};

use super::caveats::Caveat;
use super::pass::{Consumer, PassState};
use crate::capture::NoteKind;
use crate::dissect::{Event, Note, OwnedEvent, OwnedMessage, Transaction, Violation};
use crate::limits;

/// How much may queue behind a message that waits, before that message is set aside.
const QUEUE_BYTES: usize = 8 << 20;
/// How much is set aside in memory before messages are parked in a spill file.
const ASIDE_BYTES: usize = 256 << 10;

/// Joins each message with its ACK, its violations and its transaction, and hands those that are selected to a writer.
/// Messages keep their order, unless one waits so long that the queue behind it would overflow.
pub(crate) struct Collator<'w> {
    output: FilteredWriter<'w>,
    /// Consecutive messages, up to the latest.
    queue: VecDeque<Held>,
    /// The events that are no messages, each with the ID of the message that it precedes.
    others: VecDeque<(u64, OwnedEvent)>,
    queued_bytes: usize,
    /// Messages that waited too long to keep their place.
    aside: BTreeMap<u64, Held>,
    aside_bytes: usize,
    parked: ParkedMessages,
    /// Set once a limit has made the collator write a message without its answer.
    overflow: Option<Caveat>,
    next_id: u64,
    /// On a live input, messages below this ID have waited a tick and are due.
    due_below: u64,
}

impl<'w> Collator<'w> {
    pub fn new(writer: &'w mut dyn Writer, selection: Selection) -> Self {
        let selection = if writer.filters_records() { selection.unfiltered() } else { selection };
        let output = FilteredWriter { writer, selection, connections: HashMap::default(), begin_ns: 0, error: None };
        Self {
            output,
            queue: VecDeque::new(),
            others: VecDeque::new(),
            queued_bytes: 0,
            aside: BTreeMap::new(),
            aside_bytes: 0,
            parked: ParkedMessages::default(),
            overflow: None,
            next_id: 0,
            due_below: 0,
        }
    }

    fn first_queued(&self) -> u64 {
        self.next_id - self.queue.len() as u64
    }

    fn enqueue(&mut self, other: OwnedEvent) {
        self.queued_bytes += OVERHEAD;
        self.others.push_back((self.next_id, other));
    }

    /// Changes a held message. Returns `None` if it is gone.
    fn change<T>(&mut self, id: u64, change: impl FnOnce(&mut Held, &mut FilteredWriter<'w>) -> T) -> Option<T> {
        if let Some(index) = id.checked_sub(self.first_queued()) {
            return Some(change(self.queue.get_mut(index as usize)?, &mut self.output));
        }
        let mut held = self.take_aside(id)?;
        let result = change(&mut held, &mut self.output);
        if held.is_settled() || self.output.writer.prefers_order() {
            self.output.offer(&mut held);
        }
        if !held.is_settled() {
            self.keep_aside(id, held);
        }
        Some(result)
    }

    fn violation(&mut self, violation: &Violation) {
        let attach = |held: &mut Held, output: &mut FilteredWriter<'_>| {
            held.violations.push(violation.clone());
            if held.is_written {
                output.write(Item::Violation { violation, with_message: false });
            }
        };
        if violation.message.and_then(|id| self.change(id, attach)).is_none() {
            self.enqueue(OwnedEvent::Violation(violation.clone()));
        }
    }

    fn transaction(&mut self, transaction: &Transaction) {
        let mut is_wanted = self.output.selection.is_everything();
        for id in [transaction.request].into_iter().chain(transaction.response) {
            let attach = |held: &mut Held, output: &mut FilteredWriter<'_>| {
                held.transaction = Some(Box::new(transaction.clone()));
                is_wanted = is_wanted || output.selects(held);
            };
            self.change(id, attach);
        }
        if is_wanted {
            self.enqueue(OwnedEvent::Transaction(transaction.clone()));
        }
    }

    /// Passes on all that is ready, and the messages below `due_below` even if they are not.
    fn release(&mut self, due_below: u64) {
        loop {
            let first = self.first_queued();
            if let Some((_, other)) = self.others.front().filter(|(before, _)| *before <= first) {
                self.output.other(other);
                self.others.pop_front();
                self.queued_bytes -= OVERHEAD;
                continue;
            }
            let is_due = first < due_below || self.queued_bytes > QUEUE_BYTES;
            let Some(mut held) = self.queue.pop_front() else { return };
            if !is_due && !held.is_settled() {
                return self.queue.push_front(held);
            }
            self.queued_bytes -= held.cost();
            if held.is_settled() || self.output.writer.prefers_order() {
                self.output.offer(&mut held);
            }
            if !held.is_settled() {
                self.set_aside(first, held);
            }
        }
    }

    fn set_aside(&mut self, id: u64, held: Held) {
        let may_park = self.aside_bytes >= ASIDE_BYTES && held.is_new();
        let is_parked =
            may_park && self.output.check(self.parked.put(&held.message.get(), held.is_written)) == Some(true);
        if !is_parked {
            self.keep_aside(id, held);
        }
    }

    fn take_aside(&mut self, id: u64) -> Option<Held> {
        if let Some(held) = self.aside.remove(&id) {
            self.aside_bytes -= held.cost();
            return Some(held);
        }
        let (message, is_written) = self.output.check(self.parked.take(id))??;
        Some(Held::new(message, is_written))
    }

    fn keep_aside(&mut self, id: u64, held: Held) {
        self.aside_bytes += held.cost();
        self.aside.insert(id, held);
        while let Some((_, mut oldest)) =
            (self.aside_bytes > limits::REPORT_BYTES).then(|| self.aside.pop_first()).flatten()
        {
            self.aside_bytes -= oldest.cost();
            self.output.offer(&mut oldest);
            if self.overflow.is_none() {
                let text = format!(
                    "messages that await an answer reached the limit of {} bytes in memory and {} on disk; some are written without it",
                    limits::REPORT_BYTES,
                    limits::REPORT_DISK_BYTES
                );
                let note = Note {
                    kind: NoteKind::ReportLimit.name(),
                    connection: None,
                    at: oldest.message.info.at,
                    text,
                    detail: None,
                };
                self.overflow = Caveat::of_note(&note);
                self.output.write(Item::Note(&note));
            }
        }
    }

    fn flush(&mut self) {
        if self.output.error.is_none() {
            self.output.error = self.output.writer.flush().err();
        }
    }

    /// Writes all that is still held. Returns the caveat that a limit calls for.
    pub fn finish(mut self) -> io::Result<Option<Caveat>> {
        self.release(u64::MAX);
        while let Some(id) = self.aside.keys().next().copied().into_iter().chain(self.parked.first()).min()
            && let Some(mut held) = self.take_aside(id)
        {
            self.output.offer(&mut held);
        }
        self.output.error.map_or(Ok(self.overflow), Err)
    }
}

impl Consumer for Collator<'_> {
    fn begin(&mut self, time_ns: i64) {
        self.output.begin_ns = time_ns;
    }

    fn event(&mut self, event: Event<'_>) {
        match event {
            Event::Opened(connection) => {
                self.output.connections.insert(connection.id, Box::new(connection.clone()));
                self.enqueue(OwnedEvent::Opened(connection.clone()));
            }
            Event::Message(message) => {
                // Only now is it certain that the last message has all its own violations.
                self.release(0);
                let held = Held::new(OwnedMessage::new(&message), false);
                self.next_id = message.id() + 1;
                self.queued_bytes += held.cost();
                self.queue.push_back(held);
            }
            Event::Acknowledgement(acknowledgement) => {
                self.change(acknowledgement.message, |held, output| {
                    held.ack = acknowledgement.ack;
                    if held.is_written {
                        output.settled(held);
                    }
                });
            }
            Event::Transaction(transaction) => self.transaction(transaction),
            Event::Violation(violation) => self.violation(violation),
            Event::Withdrawn { rule, message } => {
                let withdraw = |held: &mut Held, _: &mut FilteredWriter<'_>| {
                    held.violations.retain(|violation| violation.rule != rule);
                    held.is_written
                };
                if self.change(message, withdraw) != Some(false) {
                    self.enqueue(OwnedEvent::Withdrawn { rule, message });
                }
            }
            Event::Note(note) => self.enqueue(OwnedEvent::Note(note.clone())),
            Event::Closed(connection) => self.enqueue(OwnedEvent::Closed(connection.clone())),
        }
        if self.queued_bytes > 2 * QUEUE_BYTES && self.others.len() > 1000 {
            self.release(0);
        }
    }

    fn incident(&mut self, update: super::IncidentUpdate<'_>) {
        if self.output.writer.prefers_order() {
            self.output.write(Item::Incident(update));
        }
    }

    fn idle(&mut self) {
        self.release(0);
        self.flush();
    }

    fn tick(&mut self, state: &PassState<'_>) -> bool {
        if state.is_live && self.output.writer.prefers_order() {
            let due_below = std::mem::replace(&mut self.due_below, self.next_id);
            self.release(due_below);
            self.flush();
        }
        self.output.error.is_none()
    }
}
