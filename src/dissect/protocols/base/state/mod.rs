//! BASE's state machines, and what outlives a connection.

pub mod agent;
pub mod content;
pub mod policies;
pub mod records;
pub mod v1;
pub mod v3;
