//! Tests through the library and through the real binary.
#![allow(clippy::unwrap_used, clippy::too_many_lines, missing_docs)]

#[path = "../kit/mod.rs"]
mod kit;

mod analysis;
mod base_rules;
mod command_line;
mod compatibility;
mod crane_rules;
mod evidence;
mod exports;
mod files;
mod filters;
mod fleet;
mod generated;
mod ipdr;
mod known_answers;
mod layers;
mod ledger;
mod limits;
mod live;
mod loss;
mod manual;
mod noise;
mod peers;
mod proxy;
mod reassembly;
mod reconcile;
mod reports;

mod support;
mod verdicts;
mod viewer;
