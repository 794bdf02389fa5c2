//! The views that the tabs lead to.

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
}

impl View {
    pub const ALL: [Self; 8] = [
        Self::Messages,
        Self::Overview,
        Self::Transactions,
        Self::Sequence,
        Self::States,
        Self::Latency,
        Self::Violations,
        Self::Records,
    ];
}
