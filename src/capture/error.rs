//! Why input cannot be read at all.

use crate::util::text::escape;

/// Input that is no readable capture. Damage further in is reported as a note instead.
#[derive(Debug, thiserror::Error)]
#[error("{}: {reason}", escape(name))]
pub struct Error {
    name: String,
    reason: String,
    /// Nothing is wrong but that the file has no whole header yet.
    pub(crate) is_unwritten: bool,
}

impl Error {
    pub(crate) fn new(name: &str, reason: impl std::fmt::Display) -> Self {
        Self { name: name.to_owned(), reason: reason.to_string(), is_unwritten: false }
    }

    pub(crate) fn unwritten(name: &str, reason: &str) -> Self {
        Self { is_unwritten: true, ..Self::new(name, reason) }
    }
}
