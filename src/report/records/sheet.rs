//! A table or CSV whose columns are known only at its end. The rows wait in a spill file.

use std::io::{self, BufRead, Write};

use foldhash::HashMap;
use unicode_width::UnicodeWidthStr;

use super::arrangement::{Arrangement, find_column};
use crate::limits;
use crate::report::cell::Cell;
use crate::schema::Text;
use crate::util::bytes::tail;
use crate::util::spill::SpillFile;
use crate::util::text::{count, escape, rounded};

/// Without it, Excel takes UTF-8 for the local code page.
const BYTE_ORDER_MARK: &str = "\u{feff}";
const LINE_END: &str = "\r\n";
/// A longer value shifts its own line of a table, and not all others.
const WIDEST: usize = 48;

const ROUNDED_WIDTH: usize = 7;
const GAP: usize = 2;

struct Column {
    title: String,
    width: usize,
    /// Text is aligned to the left, and numbers to the right.
    has_text: bool,
    /// How many rows were added before the column.
    earlier_rows: u64,
    /// It holds usage, which a terminal gets rounded.
    is_amount: bool,
    is_customer: bool,
    /// Its first cell, until another differs from that.
    constant: Option<Vec<u8>>,
}

/// The place of a column; `None` for a value that has none.
pub(super) type ColumnIndex = Option<usize>;

