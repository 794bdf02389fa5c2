//! TCP, as its peers accepted it.
//!
//! One pair of endpoints can hold several connections at once, told apart by their sequence
//! numbers. One that never carries data, such as an unused handshake, is never announced.

mod connection;
mod copies;
mod duplex;
mod half;
mod prediction;
mod segment;
mod skew;
mod table;

pub(in crate::capture) use prediction::Predicted;
pub(super) use segment::Segment;
pub(super) use table::Table;
