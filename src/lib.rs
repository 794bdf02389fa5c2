//! Decodes and judges the BASE (versions 3 and 1), CRANE and IPDR/SP billing protocols.
//!
//! Start with [`analysis`], which gives the answers of the `baseview` command: each record's fate, usage totals,
//! incidents, the ledger and reports.
//!
//! Two layers lie beneath it, for programs that want each event as it happens. [`capture`] turns capture files into
//! ordered stream events. [`dissect`] turns those, from any source, into messages, transactions, usage records and
//! violations.
//!
//! ```
//! use baseview::capture::Capture;
//! use baseview::dissect::{Analyzer, Event, Options};
//!
//! let mut analyzer = Analyzer::new(Options::default());
//! let mut broken = Vec::new();
//! let mut collect = |event: Event<'_>| {
//!     if let Event::Violation(violation) = event {
//!         broken.push(violation.rule.name);
//!     }
//! };
//! Capture::open(["captures/base-lossy.pcap"])?.read(|event| analyzer.feed(event, &mut collect));
//! let ledger = analyzer.finish(&mut collect);
//!
//! assert_eq!(broken, ["base.ack.missing"]);
//! assert_eq!(ledger.totals.unacknowledged, 3);
//! # Ok::<(), baseview::capture::Error>(())
//! ```
#![cfg_attr(not(test), deny(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic))]

pub mod analysis;
pub mod capture;
mod cli;

pub mod dissect;
mod filter;
#[cfg(fuzzing)]
pub mod fuzzing;
mod limits;
mod metrics;

mod peer;
mod preferences;
mod proxy;
mod report;
mod schema;

#[cfg(test)]
mod testing;

mod tui;
mod util;

#[doc(hidden)]
pub use cli::run;
