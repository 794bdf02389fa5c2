//! Filters that are made from what is selected.

use crate::filter::{Filter, field_name, literal};
use crate::tui::app::{App, Pane};
use crate::tui::view::View;
use crate::tui::views::{exporters, incidents, listing};

impl App {
    /// Turns the selected exporter or incident into a filter.
    pub(super) fn show_evidence(&mut self) {
        if self.view == View::Exporters {
            let Some(address) = exporters::selected(self).map(|exporter| exporter.address) else { return };
            self.narrow(&format!("exporter == {address}"));
            self.switch_to(View::Messages);
        } else if let Some((source, view)) =
            incidents::selected(self).map(|incident| incidents::evidence(incident, self.store.summary.ledger()))
        {
            self.selected = self.view.message(self).unwrap_or(0);
            self.set_filter(Filter::parse(&source).unwrap_or_default());
            self.switch_to(view);
        }
    }

    /// The filter with one more condition.
    pub(super) fn narrowed(&self, condition: &str) -> String {
        match self.selection.filter.source() {
            source if source.ends_with(condition) => source.to_owned(),
            "" => condition.to_owned(),
            source if source.contains("||") || source.to_lowercase().contains(" or ") => {
                format!("({source}) && {condition}")
            }
            source => format!("{source} && {condition}"),
        }
    }

    pub(super) fn narrow(&mut self, condition: &str) {
        let source = self.narrowed(condition);
        if source == self.selection.filter.source() {
            return;
        }
        self.selected = self.view.message(self).unwrap_or(self.selected);
        match Filter::parse(&source) {
            Ok(filter) => self.set_filter(filter),
            Err(error) => self.say(&error.reason),
        }
    }

    fn condition_on_record_field(&self) -> Option<String> {
        let column = self.record_table.fields.get(self.record_table.selected)?;
        let (id, index) = listing::place(View::Records, self)?;
        let records = self.store.records(&self.store.entry(id)?.message);
        let field = records.get(index)?.fields.iter().find(|field| field.label() == column.title)?;
        Some(format!("field.{} == {}", column.name, literal(&field.value)))
    }

    pub(super) fn filter_on_field(&mut self) {
        let condition = match (self.focus(), self.tree.selected()) {
            _ if self.view == View::Records => self.condition_on_record_field(),
            (Pane::List, _) | (_, None) => self.current().map(|entry| format!("type == {}", entry.message.type_name())),
            (_, Some(field)) => Some(format!(
                "field.{}{}",
                field_name(&field.name),
                field.value.as_ref().map(|value| format!(" == {}", literal(value))).unwrap_or_default()
            )),
        };
        if let Some(condition) = condition {
            self.narrow(&condition);
        }
    }
}
