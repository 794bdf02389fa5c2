//! CRANE, Common Reliable Accounting for Network Element (RFC 3423), in all three of its layouts.

mod checks;
mod description;
mod rules;
mod state;
pub(crate) mod wire;

pub(crate) use description::DESCRIPTION;
