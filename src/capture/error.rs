//! Why input cannot be read at all.

use crate::text::escape;

/// Input that is no readable capture. Damage further in is reported as a note instead.
#[derive(Debug, thiserror::Error)]
#[error("{}: {reason}", escape(name))]
pub struct Error {
    name: String,
    reason: String,
}

impl Error {
    pub(crate) fn new(name: &str, reason: impl std::fmt::Display) -> Self {
        Self { name: name.to_owned(), reason: reason.to_string() }
    }
}
