//! CRANE's state machines, and what outlives a connection.

pub mod clients;
pub mod machines;
