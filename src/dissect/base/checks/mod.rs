//! Judges BASE connections against the rules.

pub mod acks;
pub mod agents;
pub mod connection;
pub mod disconnects;
pub mod elements;
pub mod header;
pub mod openings;
pub mod registration;
pub mod v1;
pub mod v3;
