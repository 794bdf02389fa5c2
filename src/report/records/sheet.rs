//! A table or CSV whose columns are known only at its end. The rows wait in a temporary file.

use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};

use foldhash::HashMap;
use tempfile::SpooledTempFile;
use unicode_width::UnicodeWidthStr;

use crate::limits;
use crate::report::formats::csv::Row;
use crate::report::schema::Value;
use crate::text::{escape, push_decimal};

/// Without it, Excel takes UTF-8 for the local code page.
const BYTE_ORDER_MARK: &str = "\u{feff}";
const LINE_END: &str = "\r\n";
/// A longer value shifts its own line, and not all others.
const WIDEST: usize = 48;

/// Of text without control characters.
#[inline]
fn width(text: &str) -> usize {
    if text.is_ascii() { text.len() } else { text.width() }
}

struct Column {
    title: String,
    width: usize,
    has_text: bool,
}

pub(super) struct Sheet {
    is_csv: bool,
    columns: Vec<Column>,
    by_title: HashMap<String, usize>,
    /// The cells of the row in hand, each with its separator. None holds a tab or a line break.
    row: Vec<u8>,
    /// Each one's column, and where it ends.
    cells: Vec<(usize, usize)>,
    rows: BufWriter<SpooledTempFile>,
    /// For each column, how many rows were written without it.
    added_at: Vec<u64>,
    row_count: u64,
    is_too_wide: bool,
}

impl Sheet {
    pub fn new(is_csv: bool) -> Self {
        let (columns, by_title, row, cells) = Default::default();
        Self {
            is_csv,
            columns,
            by_title,
            row,
            cells,
            added_at: Vec::new(),
            row_count: 0,
            rows: BufWriter::with_capacity(64 * 1024, SpooledTempFile::new(1 << 20)),
            is_too_wide: false,
        }
    }

    pub fn column(&mut self, title: &str) -> usize {
        if let Some(index) = self.by_title.get(title) {
            return *index;
        }
        self.is_too_wide |= self.columns.len() >= limits::COLUMNS;
        if self.is_too_wide {
            return usize::MAX;
        }
        self.by_title.insert(title.to_owned(), self.columns.len());
        self.columns.push(Column { title: title.to_owned(), width: escape(title).width(), has_text: false });
        self.added_at.push(self.row_count);
        self.columns.len() - 1
    }

    #[inline]
    fn separator(&self) -> u8 {
        if self.is_csv { b',' } else { b'\t' }
    }

    #[inline]
    pub fn text(&mut self, index: usize, text: &str) {
        let Some(column) = self.columns.get_mut(index) else { return };
        if self.is_csv {
            Row(&mut self.row).text(text);
        } else {
            let text = escape(text);
            (column.width, column.has_text) = (column.width.max(width(&text).min(WIDEST)), true);
            self.row.extend_from_slice(text.as_bytes());
            self.row.push(b'\t');
        }
        self.cells.push((index, self.row.len()));
    }

    #[inline(always)]
    fn bare(&mut self, index: usize, write: impl FnOnce(&mut Vec<u8>)) {
        let (start, separator) = (self.row.len(), self.separator());
        let Some(column) = self.columns.get_mut(index) else { return };
        write(&mut self.row);
        column.width = column.width.max(self.row.len() - start);
        self.row.push(separator);
        self.cells.push((index, self.row.len()));
    }

    pub fn number(&mut self, column: usize, digits: &str) {
        self.bare(column, |row| row.extend_from_slice(digits.as_bytes()));
    }

    #[inline]
    pub fn value(&mut self, column: usize, value: &Value<'_>) {
        match value {
            Value::Text(text) => self.text(column, text),
            Value::Bool(flag) => self.number(column, if *flag { "true" } else { "false" }),
            Value::Unsigned(number) => self.bare(column, |row| push_decimal(row, *number)),
            Value::Signed(number) => self.number(column, itoa::Buffer::new().format(*number)),
            Value::Float(number) => self.number(column, &format!("{number:?}")),
        }
    }

    /// Puts the cells of the row in hand into the order of the columns, with empty ones between them.
    fn arrange(&mut self) {
        let (row, mut start) = (std::mem::take(&mut self.row), 0);
        let mut places = vec![0..0; self.columns.len()];
        for &(column, end) in &self.cells {
            if let Some(place) = places.get_mut(column) {
                *place = start..end - 1;
            }
            start = end;
        }
        self.row.reserve(row.len() + places.len());
        for place in places {
            self.row.extend_from_slice(row.get(place).unwrap_or_default());
            self.row.push(self.separator());
        }
    }

    pub fn end_row(&mut self) -> io::Result<()> {
        if !self.cells.iter().map(|(column, _)| *column).eq(0..self.columns.len()) {
            self.arrange();
        }
        self.row.pop();
        self.row.extend_from_slice(LINE_END.as_bytes());
        let written = self.rows.write_all(&self.row);
        self.row.clear();
        self.cells.clear();
        self.row_count += 1;
        written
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
            let (before, after) = if column.has_text { (0, padding) } else { (padding, 0) };
            line.resize(line.len() + before, b' ');
            line.extend_from_slice(cell.as_bytes());
            line.resize(line.len() + after + 2, b' ');
        }
        line.truncate(line.trim_ascii_end().len());
        line.push(b'\n');
        output.write_all(line)
    }

    fn print_table(&self, mut rows: impl BufRead, output: &mut impl Write) -> io::Result<()> {
        let titles: Vec<_> = self.columns.iter().map(|column| escape(&column.title)).collect();
        let (mut row, mut line) = (String::new(), Vec::new());
        self.print_line(titles.iter().map(AsRef::as_ref), &mut line, output)?;
        while rows.read_line(&mut row)? > 0 {
            self.print_line(row.trim_end_matches(LINE_END).split(['\t']), &mut line, output)?;
            row.clear();
        }
        Ok(())
    }

    fn print_csv(&self, mut rows: impl BufRead, output: &mut impl Write) -> io::Result<()> {
        let mut line = BYTE_ORDER_MARK.as_bytes().to_vec();
        for Column { title, .. } in &self.columns {
            let needs_no_quotes = title.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.".contains(&byte));
            if needs_no_quotes {
                Row(&mut line).bare(title);
            } else {
                Row(&mut line).text(title);
            }
        }
        line.pop();
        output.write_all(&[&line, LINE_END.as_bytes()].concat())?;
        // Only the rows before the last new column lack cells.
        for (number, row) in (0..self.added_at.last().copied().unwrap_or(0)).zip(rows.by_ref().lines()) {
            let lacking = self.added_at.len() - self.added_at.partition_point(|added_at| *added_at <= number);
            write!(output, "{}{}{LINE_END}", row?, ",".repeat(lacking))?;
        }
        io::copy(&mut rows, output).map(drop)
    }

    /// Returns warnings.
    pub fn finish(&mut self, output: &mut impl Write) -> io::Result<Vec<String>> {
        self.rows.rewind()?;
        let rows =
            BufReader::with_capacity(256 * 1024, std::mem::replace(self.rows.get_mut(), SpooledTempFile::new(0)));
        if self.is_csv { self.print_csv(rows, output) } else { self.print_table(rows, output) }?;
        output.flush()?;
        let warning =
            format!("values beyond the limit of {} columns are left out; `--format ndjson` has all", limits::COLUMNS);
        Ok(self.is_too_wide.then_some(warning).into_iter().collect())
    }
}
