//! What the user wants a report to hold.

use std::sync::Arc;

use crate::filter::Filter;
use crate::report::schema::timings::WholeTimings;

/// What a report holds.
#[derive(Clone, Debug, Default)]
pub(crate) struct Recipe {
    pub filter: Filter,
    pub around_violations: Option<u64>,
    pub whole_timings: Option<Arc<WholeTimings>>,
    pub redact: bool,
    pub detail: Detail,
    /// Lines are wanted as things happen, even before a message's ACK is known.
    pub is_live: bool,
}

/// What is written of each message beyond its line.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Detail {
    pub tree: bool,
    pub bytes: bool,
}

impl Detail {
    pub const FULL: Self = Self { tree: true, bytes: true };
}
