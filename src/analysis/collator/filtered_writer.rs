//! Filters and writes what the collator has held.

use std::io;

use foldhash::HashMap;

use super::selection::Selection;
use super::writer::{Item, Writer};
use crate::dissect::{Ack, Connection, OwnedEvent, OwnedMessage, Transaction, Violation};
use crate::filter::Entry;

/// What holding anything costs beyond a message's bytes.
pub(super) const OVERHEAD: usize = 256;

/// A message, with what has become known about it so far.
pub(super) struct Held {
    pub message: OwnedMessage,
    pub ack: Ack,
    pub violations: Vec<Violation>,
    pub transaction: Option<Box<Transaction>>,
    pub is_written: bool,
}

impl Held {
    pub fn new(message: OwnedMessage, is_written: bool) -> Self {
        Self { ack: message.info.initial_ack(), message, violations: Vec::new(), transaction: None, is_written }
    }

    /// Whether nothing has become known about it yet.
    pub fn is_new(&self) -> bool {
        self.ack == self.message.info.initial_ack() && self.violations.is_empty() && self.transaction.is_none()
    }

    pub fn is_settled(&self) -> bool {
        self.ack != Ack::Pending && (!self.message.info.awaits_response || self.transaction.is_some())
    }

    pub fn cost(&self) -> usize {
        OVERHEAD + self.message.get().bytes().len()
    }
}

/// Applies the selection to what the collator releases, and keeps the first error of the writer.
pub(super) struct FilteredWriter<'w> {
    pub writer: &'w mut dyn Writer,
    pub selection: Selection,
    pub connections: HashMap<u32, Box<Connection>>,
    pub begin_ns: i64,
    pub error: Option<io::Error>,
}

impl FilteredWriter<'_> {
    /// An error ends the report.
    pub fn check<T>(&mut self, result: io::Result<T>) -> Option<T> {
        result.map_err(|error| _ = self.error.get_or_insert(error)).ok()
    }

    pub fn write(&mut self, item: Item<'_>) {
        if self.error.is_none() {
            self.error = self.writer.write(item).err();
        }
    }

    fn entry<'a>(connections: &'a HashMap<u32, Box<Connection>>, held: &'a Held, begin_ns: i64) -> Option<Entry<'a>> {
        let message = held.message.get();
        let connection = connections.get(&held.message.info.connection)?;
        let elapsed_ns = message.at().time_ns.saturating_sub(begin_ns);
        Some(Entry {
            message,
            connection,
            ack: held.ack,
            violations: &held.violations,
            transaction: held.transaction.as_deref(),
            elapsed_ns,
        })
    }

    pub fn selects(&self, held: &Held) -> bool {
        held.is_written
            || Self::entry(&self.connections, held, self.begin_ns).is_some_and(|entry| self.selection.includes(&entry))
    }

    /// Writes the message with its violations, unless that was done or it is not wanted.
    pub fn offer(&mut self, held: &mut Held) {
        let Some(entry) =
            Self::entry(&self.connections, held, self.begin_ns).filter(|_| !held.is_written && self.error.is_none())
        else {
            return;
        };
        if self.selection.includes(&entry) {
            let violations = entry.violations.iter().map(|violation| Item::Violation { violation, with_message: true });
            self.error = [Item::Message(&entry)]
                .into_iter()
                .chain(violations)
                .try_for_each(|item| self.writer.write(item))
                .err();
            held.is_written = true;
        }
    }

    pub fn settled(&mut self, held: &Held) {
        if let Some(entry) = Self::entry(&self.connections, held, self.begin_ns).filter(|_| self.error.is_none()) {
            self.error = self.writer.write(Item::Settled(&entry)).err();
        }
    }

    pub fn other(&mut self, other: &OwnedEvent) {
        match other {
            OwnedEvent::Opened(connection) if self.selection.may_include(connection) => {
                self.write(Item::Opened(connection));
            }
            OwnedEvent::Opened(_) | OwnedEvent::Acknowledgement(_) => {}
            OwnedEvent::Closed(connection) => {
                self.connections.remove(&connection.id);
                if self.selection.may_include(connection) {
                    self.write(Item::Closed(connection));
                }
            }
            OwnedEvent::Transaction(transaction) => self.write(Item::Transaction(transaction)),
            OwnedEvent::Violation(violation) => {
                let connection = self.connections.get(&violation.connection);
                let elapsed_ns = violation.at.time_ns.saturating_sub(self.begin_ns);
                if connection
                    .is_none_or(|connection| self.selection.includes_violation(violation, connection, elapsed_ns))
                {
                    self.write(Item::Violation { violation, with_message: false });
                }
            }
            OwnedEvent::Withdrawn { rule, message } => self.write(Item::Withdrawn { rule, message: *message }),
            OwnedEvent::Note(note) => self.write(Item::Note(note)),
        }
    }
}
