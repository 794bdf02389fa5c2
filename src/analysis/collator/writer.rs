//! What the collator hands to an output.

use std::io;

use crate::analysis::pass::{Consumer, PassState};
use crate::analysis::summary::Summary;
use crate::dissect::{Connection, Event, Note, Rule, Transaction, Violation};
use crate::filter::Entry;
/// One thing for a report to write.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Item<'a> {
    Opened(&'a Connection),
    Closed(&'a Connection),
    Message(&'a Entry<'a>),
    /// A message that was written while its ACK was pending has been settled.
    Settled(&'a Entry<'a>),
    Transaction(&'a Transaction),
    /// `with_message` says that its message, which lists it, was written just before.
    Violation {
        violation: &'a Violation,
        with_message: bool,
    },
    Withdrawn {
        rule: &'static Rule,
        message: u64,
    },
    Note(&'a Note),
    Incident(crate::analysis::IncidentUpdate<'a>),
}

/// One output format.
pub(crate) trait Writer {
    fn write(&mut self, item: Item<'_>) -> io::Result<()>;
    fn finish(&mut self, summary: &Summary) -> io::Result<()>;

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// A writer that lists no messages is spared the holding of them, unless a filter needs that.
    fn wants_messages(&self) -> bool {
        true
    }

    /// Whether it wants every message, to judge each record on its own.
    fn filters_records(&self) -> bool {
        false
    }

    /// Whether it would rather have a message in its place than wait long for its ACK.
    fn prefers_order(&self) -> bool {
        false
    }
}

/// Hands all events but messages straight to a writer.
pub(in crate::analysis) struct WithoutMessages<'w> {
    writer: &'w mut dyn Writer,
    result: io::Result<()>,
}

impl<'w> WithoutMessages<'w> {
    pub fn new(writer: &'w mut dyn Writer) -> Self {
        Self { writer, result: Ok(()) }
    }

    pub fn finish(self) -> io::Result<()> {
        self.result
    }
}

impl Consumer for WithoutMessages<'_> {
    fn event(&mut self, event: Event<'_>) {
        let item = match event {
            Event::Message(_) | Event::Acknowledgement(_) => return,
            Event::Opened(connection) => Item::Opened(connection),
            Event::Closed(connection) => Item::Closed(connection),
            Event::Transaction(transaction) => Item::Transaction(transaction),
            Event::Violation(violation) => Item::Violation { violation, with_message: false },
            Event::Withdrawn { rule, message } => Item::Withdrawn { rule, message },
            Event::Note(note) => Item::Note(note),
        };
        if self.result.is_ok() {
            self.result = self.writer.write(item);
        }
    }

    fn wants_messages(&self) -> bool {
        false
    }

    fn tick(&mut self, _: &PassState<'_>) -> bool {
        self.result.is_ok()
    }
}
