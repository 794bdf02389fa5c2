//! `records`: each distinct record once with its final fate, as rows, as totals or as documents.

mod arrangement;
mod discrepancies;
mod field_list;
mod job;
mod json_lines;
mod rows;
mod sheet;
mod totals;
mod xdr;

pub(crate) use arrangement::{Arrangement, Sort};
pub(crate) use discrepancies::{DiscrepancyFormat, summary_lines, write_discrepancies};
pub(crate) use field_list::list_fields;
pub(crate) use job::{RecordsFormat, RecordsJob};
