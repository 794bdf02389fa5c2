//! What the records view shows: which fields have a column, and how far the user has gone from groups to records.

use super::selection::Selection;
use super::store::Store;
use super::usage::{Course, Groups, Job};
use crate::dissect::{Aggregation, Record, SecretKind, Value};
use crate::filter::field_name;

/// The messages, spread over the selection, and the records of each, that tell which fields vary.
const SAMPLED_MESSAGES: usize = 48;
const SAMPLED_RECORDS: usize = 20;
const MOST_FIELDS: usize = 60;

/// What a field is, in the order of the columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Customer,
    Amount,
    Other,
}

/// A field that has a column.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RecordColumn {
    pub title: String,
    /// As a filter spells it.
    pub name: String,
    pub part: Part,
    pub is_counter: bool,
}

/// The records, grouped by one field.
pub struct Grouped {
    pub field: RecordColumn,
    pub groups: Job<Groups>,
    pub cursor: usize,
    /// The chart of the group under the cursor, while it is open.
    pub course: Option<Job<Course>>,
}

/// The state of the records view.
#[derive(Default)]
pub struct RecordTable {
    pub fields: Vec<RecordColumn>,
    /// The index of the selected field.
    pub selected: usize,
    pub grouped: Option<Grouped>,
    pub growths: Option<Job<Vec<(u64, u64)>>>,
    /// The filter, and the magnitude of the number of its messages, for which the fields were chosen.
    sampled: Option<(String, u32, bool)>,
}

impl RecordTable {
    /// Chooses the fields anew if the selection has changed much. Returns whether they differ.
    pub fn refresh(&mut self, selection: &Selection, store: &Store) -> bool {
        let state = (
            selection.filter.source().to_owned(),
            selection.carriers.len().checked_ilog2().map_or(0, |log| log + 1),
            store.is_complete && selection.scanned == store.kept.end,
        );
        if self.sampled.replace(state.clone()) == Some(state) {
            return false;
        }
        let step = selection.carriers.len().div_ceil(SAMPLED_MESSAGES).max(1);
        let mut sample = Vec::new();
        for entry in selection.carriers.iter().step_by(step).filter_map(|id| store.entry(*id)) {
            let records = store.records(&entry.message);
            sample.extend(
                selection
                    .records(&entry, store)
                    .into_iter()
                    .take(SAMPLED_RECORDS)
                    .filter_map(|index| records.get(index).cloned()),
            );
        }
        let fields = telling_fields(&sample);
        let selected = self.fields.get(self.selected);
        self.selected = fields.iter().position(|field| Some(field) == selected).unwrap_or(0);
        std::mem::replace(&mut self.fields, fields) != self.fields
    }

    pub fn growth(&self, message: u64) -> Option<u64> {
        let growths = self.growths.as_ref()?.get().ok()?;
        growths.get(growths.binary_search_by_key(&message, |(id, _)| *id).ok()?).map(|(_, growth)| *growth)
    }

    /// Returns whether any job still runs.
    pub fn poll(&mut self) -> bool {
        let grouped = self
            .grouped
            .as_mut()
            .is_some_and(|grouped| grouped.groups.poll() | grouped.course.as_mut().is_some_and(Job::poll));
        grouped | self.growths.as_mut().is_some_and(Job::poll)
    }
}

/// The customer, the amounts, and whatever else differs between the records. Of a single record, that is everything.
fn telling_fields(sample: &[Record]) -> Vec<RecordColumn> {
    let mut seen = Vec::<(RecordColumn, &Value, bool)>::new();
    for field in sample.iter().flat_map(|record| record.fields.iter().take(MOST_FIELDS)) {
        let title = field.label();
        if let Some((_, first, varies)) = seen.iter_mut().find(|(column, ..)| column.title == title) {
            *varies |= **first != field.value;
        } else if seen.len() < MOST_FIELDS {
            let part = match (field.secret_kind, field.aggregation) {
                (SecretKind::Customer, _) => Part::Customer,
                (_, Some(_)) => Part::Amount,
                _ => Part::Other,
            };
            let is_counter = field.aggregation == Some(Aggregation::Growth);
            let column = RecordColumn { name: field_name(&title), title: title.into_owned(), part, is_counter };
            seen.push((column, &field.value, part != Part::Other || sample.len() == 1));
        }
    }
    let mut fields: Vec<_> = seen.into_iter().filter(|(.., varies)| *varies).map(|(column, ..)| column).collect();
    fields.sort_by_key(|column| column.part);
    fields
}
