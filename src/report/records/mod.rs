//! `records`: each distinct record once with its final fate, as rows, as totals or as documents.

mod job;
mod rows;
mod sheet;
mod totals;
mod xdr;

pub(crate) use job::{RecordsFormat, RecordsJob};
