//! `records`: each distinct record once with its final fate, as rows, as totals or as documents.

mod discrepancies;
mod job;
mod rows;
mod sheet;
mod totals;
mod xdr;

pub(crate) use discrepancies::{DiscrepancyFormat, summary_lines, write_discrepancies};
pub(crate) use job::{RecordsFormat, RecordsJob};
