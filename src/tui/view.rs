//! The views that the tabs lead to.

/// One of the viewer's tabs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    Messages,
    Overview,
    Transactions,
    Sequence,
    States,
    Latency,
    Violations,
    Records,
    Exporters,
    Incidents,
}

impl View {
    /// In the order of the digit keys, from 1 to 0.
    pub const ALL: [Self; 10] = [
        Self::Messages,
        Self::Overview,
        Self::Transactions,
        Self::Sequence,
        Self::States,
        Self::Latency,
        Self::Violations,
        Self::Records,
        Self::Exporters,
        Self::Incidents,
    ];

    /// Whether it lists messages or records, which may be millions.
    pub fn is_listing(self) -> bool {
        matches!(self, Self::Messages | Self::Transactions | Self::Records)
    }
}
