//! A table or CSV whose columns are known only at its end. The rows wait in a temporary file.

use std::io::{self, BufRead, Write};

use foldhash::HashMap;
use unicode_width::UnicodeWidthStr;

use super::cells::{Column, Jump, Row, width};
use super::spool::Spool;
use crate::limits;
use crate::report::formats::csv::put_text;
use crate::report::pen::Pen;
use crate::util::text::escape;

/// Without it, Excel takes UTF-8 for the local code page.
const BYTE_ORDER_MARK: &str = "\u{feff}";
const LINE_END: &str = "\r\n";

#[derive(Default)]
pub(super) struct Sheet {
    is_csv: bool,
    columns: Vec<Column>,
    by_title: HashMap<String, usize>,
    /// Where the row in hand does not go on with the next column.
    jumps: Vec<Jump>,
    rows: Spool,
    /// For each column, how many rows were written without it.
    added_at: Vec<u64>,
    row_count: u64,
    is_too_wide: bool,
}

impl Sheet {
    pub fn new(is_csv: bool) -> Self {
        Self { is_csv, ..Self::default() }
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

    /// The columns of some values. Of two with one title, the earlier gets none.
    pub fn columns(&mut self, titles: impl IntoIterator<Item = String>) -> Vec<usize> {
        let (mut columns, mut taken): (Vec<_>, _) =
            (titles.into_iter().map(|title| self.column(&title)).collect(), foldhash::HashSet::default());
        columns.iter_mut().rev().filter(|column| !taken.insert(**column)).for_each(|column| *column = usize::MAX);
        columns
    }

    /// Puts the cells of the row in hand into the order of the columns, with empty ones between them.
    fn arrange(&mut self, row_start: usize, next: usize) {
        let (row, separator) = (self.rows.buffer.split_off(row_start), if self.is_csv { b',' } else { b'\t' });
        let (mut runs, mut start) = (Vec::with_capacity(self.jumps.len() + 1), (0, 0));
        for Jump { from, to, place } in
            self.jumps.drain(..).chain([Jump { from: next, to: 0, place: row_start + row.len() }])
        {
            runs.push((start.0..from, start.1..place - row_start));
            start = (to, place - row_start);
        }
        runs.sort_unstable_by_key(|(columns, _)| (columns.start, columns.end));
        let (arranged, mut next) = (&mut self.rows.buffer, 0);
        for (columns, bytes) in runs.into_iter().chain([(self.columns.len()..self.columns.len(), 0..0)]) {
            if let Some(lacking) = columns.start.checked_sub(next) {
                arranged.resize(arranged.len() + lacking, separator);
                arranged.extend_from_slice(row.get(bytes).unwrap_or_default());
                next = columns.end;
            }
        }
    }
    pub fn add_row(&mut self, fill: impl FnOnce(&mut Row<'_, '_>)) -> io::Result<()> {
        let Self { is_csv, columns, rows, jumps, .. } = self;
        let start = rows.buffer.len();
        let next = Pen::on(&mut rows.buffer, |pen| {
            let mut row = Row { pen, is_csv: *is_csv, columns, jumps, next: 0 };
            fill(&mut row);
            row.next
        });
        self.end_row(start, next)
    }

    fn end_row(&mut self, start: usize, next: usize) -> io::Result<()> {
        if !self.jumps.is_empty() || next != self.columns.len() {
            self.arrange(start, next);
        }
        self.rows.buffer.pop();
        self.rows.buffer.extend_from_slice(LINE_END.as_bytes());
        self.row_count += 1;
        self.rows.pass_on()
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
        Pen::on(&mut line, |pen| {
            for Column { title, .. } in &self.columns {
                if title.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.".contains(&byte)) {
                    pen.put(title);
                    pen.put(",");
                } else {
                    put_text(pen, title);
                }
            }
        });
        line.pop();
        output.write_all(&[&line, LINE_END.as_bytes()].concat())?;
        // Only the rows before the last new column lack cells.
        for (number, row) in (0..self.added_at.last().copied().unwrap_or(0)).zip(rows.by_ref().lines()) {
            let lacking = self.added_at.len() - self.added_at.partition_point(|added_at| *added_at <= number);
            write!(output, "{}{}{LINE_END}", row?, ",".repeat(lacking))?;
        }
        while let len @ 1.. = rows.fill_buf().and_then(|bytes| output.write_all(bytes).map(|()| bytes.len()))? {
            rows.consume(len);
        }
        Ok(())
    }

    /// Returns warnings.
    pub fn finish(&mut self, output: &mut impl Write) -> io::Result<Vec<String>> {
        let rows = std::mem::take(&mut self.rows).read()?;
        if self.is_csv { self.print_csv(rows, output) } else { self.print_table(rows, output) }?;
        output.flush()?;
        let warning =
            format!("values beyond the limit of {} columns are left out; `--format ndjson` has all", limits::COLUMNS);
        Ok(self.is_too_wide.then_some(warning).into_iter().collect())
    }
}
