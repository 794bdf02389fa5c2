//! Lines of JSON, which wait in a spill file if they must be put in order.

use std::cell::Cell;
use std::io::{self, Write};

use serde_json::Value;

use super::arrangement::{Arrangement, names_column};
use crate::report::Output;
use crate::util::spill::SpillFile;

/// Takes whole lines.
pub(super) struct JsonLines {
    pub output: Output,
    arrangement: Arrangement,
    waiting: SpillFile,
}

/// A key of the line itself or of an object in it. Growth and usage come before a counter's raw value.
fn member<'a>(line: &'a Value, column: &str) -> Option<&'a Value> {
    let within = |object: &'a Value, word: &str| {
        object
            .as_object()?
            .iter()
            .find(|(key, value)| !value.is_object() && names_column(word, key))
            .map(|(_, value)| value)
    };
    let prefixed = [("growth.", "growth"), ("lost ", "lost_usage")]
        .into_iter()
        .find_map(|(prefix, key)| within(line.get(key)?, column.strip_prefix(prefix)?));
    let mut objects = [line].into_iter().chain(["by", "usage", "values"].into_iter().filter_map(|key| line.get(key)));
    prefixed.or_else(|| objects.find_map(|object| within(object, column)))
}

impl JsonLines {
    pub fn new(output: Output, arrangement: Arrangement) -> Self {
        Self { output, arrangement, waiting: SpillFile::default() }
    }

    pub fn add(&mut self, line: &[u8]) -> io::Result<()> {
        if self.arrangement.orders_rows() { self.waiting.write_all(line) } else { self.output.write_all(line) }
    }

    /// Returns a warning if no line had the column to sort by.
    pub fn finish(mut self) -> io::Result<Option<String>> {
        let column = self.arrangement.sort.as_ref().map(|sort| sort.column.as_str());
        let is_found = Cell::new(self.waiting.len() == 0);
        let cell = |line: &str| {
            let line = serde_json::from_str(line).unwrap_or_default();
            let value = member(&line, column.unwrap_or_default());
            is_found.set(is_found.get() || value.is_some());
            value.map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned)).unwrap_or_default()
        };
        self.arrangement
            .visit(self.waiting.reader(0..self.waiting.len()), cell, |line| writeln!(self.output, "{line}"))?;
        self.output.flush()?;
        Ok(column
            .filter(|_| !is_found.get())
            .map(|column| format!("no row has `{column}`, so the rows are not sorted")))
    }
}
