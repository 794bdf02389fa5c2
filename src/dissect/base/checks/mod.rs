//! Judges BASE connections against the rules.

pub mod acks;
pub mod agents;
pub mod connection;
mod contents;
pub mod disconnects;
pub mod elements;
pub mod header;
pub mod openings;
pub mod registration;
mod transactions;
pub mod v1;
pub mod v3;
