//! What the user wants a report to hold.

/// What a report holds, beyond what the analysis selects.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ExportOptions {
    pub around_violations: Option<u64>,
    pub redact: bool,
    pub detail: Detail,
    /// Lines are wanted as things happen, even before a message's ACK is known.
    pub is_live: bool,
}

/// What is written of each message beyond its line.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Detail {
    pub tree: bool,
    pub bytes: bool,
}

impl Detail {
    pub const FULL: Self = Self { tree: true, bytes: true };
}
