//! Judges BASE connections against the rules.

pub mod acks;
pub mod agents;
pub mod connection;
mod contents;
pub mod disconnects;
mod elements;
pub mod header;
pub mod openings;
mod records;
pub mod registration;
mod screening;
mod symptoms;
mod transactions;
pub mod v1;
pub mod v3;
mod values;
