//! One file per output. `parallel` spreads the encoding of the large ones over threads.

pub mod check;
pub mod csv;
pub mod html;
pub mod json;
pub mod listing;
pub mod ndjson;
mod parallel;
pub mod pcapng;
pub mod rules;
pub(crate) mod screenful;
pub mod stats;
