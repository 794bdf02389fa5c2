//! Which messages a report holds: those that pass the filter, or those around violations.

use crate::dissect::{Connection, Purpose, Violation};
use crate::filter::{Entry, Filter};
use crate::report::Survey;

#[derive(Debug, Default)]
pub(crate) struct Selection {
    filter: Filter,
    around: Option<(u64, Survey)>,
}

impl Selection {
    pub fn matching(filter: Filter) -> Self {
        Self { filter, around: None }
    }

    /// The violations that `survey` saw, each with `radius` messages of its connection either side.
    pub fn around(survey: Survey, radius: u64, filter: Filter) -> Self {
        Self { filter, around: Some((radius, survey)) }
    }

    pub fn is_everything(&self) -> bool {
        self.filter.is_empty() && self.around.is_none()
    }

    pub fn may_include(&self, connection: &Connection) -> bool {
        self.around.as_ref().is_none_or(|(_, survey)| survey.is_involved(connection.id))
    }

    #[inline]
    pub fn includes(&self, entry: &Entry<'_>) -> bool {
        let Some((radius, survey)) = &self.around else { return self.filter.matches(entry) };
        let (connection, head) = (entry.connection.id, entry.message.head);
        let ordinal = head.ordinal;
        let is_handshake = (head.protocol.purpose)(head.code) != Purpose::Traffic;
        let last = if is_handshake { u64::MAX } else { ordinal.saturating_add(*radius) };
        let mut anchors = survey.anchors.range((connection, ordinal.saturating_sub(*radius))..=(connection, last));
        anchors.next().is_some() || survey.definitions.contains(&(connection, head.id))
    }

    pub fn includes_violation(&self, violation: &Violation, connection: &Connection, elapsed_ns: i64) -> bool {
        self.filter.matches_violation(violation, connection, elapsed_ns)
    }
}
