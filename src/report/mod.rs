//! Writes what [`analysis`](crate::analysis) finds: as reports, rows, totals and text for a terminal.

mod cell;
mod convert;
mod export;
mod formats;
mod options;
mod output;
mod records;

pub(crate) use export::{Export, Format};
pub(crate) use formats::check::Check;
pub(crate) use formats::listing::{Listing, ack_text, hex_line, message_line};
pub(crate) use formats::rules::{list_rules, rules_markdown};
pub(crate) use formats::screenful::screenful;
pub(crate) use formats::stats::Stats;
pub(crate) use options::{Detail, ExportOptions};
pub(crate) use output::{Draft, Output, is_same_file, protect};
pub(crate) use records::{
    Arrangement, DiscrepancyFormat, RecordsFormat, RecordsJob, Sort, list_fields, summary_lines, write_discrepancies,
};
