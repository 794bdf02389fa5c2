//! A table or CSV whose columns are known only at its end. The rows wait in a temporary file.

use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};

use foldhash::HashMap;
use tempfile::SpooledTempFile;
use unicode_width::UnicodeWidthStr;

use crate::limits;
use crate::report::formats::csv::Row;
use crate::report::schema::Value;
use crate::text::escape;

/// Without it, Excel takes UTF-8 for the local code page.
const BYTE_ORDER_MARK: &str = "\u{feff}";
/// A longer value shifts its own line, and not all others.
const WIDEST: usize = 48;

struct Column {
    title: String,
    width: usize,
    has_text: bool,
}

pub(super) struct Sheet {
    is_csv: bool,
    columns: Vec<Column>,
    by_title: HashMap<String, usize>,
    /// Those of the row in hand. No cell holds a tab or a line break.
    cells: Vec<Vec<u8>>,
    rows: BufWriter<SpooledTempFile>,
    is_too_wide: bool,
}

impl Sheet {
    pub fn new(is_csv: bool) -> Self {
        let (columns, by_title, cells) = Default::default();
        Self {
            is_csv,
            columns,
            by_title,
            cells,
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
        self.cells.push(Vec::new());
        self.columns.len() - 1
    }

    pub fn text(&mut self, column: usize, text: &str) {
        let Some((column, cell)) = self.columns.get_mut(column).zip(self.cells.get_mut(column)) else { return };
        if self.is_csv {
            Row(cell).text(text).0.pop();
        } else {
            let text = escape(text);
            (column.width, column.has_text) = (column.width.max(text.width().min(WIDEST)), true);
            cell.extend_from_slice(text.as_bytes());
        }
    }

    pub fn number(&mut self, column: usize, digits: &str) {
        if let Some((column, cell)) = self.columns.get_mut(column).zip(self.cells.get_mut(column)) {
            column.width = column.width.max(digits.len());
            cell.extend_from_slice(digits.as_bytes());
        }
    }

    pub fn value(&mut self, column: usize, value: &Value) {
        match value {
            Value::Text(text) => self.text(column, text),
            Value::Bool(flag) => self.number(column, if *flag { "true" } else { "false" }),
            Value::Unsigned(number) => self.number(column, itoa::Buffer::new().format(*number)),
            Value::Signed(number) => self.number(column, itoa::Buffer::new().format(*number)),
            Value::Float(number) => self.number(column, &format!("{number:?}")),
        }
    }

    pub fn end_row(&mut self) -> io::Result<()> {
        for cell in &mut self.cells {
            cell.push(b'\t');
            self.rows.write_all(cell)?;
            cell.clear();
        }
        self.rows.write_all(b"\n")
    }

    fn print<'a>(&self, mut cells: impl Iterator<Item = &'a str>, line: &mut String) {
        line.clear();
        for column in &self.columns {
            let cell = cells.next().unwrap_or_default();
            if self.is_csv {
                line.extend([cell, ","]);
            } else {
                let padding = " ".repeat(column.width.saturating_sub(cell.width()));
                line.extend(if column.has_text { [cell, &padding, "  "] } else { [&padding, cell, "  "] });
            }
        }
        line.truncate(if self.is_csv { line.len().saturating_sub(1) } else { line.trim_end().len() });
        line.push_str(if self.is_csv { "\r\n" } else { "\n" });
    }

    /// Returns warnings.
    pub fn finish(&mut self, output: &mut impl Write) -> io::Result<Vec<String>> {
        let title = |column: &Column| {
            let is_plain = column.title.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.".contains(&byte));
            let mut cell = Vec::new();
            Row(&mut cell).text(&column.title).0.pop();
            if self.is_csv && !is_plain {
                String::from_utf8_lossy(&cell).into_owned()
            } else {
                escape(&column.title).into_owned()
            }
        };
        let (titles, mut row, mut line) =
            (self.columns.iter().map(title).collect::<Vec<_>>(), String::new(), String::new());
        self.print(titles.iter().map(String::as_str), &mut line);
        write!(output, "{}{line}", if self.is_csv { BYTE_ORDER_MARK } else { "" })?;
        self.rows.rewind()?;
        let mut rows =
            BufReader::with_capacity(64 * 1024, std::mem::replace(self.rows.get_mut(), SpooledTempFile::new(0)));
        while rows.read_line(&mut row)? > 0 {
            self.print(row.trim_end_matches('\n').split('\t'), &mut line);
            output.write_all(line.as_bytes())?;
            row.clear();
        }
        output.flush()?;
        let warning =
            format!("values beyond the limit of {} columns are left out; `--format ndjson` has all", limits::COLUMNS);
        Ok(self.is_too_wide.then_some(warning).into_iter().collect())
    }
}
