//! Tests through the library and through the real binary.
#![allow(clippy::unwrap_used, clippy::too_many_lines, missing_docs)]

#[path = "../kit/mod.rs"]
mod kit;

mod base_rules;
mod crane_rules;
mod generated;
mod support;
