//! The ledger of the JSON report. Keys are added, never renamed or removed.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::redact::Text;
use super::values::Sum;

/// Counts of records.
#[derive(Clone, Copy, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Totals {
    /// Transmissions of records.
    pub sent: u64,
    /// Transmissions of a record that was sent before.
    pub repeated: u64,
    /// Distinct records that no connection acknowledged.
    pub unacknowledged: u64,
    /// DSNs that were skipped and never seen, and records that the exporter admits to have dropped.
    pub missing: u64,
    /// Distinct records whose ACK the capture may have missed, or ended before.
    pub unknown: u64,
}

/// What became of all records.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Ledger<'a> {
    #[serde(flatten)]
    pub totals: Totals,
    /// One per BASE agent, or session of CRANE or IPDR/SP, those with losses first.
    pub accounts: Vec<Account<'a>>,
}

/// The records of one agent or session, across all its connections.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Account<'a> {
    /// What records call it in their `account`.
    pub id: Option<u32>,
    pub protocol: Text<'a>,
    pub owner: Text<'a>,
    /// The exporter's latest address, and the name that it announced.
    #[serde(default)]
    pub address: Text<'a>,
    pub name: Option<Text<'a>>,
    pub verdict: Text<'a>,
    #[serde(flatten)]
    pub totals: Totals,
    /// Sequence numbers that the capture lacks, although nothing proves them skipped.
    #[serde(default)]
    pub unseen: u64,
    /// The part of `missing` that only the exporter's own count shows, and that has no range.
    #[serde(default)]
    pub dropped: u64,
    /// The same for all accounts of one device, where it may have several.
    pub device: Option<Text<'a>>,
    /// False when the capture may have missed records.
    pub complete: bool,
    /// True if a repeat may have gone unnoticed, because it came after too many other records.
    #[serde(default)]
    pub may_hide_repeats: bool,
    pub ranges: Vec<Range<'a>>,
}

/// Consecutive records with the same fate.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Range<'a> {
    /// `unacknowledged`, `repeated`, `missing`, or `unseen` for a hole that the capture cannot explain.
    pub fate: Text<'a>,
    /// A DSN or, in BASE, a record's place among its agent's, from 1.
    pub first: u64,
    pub last: u64,
    pub records: u64,
    pub first_frame: u64,
    pub last_frame: u64,
    pub load: Vec<Load<'a>>,
}

/// One load parameter over a range. Averages, percentages, rates and levels have no total, and are left out.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Load<'a> {
    pub name: Text<'a>,
    pub unit: Text<'a>,
    /// `sum`, `maximum` or `minimum`.
    #[serde(default)]
    pub aggregation: Text<'a>,
    pub total: Sum,
}
