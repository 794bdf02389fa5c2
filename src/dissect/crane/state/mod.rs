//! CRANE's state machines, and what outlives a connection.

pub mod account;
pub mod clients;
pub mod machines;
pub mod runs;
