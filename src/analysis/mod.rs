//! The answers: each record's fate, usage totals, incidents and the ledger, each with its caveats.
//!
//! An [`Analysis`] names an input and how to read it. Each of its methods reads the input as often as its answer
//! needs, and returns a [`Summary`], whose [`Caveat`]s say what the answer leaves out.
//!
//! ```
//! use baseview::analysis::{Amount, Analysis, Filter, Grouping};
//!
//! let analysis = Analysis::open(["captures/base-lossy.pcap"])?.filter(Filter::parse("fate == lost")?);
//!
//! let mut lost = Vec::new();
//! let summary = analysis.records(|unique| {
//!     lost.push(unique.record().id.clone());
//!     Ok(())
//! })?;
//! assert_eq!(lost.len(), 3);
//! assert_eq!(summary.verdict(), ["3 of 21 records from agent 0x1a2b were never acknowledged"]);
//! summary.caveats().iter().for_each(|caveat| eprintln!("{caveat}"));
//!
//! let totals = analysis.totals(&Grouping::by(["exporter"])?)?;
//! assert_eq!(totals.measures()[0].title, "octets");
//! for total in totals.iter()? {
//!     assert!(matches!(total?.lost_usage[0], Some(Amount::Integer(1..))));
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod caveats;
mod collator;
mod definitions;
mod growth;
mod layout;
mod live_incidents;
mod message_store;
mod pass;
mod plan;
mod reconcile;
mod recorded;
mod records;
mod source;
mod summary;
mod timings;
mod totals;
mod verdict;
mod violation_survey;

pub use caveats::{Caveat, CaveatKind};
pub(crate) use collator::{Collator, Item, Selection, Writer};
pub use definitions::Definitions;
pub use growth::Growth;
pub(crate) use layout::{Layouts, labels};
pub(crate) use live_incidents::IncidentUpdate;
pub(crate) use message_store::MessageStore;
pub(crate) use pass::{Consumer, Pass, PassState};
pub use pass::{Observer, Progress};
pub use plan::Analysis;
pub(crate) use plan::protocol_index;
pub(crate) use reconcile::{Discrepancy, Reconciliation};
pub use records::UniqueRecord;
pub(crate) use source::InputSource;
pub use summary::Summary;
pub(crate) use timings::{Latencies, Timings, WholeTimings};
pub(crate) use totals::Key;
pub use totals::{Amount, Grouping, KeyValue, Measure, Total, UsageTotals};
pub(crate) use verdict::{describe_incident, describe_range};
pub(crate) use violation_survey::ViolationSurvey;

pub use crate::dissect::{Anomaly, AnomalyKind, Basis, Incident, IncidentKind, Party, RecordFate};
pub use crate::filter::{Error as FilterError, Filter};

/// How [`Analysis::write_report`] writes a report.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct ReportOptions {
    /// Writes one event per line, and not one JSON object.
    pub ndjson: bool,
    /// Replaces values, names and addresses by pseudonyms, and leaves out the messages' bytes.
    pub redact: bool,
}
