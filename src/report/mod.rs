//! Selects and writes what analysis finds, as text, JSON, NDJSON, CSV or pcapng.

mod check;
mod collate;
mod convert;
mod csv;
mod drive;
mod encode;
mod export;
mod json;
mod latency;
mod ledger;
mod listing;
mod ndjson;
mod output;
mod pcapng;
mod press;
mod redact;
mod rules;
mod schema;
mod selection;
mod stats;
mod survey;
mod timings;

use std::io;

pub(crate) use check::{Check, Gate};
pub(crate) use collate::Collator;
pub(crate) use convert::Detail;
pub(crate) use drive::{Consumer, Summary, drive};
pub(crate) use export::{Export, Format, Recipe};
pub(crate) use latency::Latency;
pub(crate) use ledger::{describe_range, headlines};
pub(crate) use listing::{Listing, ack_text, hex_line, message_line};
pub(crate) use output::{Draft, Output, is_same_file};
pub(crate) use rules::{list_rules, rules_markdown};
pub(crate) use schema::json_schema;
pub(crate) use selection::Selection;
pub(crate) use stats::Stats;
pub(crate) use survey::Survey;

use crate::dissect::{Connection, Note, Rule, Transaction, Violation};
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
}

/// One output format.
pub(crate) trait Writer {
    fn write(&mut self, item: Item<'_>) -> io::Result<()>;
    fn finish(&mut self, summary: &Summary) -> io::Result<()>;

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Whether it would rather have a message in its place than wait long for its ACK.
    fn prefers_order(&self) -> bool {
        false
    }
}
