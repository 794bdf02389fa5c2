//! From records to their groups, to one group's chart, and back to its records.

use crate::analysis::Analysis;
use crate::dissect::Value;
use crate::filter::{Filter, literal};
use crate::tui::app::App;
use crate::tui::record_table::Grouped;
use crate::tui::usage::{self, Job};
use crate::tui::view::View;

impl App {
    /// The analysis of the whole input under a filter. Only a file can be read again.
    fn analysis_with(&self, mut filter: Filter) -> Option<Analysis> {
        filter.context.annotations = self.annotations.clone();
        Some(self.settings.analysis.clone().filter(|analysis| !analysis.is_live())?.filter(filter))
    }

    /// Keeps the columns and the growth of the records view current. Returns whether a job still runs.
    pub fn tend_records(&mut self) -> bool {
        if self.view == View::Records {
            if self.record_table.refresh(&self.selection, &self.store) {
                View::Records.set_order(self, None);
            }
            let needs_growth = self.record_table.growths.is_none()
                && self.store.is_complete
                && self.record_table.fields.iter().any(|field| field.is_counter);
            if let Some(analysis) = needs_growth.then(|| self.analysis_with(Filter::default())).flatten() {
                self.record_table.growths = Some(Job::start(analysis, usage::growths));
            }
        }
        self.record_table.poll()
    }

    pub(super) fn select_record_field(&mut self, step: isize) {
        let table = &mut self.record_table;
        table.selected = table.selected.saturating_add_signed(step).min(table.fields.len().saturating_sub(1));
        View::Records.set_order(self, None);
    }

    /// A second time leads back to the records.
    pub(super) fn group_records(&mut self) {
        if self.record_table.grouped.take().is_some() && self.view == View::Records {
            return;
        }
        self.switch_to(View::Records);
        self.tend_records();
        let Some(field) = self.record_table.fields.get(self.record_table.selected).cloned() else {
            return self.say("there are no records with fields to group by");
        };
        let Some(analysis) = self.analysis_with(self.selection.filter.clone()) else {
            return self.say("grouping reads the input again, so it needs a file; record a live one with -w");
        };
        let name = field.name.clone();
        let groups = Job::start(analysis, move |analysis| usage::groups(analysis, &name));
        self.record_table.grouped = Some(Grouped { field, groups, cursor: 0, course: None });
        self.screen_lines[0] = 0;
    }

    pub fn grouped(&self) -> Option<&Grouped> {
        self.record_table.grouped.as_ref().filter(|_| self.view == View::Records)
    }

    pub(super) fn move_among_groups(&mut self, lines: isize) {
        if let Some(grouped) = self.record_table.grouped.as_mut().filter(|grouped| grouped.course.is_none()) {
            let last = grouped.groups.get().map_or(0, |groups| groups.totals.len().saturating_sub(1));
            grouped.cursor = grouped.cursor.saturating_add_signed(lines).min(last);
        }
    }

    pub(super) fn enter_group(&mut self) -> Option<()> {
        let grouped = self.grouped()?;
        let name = &grouped.field.name;
        let condition = match usage::key_text(grouped.groups.get().ok()?.totals.get(grouped.cursor)?) {
            Some(text) => format!("field.{name} == {}", literal(&Value::Text(text))),
            None => format!("!field.{name}"),
        };
        if grouped.course.is_some() {
            self.record_table.grouped = None;
            self.narrow(&condition);
        } else {
            let analysis = self.analysis_with(Filter::parse(&self.narrowed(&condition)).ok()?)?;
            self.record_table.grouped.as_mut()?.course = Some(Job::start(analysis, usage::course));
        }
        Some(())
    }

    /// Goes back one step.
    pub(super) fn leave_group(&mut self) {
        self.record_table.grouped.take_if(|grouped| grouped.course.take().is_none());
    }
}
