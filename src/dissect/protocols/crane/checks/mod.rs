//! Judges CRANE connections against the rules.

pub mod announcements;
pub mod borrowing;
pub mod connection;
pub mod delivery;
pub mod session;
pub mod transactions;
