//! The viewer.
//!
//! A loader thread analyses and sends batches. Everything else runs on one thread, which does long
//! jobs in slices between keys and sleeps when there is nothing to do.

mod actions;
mod app;
mod chunk;
mod exporting;
mod happenings;
mod heat;
mod keys;
mod loader;
mod prompt;
mod record_table;
mod search;
mod selection;
mod sorting;
mod usage;

mod store;
mod terminal;
#[cfg(test)]
mod tests;
mod timeline;
mod tree;
mod view;
mod views;

pub(crate) use app::Settings;
pub(crate) use terminal::{Leaving, run};
