//! What a record says about the running counters of its flow.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// Tells the counters of a flow apart. It is below 32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Counter(pub u8);

impl Counter {
    pub const OCTETS: Self = Self(0);
    /// The packets that carried those octets.
    pub const PACKETS: Self = Self(1);

    pub fn bit(self) -> u32 {
        1u32.unbounded_shl(self.0.into())
    }
}

/// When a reading was taken, by each clock that tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Clocks {
    /// The exporter's uptime in hundredths of a second. It never jumps, but wraps after 497 days.
    pub uptime: Option<u32>,
    /// The exporter's wall clock, in milliseconds since 1970. It may be wrong, and may jump.
    pub wall_ms: Option<std::num::NonZeroI64>,
    /// The capture's clock when the record passed, which may be long after it was made.
    pub seen_ms: i64,
}

/// The values of a flow's counters at one moment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Reading {
    /// A hash of what identifies the flow within its exporter.
    pub flow: u64,
    pub clocks: Clocks,
    /// How long the flow had lived, if the record tells.
    pub age_ms: Option<i64>,
    /// The flow has ended.
    pub is_last: bool,
    /// In the order of the record's fields.
    pub values: SmallVec<[(Counter, u64); 4]>,
}
