//! The report's own types, so that its schema outlives any refactoring, and the way into them.

pub mod convert;
pub mod encode;
mod redact;
pub mod timings;
mod types;

pub(crate) use types::*;
