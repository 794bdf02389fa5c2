//! The state machines, and what outlives a connection.

pub mod documents;
pub mod exporters;
pub mod machines;
pub mod session;
