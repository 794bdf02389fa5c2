//! What the pipeline hands to a format.

use std::io;

use crate::dissect::{Connection, Note, Rule, Transaction, Violation};
use crate::filter::Entry;
use crate::report::Summary;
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
}

/// One output format.
pub(crate) trait Writer {
    fn write(&mut self, item: Item<'_>) -> io::Result<()>;
    fn finish(&mut self, summary: &Summary) -> io::Result<()>;

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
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
