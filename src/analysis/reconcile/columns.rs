//! Which column of a file holds which field of the wire.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;

use super::spelling::{Kind, TimeReading, bare, canonical, simplified};
use super::stored::{self, Row};
use super::wire::{Fields, WireField};
use crate::util::text::{count, escape, suggest};

/// What collectors call the number and the document of a record.
const ALIASES: [(&str, &str); 6] = [
    ("seqnum", "dsn"),
    ("seq", "dsn"),
    ("sequence", "dsn"),
    ("sequencenumber", "dsn"),
    ("docid", "document"),
    ("documentid", "document"),
];
/// The flaws of the files that are told singly.
const LISTED_FLAWS: usize = 5;

/// Finds the field for a column's name.
pub(super) struct ColumnNames<'a> {
    pub fields: &'a Fields,
    /// The simplified names that the user has given a field.
    mapped: Vec<(String, usize)>,
}

impl<'a> ColumnNames<'a> {
    pub fn new(fields: &'a Fields, map: &[(String, String)]) -> io::Result<Self> {
        let mut names = Self { fields, mapped: Vec::new() };
        for (column, field) in map {
            let labels = fields.values().map(|field| field.label.as_str());
            let unknown =
                || io::Error::other(format!("no record has the field `{}`{}", escape(field), suggest(field, labels)));
            let index = names.by_name(field).ok_or_else(unknown)?;
            names.mapped.push((simplified(column), index));
        }
        Ok(names)
    }

    fn by_name(&self, name: &str) -> Option<usize> {
        let name = name.strip_prefix("field.").unwrap_or(name);
        let local = simplified(name.rsplit(':').next().unwrap_or(name));
        let alias = ALIASES.iter().find(|(alias, _)| *alias == local).map_or("", |(_, field)| field);
        [simplified(name).as_str(), &local, alias]
            .into_iter()
            .filter(|name| !name.is_empty())
            .find_map(|name| self.fields.get_index_of(name))
    }

    fn field_of(&self, column: &str) -> Option<usize> {
        let simple = simplified(column);
        let given = self.mapped.iter().find(|(name, _)| *name == simple).map(|(_, field)| *field);
        given.or_else(|| self.by_name(column).filter(|field| self.mapped.iter().all(|(_, taken)| taken != field)))
    }
}

/// A stored value in its one spelling. `None` if it is no value of its field.
pub(super) fn read_value<'a>(field: &'a WireField, text: &'a str, times: &TimeReading) -> Option<Cow<'a, str>> {
    let text = bare(text);
    let is_null = || {
        field.kind != Kind::Text && ["null", "\\n", "none", "n/a"].iter().any(|word| word.eq_ignore_ascii_case(text))
    };
    canonical(field.kind, text, times)
        .or_else(|| field.numbers.get(&simplified(text)).map(|number| number.as_str().into()))
        .or_else(|| is_null().then_some("".into()))
}

/// A row's cells by field, `None` for a field that has no column.
pub(super) type Cells<'a> = Vec<Option<Cow<'a, str>>>;

/// What a reading of all files has met.
#[derive(Debug, Default)]
pub(super) struct Reading {
    pub rows: u64,
    /// Each set of fields that rows have.
    pub layouts: BTreeSet<BTreeSet<usize>>,
    /// The names of all columns, each with whether a field has it.
    pub columns: indexmap::IndexMap<String, bool>,
    pub flaws: Vec<String>,
    flaw_count: u64,
}

type Visit<'v> = dyn FnMut(&Cells<'_>, (usize, u64)) -> io::Result<()> + 'v;

struct FileReader<'a> {
    names: &'a ColumnNames<'a>,
    times: &'a TimeReading,
    file: (usize, &'a PathBuf),
    /// The field of each column of the current row.
    places: Vec<Option<usize>>,
    is_at_first_row: bool,
    reading: &'a mut Reading,
    visit: &'a mut Visit<'a>,
}

