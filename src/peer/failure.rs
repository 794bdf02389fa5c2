//! Why a live peer's script ends early.

use std::fmt;

/// Each holds a sentence for the user.
#[derive(Debug)]
pub enum Failure {
    /// No connection came about.
    Unreached(String),
    /// The other peer has ended the connection.
    Closed(String),
    /// What was expected, and what came.
    Wrong(String),
    /// The other peer offers nothing that the script could go on with.
    Skipped(String),
}

pub type Outcome<T = ()> = Result<T, Failure>;

impl fmt::Display for Failure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Unreached(text) | Self::Closed(text) | Self::Wrong(text) | Self::Skipped(text)) = self;
        formatter.write_str(text)
    }
}

impl Failure {
    pub fn expected(what: impl fmt::Display, instead: impl fmt::Display) -> Self {
        Self::Wrong(format!("expected {what}, but {instead}"))
    }

    pub fn overdue(what: impl fmt::Display, waited: std::time::Duration) -> Self {
        Self::expected(what, format_args!("none came in {}", crate::util::text::duration(waited.as_nanos() as u64)))
    }

    pub fn skipped(reason: &str) -> Self {
        Self::Skipped(reason.to_owned())
    }

    /// Adds to the end of a connection what the script was waiting for.
    pub fn awaiting(self, what: impl fmt::Display) -> Self {
        match self {
            Self::Closed(how) if !how.starts_with("expected ") => Self::Closed(format!("expected {what}, but {how}")),
            other => other,
        }
    }
}

/// For a step after which the other peer is free to close. Returns whether it has.
pub fn has_closed(outcome: Outcome) -> Outcome<bool> {
    match outcome {
        Err(Failure::Closed(_)) => Ok(true),
        other => other.map(|()| false),
    }
}
