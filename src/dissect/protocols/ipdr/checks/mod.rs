//! The rules, by what they are about.

mod complaints;
pub mod connection;
mod delivery;
mod liveness;
mod records;
mod session;
mod templates;
mod transactions;