impl FileReader<'_> {
    /// `joined` is the column into which the surplus cells go.
    fn cells<'r>(&self, row: &'r Row, joined: usize) -> Cells<'r> {
        let surplus = row.cells().len().saturating_sub(self.places.len());
        let mut cells = vec![None; self.names.fields.len()];
        for (column, place) in self.places.iter().enumerate() {
            let first = if column > joined { column + surplus } else { column };
            let text = match row.cells().get(first..=if column == joined { first + surplus } else { first }) {
                Some([only]) => Cow::Borrowed(only.as_str()),
                several => several.unwrap_or_default().join(",").into(),
            };
            if let Some(cell) = place.and_then(|place| cells.get_mut(place)) {
                cell.get_or_insert(text);
            }
        }
        cells
    }

    /// Each field that has a column, with the row's text for it.
    fn texts<'c>(&'c self, cells: &'c Cells<'_>) -> impl Iterator<Item = (&'c WireField, &'c str)> {
        self.names.fields.values().zip(cells).filter_map(|(field, cell)| Some((field, cell.as_deref()?)))
    }

    /// Whether no column for numbers or times has a value, and some have other text.
    fn holds_only_words(&self, cells: &Cells<'_>) -> bool {
        let mut numbers = self
            .texts(cells)
            .filter(|(field, text)| {
                matches!(field.kind, Kind::Integer | Kind::Float | Kind::Time) && !bare(text).is_empty()
            })
            .peekable();
        numbers.peek().is_some() && numbers.all(|(field, text)| read_value(field, text, self.times).is_none())
    }

    /// Where a comma within a text was not protected, it is the column with which the most values can be read.
    fn best_cells<'r>(&self, row: &'r Row) -> Cells<'r> {
        if row.cells().len() <= self.places.len() {
            return self.cells(row, usize::MAX);
        }
        let unreadable = |cells: &Cells<'_>| {
            self.texts(cells).filter(|(field, text)| read_value(field, text, self.times).is_none()).count()
        };
        let is_text =
            |place: usize| self.names.fields.get_index(place).is_some_and(|(_, field)| field.kind == Kind::Text);
        let texts = self.places.iter().enumerate().filter(|(_, place)| place.is_none_or(is_text));
        texts
            .map(|(column, _)| self.cells(row, column))
            .min_by_key(unreadable)
            .unwrap_or_else(|| self.cells(row, usize::MAX))
    }
}

impl stored::Visitor for FileReader<'_> {
    fn knows(&self, name: &str) -> bool {
        self.names.field_of(name).is_some()
    }

    fn row(&mut self, row: &Row) -> io::Result<()> {
        if row.has_new_names {
            self.places = row.names().iter().map(|name| self.names.field_of(name)).collect();
            if self.reading.columns.len().max(self.reading.layouts.len()) < crate::limits::COLUMNS {
                self.reading.columns.extend(row.names().iter().cloned().zip(self.places.iter().map(Option::is_some)));
                self.reading.layouts.insert(self.places.iter().flatten().copied().collect());
            }
        }
        let cells = self.best_cells(row);
        if std::mem::take(&mut self.is_at_first_row) && self.holds_only_words(&cells) {
            self.flaw(row.line, "it has words in place of values, as a row of units does");
            return Ok(());
        }
        self.reading.rows += 1;
        (self.visit)(&cells, (self.file.0, row.line))
    }

    fn flaw(&mut self, line: u64, what: &str) {
        self.reading.flaw_count += 1;
        if self.reading.flaws.len() < LISTED_FLAWS {
            self.reading.flaws.push(format!("{}:{line} is left out: {what}", self.file.1.display()));
        }
    }
}

/// Calls `visit` with each row, the index of its file and its line.
pub(super) fn read_files(
    files: &[PathBuf],
    names: &ColumnNames<'_>,
    times: &TimeReading,
    visit: &mut Visit<'_>,
) -> io::Result<Reading> {
    let mut reading = Reading::default();
    for file in files.iter().enumerate() {
        let visit = &mut |cells: &Cells<'_>, place| visit(cells, place);
        let mut reader =
            FileReader { names, times, file, places: Vec::new(), is_at_first_row: true, reading: &mut reading, visit };
        stored::read(file.1, &mut reader)
            .map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", file.1.display())))?;
    }
    if let more @ 1.. = reading.flaw_count - reading.flaws.len() as u64 {
        reading.flaws.push(format!("{} cannot be read either", count(more, "more row")));
    }
    Ok(reading)
}
