//! Decodes and judges the BASE and CRANE billing protocols.
#![cfg_attr(not(test), deny(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic))]

mod bytes;
pub mod capture;
mod cli;
pub mod dissect;
mod filter;
mod limits;
mod pair;
mod proxy;
mod report;
#[cfg(test)]
mod testing;
mod text;
mod tui;

pub use cli::run;
