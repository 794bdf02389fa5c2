//! Which messages a report holds: those that pass the filter, or those around violations.

use std::sync::Arc;

use crate::analysis::violation_survey::ViolationSurvey;
use crate::dissect::{Connection, Purpose, Violation};
use crate::filter::{Entry, Filter};

/// The messages that an output holds.
#[derive(Clone, Debug, Default)]
pub(crate) struct Selection {
    filter: Filter,
    around: Option<(u64, Arc<ViolationSurvey>)>,
}

impl Selection {
    pub fn matching(filter: Filter) -> Self {
        Self { filter, around: None }
    }

    /// The violations that `survey` saw, each with `radius` messages of its connection either side.
    pub fn around(survey: ViolationSurvey, radius: u64, filter: Filter) -> Self {
        Self { filter, around: Some((radius, Arc::new(survey))) }
    }

    pub fn filter(&self) -> &Filter {
        &self.filter
    }

    pub fn unfiltered(self) -> Self {
        Self { filter: Filter::default(), ..self }
    }

    pub fn is_everything(&self) -> bool {
        self.filter.is_empty() && self.around.is_none()
    }

    pub fn may_include(&self, connection: &Connection) -> bool {
        self.around.as_ref().is_none_or(|(_, survey)| survey.is_involved(connection.id))
    }

    pub fn includes(&self, entry: &Entry<'_>) -> bool {
        let Some((radius, survey)) = &self.around else { return self.filter.matches(entry) };
        let connection = entry.connection.id;
        let info = entry.message.info;
        let ordinal = info.ordinal;
        let is_handshake = (info.protocol.purpose)(info.code) != Purpose::Traffic;
        let last = if is_handshake { u64::MAX } else { ordinal.saturating_add(*radius) };
        let mut anchors = survey.anchors.range((connection, ordinal.saturating_sub(*radius))..=(connection, last));
        anchors.next().is_some()
            || self.filter.context.annotations.contains_key(&info.id)
            || survey.definitions.contains(&(connection, info.id))
    }

    pub fn includes_violation(&self, violation: &Violation, connection: &Connection, elapsed_ns: i64) -> bool {
        self.filter.matches_violation(violation, connection, elapsed_ns)
    }
}
