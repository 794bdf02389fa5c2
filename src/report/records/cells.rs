//! The cells of one row of a sheet, as they come.

use unicode_width::UnicodeWidthStr;

use crate::dissect;
use crate::report::formats::csv::{put_text, put_word};
use crate::report::pen::Pen;
use crate::report::schema::Value;
use crate::report::schema::convert::Converter;
use crate::spelling::Spelling;
use crate::util::text::escape;

/// Of text without control characters.
pub(super) fn width(text: &str) -> usize {
    if text.is_ascii() { text.len() } else { text.width() }
}

pub(super) struct Column {
    pub title: String,
    pub width: usize,
    pub has_text: bool,
}

/// A longer value shifts its own line, and not all others.
const WIDEST: usize = 48;

/// At this place in a row, the cell of column `to` stands where that of `from` was due.
pub(super) struct Jump {
    pub from: usize,
    pub to: usize,
    pub place: usize,
}

/// Each cell ends with its separator. None holds a tab or a line break.
pub(super) struct Row<'a, 'p> {
    pub pen: &'a mut Pen<'p>,
    pub is_csv: bool,
    pub columns: &'a mut [Column],
    pub jumps: &'a mut Vec<Jump>,
    pub next: usize,
}

impl Row<'_, '_> {
    /// Returns whether there is such a column.
    fn begin(&mut self, column: usize) -> bool {
        if column >= self.columns.len() {
            return false;
        }
        if column != self.next {
            self.jumps.push(Jump { from: self.next, to: column, place: self.pen.len() });
        }
        self.next = column + 1;
        true
    }
    pub fn text(&mut self, column: usize, text: &str) {
        if self.begin(column) {
            if self.is_csv {
                put_text(self.pen, text);
            } else {
                let text = escape(text);
                self.put_in_table(column, text.as_bytes(), width(&text));
            }
        }
    }

    /// ASCII of baseview's own, which needs no escaping.
    pub fn word(&mut self, column: usize, word: impl AsRef<[u8]>) {
        if self.begin(column) {
            let word = word.as_ref();
            if self.is_csv {
                put_word(self.pen, word);
            } else {
                self.put_in_table(column, word, word.len());
            }
        }
    }
    fn put_in_table(&mut self, column: usize, text: &[u8], width: usize) {
        if let Some(column) = self.columns.get_mut(column) {
            (column.width, column.has_text) = (column.width.max(width.min(WIDEST)), true);
        }
        self.pen.put(text);
        self.pen.put("\t");
    }
    fn bare(&mut self, column: usize, write: impl FnOnce(&mut Pen<'_>)) {
        if self.begin(column) {
            let start = self.pen.len();
            write(self.pen);
            if let Some(column) = self.columns.get_mut(column).filter(|_| !self.is_csv) {
                column.width = column.width.max(self.pen.len() - start);
            }
            self.pen.put([if self.is_csv { b',' } else { b'\t' }]);
        }
    }
    pub fn number(&mut self, column: usize, digits: &str) {
        self.bare(column, |pen| pen.put(digits));
    }
    pub fn unsigned(&mut self, column: usize, number: u64) {
        self.bare(column, |pen| pen.decimal(number));
    }
    pub fn decoded(&mut self, column: usize, value: &dissect::Value, is_confidential: bool, converter: &Converter) {
        match *value {
            dissect::Value::Unsigned(number) if converter.reveals(is_confidential) => self.unsigned(column, number),
            dissect::Value::Address(address) if converter.reveals(is_confidential) => {
                self.word(column, Spelling::address(address).bytes());
            }
            dissect::Value::Time(ref time)
                if converter.reveals(is_confidential) && time.starts_with(|first: char| first.is_ascii_digit()) =>
            {
                self.word(column, time);
            }
            _ => self.value(column, &converter.value(value, is_confidential)),
        }
    }
    pub fn value(&mut self, column: usize, value: &Value<'_>) {
        let (mut digits, float);
        let digits = match *value {
            Value::Text(ref text) => return self.text(column, text),
            Value::Unsigned(number) => return self.unsigned(column, number),
            Value::Bool(flag) => {
                if flag {
                    "true"
                } else {
                    "false"
                }
            }
            Value::Signed(number) => {
                digits = itoa::Buffer::new();
                digits.format(number)
            }
            Value::Float(number) => {
                float = format!("{number:?}");
                &float
            }
        };
        self.number(column, digits);
    }
}