/// Rows under titles.
#[derive(Default)]
pub(super) struct Sheet {
    is_csv: bool,
    arrangement: Arrangement,
    columns: Vec<Column>,
    by_title: HashMap<String, usize>,
    /// Lines of cells between tabs, or of finished CSV if nothing is to be arranged. No cell holds a tab or a line break.
    rows: SpillFile,
    row_count: u64,
    line: Vec<u8>,
    is_too_wide: bool,
    /// So many columns at the left say what a row is about.
    pub leading: usize,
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
    pub fn new(is_csv: bool, arrangement: Arrangement) -> Self {
        Self { is_csv, arrangement, ..Self::default() }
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
            is_amount: false,
            is_customer: false,
            constant: None,
        });
        Some(self.columns.len() - 1)
    }

    pub fn columns(&mut self, titles: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<ColumnIndex> {
        titles.into_iter().map(|title| self.column(title.as_ref())).collect()
    }

    pub fn mark_as_amount(&mut self, column: ColumnIndex) {
        if let Some(column) = column.and_then(|column| self.columns.get_mut(column)) {
            column.is_amount = true;
        }
    }

    pub fn mark_as_customer(&mut self, column: ColumnIndex) {
        if let Some(column) = column.and_then(|column| self.columns.get_mut(column)) {
            column.is_customer = true;
        }
    }

    fn is_plain_csv(&self) -> bool {
        self.is_csv && !self.arrangement.orders_rows() && self.arrangement.columns.is_empty()
    }

    /// An empty row with the columns so far.
    pub fn new_row<'a>(&self) -> Row<'a> {
        Row(std::iter::repeat_with(Cell::default).take(self.columns.len()).collect())
    }

    pub fn add_row(&mut self, row: &Row<'_>) -> io::Result<()> {
        self.line.clear();
        let is_plain_csv = self.is_plain_csv();
        for (cell, column) in row.0.iter().zip(&mut self.columns) {
            if self.is_csv {
                cell.write_csv(&mut self.line);
                if let Some(comma) = self.line.last_mut().filter(|_| !is_plain_csv) {
                    *comma = b'\t';
                }
                continue;
            }
            let start = self.line.len();
            cell.write_bare(&mut self.line);
            let text_width = cell.text().map(|text| width(&text).min(WIDEST));
            column.has_text |= text_width.is_some();
            let written = tail(&self.line, start);
            let is_rounded = column.is_amount && self.arrangement.width.is_some();
            column.width = column.width.max(text_width.unwrap_or(if is_rounded {
                written.len().min(ROUNDED_WIDTH)
            } else {
                written.len()
            }));
            if self.row_count == 0 {
                column.constant = Some(written.to_vec());
            }
            column.constant.take_if(|constant| constant != written);
            self.line.push(b'\t');
        }
        self.line.pop();
        self.line.extend_from_slice(LINE_END.as_bytes());
        self.row_count += 1;
        self.rows.write_all(&self.line)
    }

    /// The columns that were asked for, or else those that fit. Amounts are given up last, and what never varies first.
    fn shown_columns(&self) -> io::Result<Vec<usize>> {
        if !self.arrangement.columns.is_empty() && self.row_count > 0 {
            return self.arrangement.columns.iter().map(|word| find_column(word, self.titles())).collect();
        }
        let mut room = self.arrangement.width.map_or(usize::MAX, |width| width + GAP);
        let mut ranked: Vec<_> = self.columns.iter().enumerate().collect();
        let first_amount = self.columns.iter().position(|column| column.is_amount);
        ranked.sort_by_key(|(index, column)| {
            (
                *index > 0 && Some(*index) != first_amount,
                column.constant.is_some() && self.row_count > 1,
                *index >= self.leading && !column.is_customer,
                !column.is_amount,
            )
        });
        let fitting = ranked.into_iter().filter(|(index, column)| {
            room.checked_sub(column.width + GAP).map(|left| room = left).is_some() || *index == 0
        });
        let mut shown: Vec<_> = fitting.map(|(index, _)| index).collect();
        shown.sort_unstable();
        Ok(shown)
    }

    fn titles(&self) -> impl Iterator<Item = &str> + Clone {
        self.columns.iter().map(|column| column.title.as_str())
    }

    fn print_line(
        &self,
        cells: &[&str],
        shown: &[usize],
        line: &mut Vec<u8>,
        output: &mut impl Write,
    ) -> io::Result<()> {
        line.clear();
        for (column, cell) in shown
            .iter()
            .filter_map(|index| Some((self.columns.get(*index)?, cells.get(*index).copied().unwrap_or_default())))
        {
            if self.is_csv {
                write!(line, "{cell},")?;
                continue;
            }
            let amount = (column.is_amount && self.arrangement.width.is_some())
                .then(|| cell.parse().ok().map(rounded))
                .flatten();
            let cell = amount.as_deref().unwrap_or(cell);
            let padding = column.width.saturating_sub(width(cell));
            let before = if column.has_text { 0 } else { padding };
            line.resize(line.len() + before, b' ');
            line.extend_from_slice(cell.as_bytes());
            line.resize(line.len() + padding - before + GAP, b' ');
        }
        line.truncate(if self.is_csv { line.len().saturating_sub(1) } else { line.trim_ascii_end().len() });
        line.extend_from_slice(if self.is_csv { LINE_END } else { "\n" }.as_bytes());
        output.write_all(line)
    }

    fn print_arranged(&self, rows: impl BufRead, shown: &[usize], output: &mut impl Write) -> io::Result<()> {
        let sort = self.arrangement.sort.as_ref().filter(|_| self.row_count > 0);
        let sorted = sort.map(|sort| find_column(&sort.column, self.titles())).transpose()?.unwrap_or(0);
        let mut line = Vec::new();
        if self.is_csv {
            self.print_csv_titles(shown, output)?;
        } else {
            let titles: Vec<_> = self.titles().map(escape).collect();
            self.print_line(&titles.iter().map(AsRef::as_ref).collect::<Vec<_>>(), shown, &mut line, output)?;
        }
        let cell = |row: &str| row.split('\t').nth(sorted).unwrap_or_default().to_owned();
        self.arrangement
            .visit(rows, cell, |row| self.print_line(&row.split('\t').collect::<Vec<_>>(), shown, &mut line, output))
    }

    fn print_csv_titles(&self, shown: &[usize], output: &mut impl Write) -> io::Result<()> {
        let mut line = BYTE_ORDER_MARK.as_bytes().to_vec();
        for Column { title, .. } in shown.iter().filter_map(|index| self.columns.get(*index)) {
            if title.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.".contains(&byte)) {
                write!(line, "{title},")?;
            } else {
                Cell::from(Text::public(title)).write_csv(&mut line);
            }
        }
        line.pop();
        output.write_all(&[&line, LINE_END.as_bytes()].concat())
    }

    fn print_plain_csv(&self, mut rows: impl BufRead, shown: &[usize], output: &mut impl Write) -> io::Result<()> {
        self.print_csv_titles(shown, output)?;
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
        let shown = self.shown_columns()?;
        if self.is_plain_csv() {
            self.print_plain_csv(rows, &shown, output)
        } else {
            self.print_arranged(rows, &shown, output)
        }?;
        output.flush()?;
        let warning =
            format!("values beyond the limit of {} columns are left out; `--format ndjson` has all", limits::COLUMNS);
        let hidden = self.columns.len().saturating_sub(shown.len()) as u64;
        let hint = format!(
            "{} did not fit; choose with `--columns`, or pipe for all, with exact amounts",
            count(hidden, "column")
        );
        Ok(self.is_too_wide.then_some(warning).or((hidden > 0 && self.arrangement.columns.is_empty()).then_some(hint)))
    }
}
