//! `records`: each distinct record once with its final fate, as rows, as totals or as documents.

mod cells;
mod distiller;
mod documents;
mod job;
mod relay;
mod rows;
mod sheet;
mod sorted;
mod spool;
mod totals;

pub(crate) use job::{RecordsFormat, RecordsJob};
pub(crate) use totals::Key;
