//! A table or CSV whose columns are known only at its end. The rows wait in a spill file.

use std::io::{self, BufRead, Write};

use foldhash::HashMap;
use unicode_width::UnicodeWidthStr;

use crate::limits;
use crate::report::cell::Cell;
use crate::schema::Text;
use crate::util::spill::SpillFile;
use crate::util::text::escape;

/// Without it, Excel takes UTF-8 for the local code page.
const BYTE_ORDER_MARK: &str = "\u{feff}";
const LINE_END: &str = "\r\n";
/// A longer value shifts its own line of a table, and not all others.
const WIDEST: usize = 48;

struct Column {
    title: String,
    width: usize,
    /// Text is aligned to the left, and numbers to the right.
    has_text: bool,
    /// How many rows were added before the column.
    earlier_rows: u64,
}

/// The place of a column; `None` for a value that has none.
pub(super) type ColumnIndex = Option<usize>;

/// Rows under titles.
#[derive(Default)]
pub(super) struct Sheet {
    is_csv: bool,
    columns: Vec<Column>,
    by_title: HashMap<String, usize>,
    /// Lines of CSV, or of cells between tabs. No cell holds a tab or a line break.
    rows: SpillFile,
    row_count: u64,
    line: Vec<u8>,
    is_too_wide: bool,
}

/// The cells of a row, in the order of the columns.
#[derive(Default)]
pub(super) struct Row<'a>(Vec<Cell<'a>>);

impl<'a> Row<'a> {
    pub fn set(&mut self, column: ColumnIndex, cell: impl Into<Cell<'a>>) {
        if let Some(place) = column.and_then(|column| self.0.get_mut(column)) {
            *place = cell.into();
        }
    }
}

fn width(text: &str) -> usize {
    if text.is_ascii() { text.len() } else { text.width() }
}

impl Sheet {
    pub fn new(is_csv: bool) -> Self {
        Self { is_csv, ..Self::default() }
    }

    /// Adds the column if it is new, and if the limit allows.
    pub fn column(&mut self, title: &str) -> ColumnIndex {
        if let Some(index) = self.by_title.get(title) {
            return Some(*index);
        }
        self.is_too_wide |= self.columns.len() >= limits::COLUMNS;
        if self.is_too_wide {
            return None;
        }
        self.by_title.insert(title.to_owned(), self.columns.len());
        self.columns.push(Column {
            title: title.to_owned(),
            width: width(&escape(title)),
            has_text: false,
            earlier_rows: self.row_count,
        });
        Some(self.columns.len() - 1)
    }

    pub fn columns(&mut self, titles: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<ColumnIndex> {
        titles.into_iter().map(|title| self.column(title.as_ref())).collect()
    }

    /// An empty row with the columns so far.
    pub fn new_row<'a>(&self) -> Row<'a> {
        Row(std::iter::repeat_with(Cell::default).take(self.columns.len()).collect())
    }

    pub fn add_row(&mut self, row: &Row<'_>) -> io::Result<()> {
        self.line.clear();
        for (cell, column) in row.0.iter().zip(&mut self.columns) {
            if self.is_csv {
                cell.write_csv(&mut self.line);
                continue;
            }
            let start = self.line.len();
            cell.write_bare(&mut self.line);
            let text_width = cell.text().map(|text| width(&text).min(WIDEST));
            column.has_text |= text_width.is_some();
            column.width = column.width.max(text_width.unwrap_or(self.line.len() - start));
            self.line.push(b'\t');
        }
        self.line.pop();
        self.line.extend_from_slice(LINE_END.as_bytes());
        self.row_count += 1;
        self.rows.write_all(&self.line)
    }

    fn print_line<'a>(
        &self,
        mut cells: impl Iterator<Item = &'a str>,
        line: &mut Vec<u8>,
        output: &mut impl Write,
    ) -> io::Result<()> {
        line.clear();
        for column in &self.columns {
            let cell = cells.next().unwrap_or_default();
            let padding = column.width.saturating_sub(width(cell));
            let before = if column.has_text { 0 } else { padding };
            line.resize(line.len() + before, b' ');
            line.extend_from_slice(cell.as_bytes());
            line.resize(line.len() + padding - before + 2, b' ');
        }
        line.truncate(line.trim_ascii_end().len());
        line.push(b'\n');
        output.write_all(line)
    }

    fn print_table(&self, rows: impl BufRead, output: &mut impl Write) -> io::Result<()> {
        let titles: Vec<_> = self.columns.iter().map(|column| escape(&column.title)).collect();
        let mut line = Vec::new();
        self.print_line(titles.iter().map(AsRef::as_ref), &mut line, output)?;
        rows.lines().try_for_each(|row| self.print_line(row?.split('\t'), &mut line, output))
    }

    fn print_csv(&self, mut rows: impl BufRead, output: &mut impl Write) -> io::Result<()> {
        let mut line = BYTE_ORDER_MARK.as_bytes().to_vec();
        for Column { title, .. } in &self.columns {
            if title.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.".contains(&byte)) {
                write!(line, "{title},")?;
            } else {
                Cell::from(Text::public(title)).write_csv(&mut line);
            }
        }
        line.pop();
        output.write_all(&[&line, LINE_END.as_bytes()].concat())?;
        // Only the rows before the last new column lack cells.
        let short_rows = self.columns.last().map_or(0, |column| column.earlier_rows);
        for (number, row) in (0..short_rows).zip(rows.by_ref().lines()) {
            let lacking = self.columns.len() - self.columns.partition_point(|column| column.earlier_rows <= number);
            write!(output, "{}{}{LINE_END}", row?, ",".repeat(lacking))?;
        }
        io::copy(&mut rows, output).map(drop)
    }

    /// Returns a warning if values were left out.
    pub fn finish(&self, output: &mut impl Write) -> io::Result<Option<String>> {
        let rows = self.rows.reader(0..self.rows.len());
        if self.is_csv { self.print_csv(rows, output) } else { self.print_table(rows, output) }?;
        output.flush()?;
        let warning =
            format!("values beyond the limit of {} columns are left out; `--format ndjson` has all", limits::COLUMNS);
        Ok(self.is_too_wide.then_some(warning))
    }
}
