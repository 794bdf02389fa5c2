//! Selects and writes what analysis finds, as text, JSON, NDJSON, CSV or pcapng.

mod definitions;
mod export;
mod formats;
mod latency;
mod output;
mod pipeline;
mod schema;
mod verdict;

pub(crate) use definitions::read_definitions;
pub(crate) use export::{Export, Format};
pub(crate) use formats::check::{Check, Gate};
pub(crate) use formats::listing::{Listing, ack_text, hex_line, message_line};
pub(crate) use formats::rules::{list_rules, rules_markdown};
pub(crate) use formats::stats::Stats;
pub(crate) use latency::Latency;
pub(crate) use output::{Draft, Output, is_same_file};
pub(crate) use pipeline::{Collator, Consumer, Detail, FirstPass, Item, Recipe, Selection, Summary, Writer, drive};
pub(crate) use schema::json_schema;
pub(crate) use verdict::{describe_range, headlines};
