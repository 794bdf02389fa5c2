//! Orders, columns, marks and named filters.

use std::sync::Arc;

use crate::filter::field_name;
use crate::tui::app::{App, Pane};
use crate::tui::prompt::Purpose;
use crate::tui::sorting::Order;

impl App {
    /// A second time reverses the order.
    pub fn sort_by(&mut self, column: usize) {
        let view = self.view;
        let orders = self.view.orders(self);
        let reversed = view.order(self).filter(|order| order.column == column).map(|order| !order.is_descending);
        let order =
            orders.get(column).map(|(_, is_amount)| Order { column, is_descending: reversed.unwrap_or(*is_amount) });
        self.status = match order.zip(orders.get(column)) {
            Some((order, (title, _))) => {
                let title = if title.is_empty() { "severity" } else { title };
                let way = if order.is_descending { "down" } else { "up" };
                format!("sorted by {title}, {way}; o takes the next column, O reverses")
            }
            None if orders.is_empty() => "this view has no table to sort".to_owned(),
            None => "in the usual order".to_owned(),
        };
        view.set_order(self, order);
        view.set_line(self, 0);
    }

    /// Begins at the right, where the figures are.
    pub fn sort_by_next(&mut self) {
        let columns = self.view.orders(self).len();
        let after_text = if self.view.is_listing() { 2 } else { 1 };
        let next = match self.view.order(self) {
            None => columns.wrapping_sub(after_text),
            Some(order) => order.column.wrapping_sub(1),
        };
        self.sort_by(next);
    }

    pub fn choose_column(&mut self) {
        match self.tree.selected().filter(|field| self.focus() != Pane::List && field.value.is_some()) {
            Some(field) => self.toggle_column(&field_name(&field.name)),
            None => self.ask(Purpose::Column, ""),
        }
    }

    pub fn toggle_column(&mut self, name: &str) {
        // A column is saved with the protocol of the selected message, so that it stays out of other captures.
        let saved = self.current().map_or(name.to_owned(), |entry| format!("{}:{name}", entry.message.protocol()));
        let before = self.settings.preferences.columns.len();
        let preferences = &mut self.settings.preferences;
        preferences.columns.retain(|other| *other != name && *other != saved);
        self.status =
            format!("the column {name} was {}", if preferences.columns.len() == before { "added" } else { "removed" });
        preferences.columns.extend((preferences.columns.len() == before).then_some(saved));
        if let Err(reason) = preferences.save_settings() {
            self.status = format!("{}, but not saved: {reason}", self.status);
        }
        (self.orders, self.sorted) = Default::default();
    }

    pub fn name_filter(&mut self, name: &str) -> Result<(), String> {
        if !name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c)) {
            return Err("a name has letters, digits, _ and -".to_owned());
        }
        self.settings.preferences.filters.insert(name.to_owned(), self.selection.filter.source().to_owned());
        self.status = format!("@{name} now stands for this filter");
        self.settings.preferences.save_settings()
    }

    /// Gives the message a comment or, without one, switches its mark.
    pub fn annotate(&mut self, comment: Option<&str>) {
        let Some(id) = self.view.message(self) else { return };
        self.has_unsaved_comment |= comment.is_some_and(|comment| !comment.is_empty());
        let annotations = Arc::make_mut(&mut self.annotations);
        if annotations.remove(&id).is_none() || comment.is_some() {
            annotations.insert(id, comment.unwrap_or_default().to_owned());
        }
        self.selection.filter.context.annotations = Arc::clone(&self.annotations);
    }
}
