//! Live peers.

pub(crate) mod replay;
