//! Selects and writes what analysis finds, and reads its own reports again.

mod definitions;
mod export;
mod formats;
mod latency;
mod layout;
mod output;
pub(crate) mod page;
mod pen;
mod pipeline;
mod recorded;
mod records;
mod schema;
mod verdict;

pub(crate) use definitions::read_definitions;
pub(crate) use export::{Export, Format};
pub(crate) use formats::check::{Check, Gate};
pub(crate) use formats::listing::{Listing, ack_text, hex_line, message_line};
pub(crate) use formats::rules::{list_rules, rules_markdown};
pub(crate) use formats::stats::Stats;
pub(crate) use latency::Latency;
pub(crate) use output::{Draft, Output, is_same_file, protect};
pub(crate) use pipeline::{
    Collator, Consumer, Detail, FirstPass, Item, Readable, Recipe, Selection, Summary, Writer, drive, prepare,
};
pub(crate) use records::{Key, RecordsFormat, RecordsJob};
pub(crate) use schema::json_schema;
pub(crate) use verdict::{describe_incident, describe_range, headlines};
