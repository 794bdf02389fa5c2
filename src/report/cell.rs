//! One cell of CSV or of a table.
//!
//! The `csv` crate cannot quote by type: it would write the text `007` like the number. In the released format all text
//! is quoted, which also keeps a semicolon from starting a cell where that is the separator.

use std::borrow::Cow;
use std::io::Write;

use crate::schema::{Text, Value};
use crate::util::text::escape;

/// What a row holds in one column.
#[derive(Clone, Debug, Default)]
pub(super) enum Cell<'a> {
    #[default]
    Empty,
    Value(Value<'a>),
    /// The digits of a total, which may have more than 64 bits.
    Digits(String),
}

impl<'a> From<Value<'a>> for Cell<'a> {
    fn from(value: Value<'a>) -> Self {
        Self::Value(value)
    }
}

impl<'a> From<Text<'a>> for Cell<'a> {
    fn from(text: Text<'a>) -> Self {
        Value::Text(text).into()
    }
}

impl From<&'static str> for Cell<'_> {
    fn from(word: &'static str) -> Self {
        Text::from(word).into()
    }
}

impl From<u64> for Cell<'_> {
    fn from(number: u64) -> Self {
        Value::Unsigned(number).into()
    }
}

impl<T: Into<Self>> From<Option<T>> for Cell<'_> {
    fn from(cell: Option<T>) -> Self {
        cell.map(Into::into).unwrap_or_default()
    }
}

impl serde::Serialize for Cell<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Empty => serializer.serialize_none(),
            Self::Value(value) => value.serialize(serializer),
            Self::Digits(digits) => serde_json::value::RawValue::from_string(digits.clone())
                .map_err(serde::ser::Error::custom)?
                .serialize(serializer),
        }
    }
}

impl Cell<'_> {
    /// The cell's text, safe for a terminal. `None` for a number, a flag or an empty cell.
    pub fn text(&self) -> Option<Cow<'_, str>> {
        if let Self::Value(Value::Text(text)) = self { Some(escape(text)) } else { None }
    }

    /// Writes the cell without quotes.
    pub fn write_bare(&self, line: &mut Vec<u8>) {
        match self {
            Self::Empty => {}
            Self::Digits(digits) => line.extend_from_slice(digits.as_bytes()),
            Self::Value(Value::Text(text)) => line.extend_from_slice(escape(text).as_bytes()),
            Self::Value(Value::Unsigned(number)) => {
                line.extend_from_slice(itoa::Buffer::new().format(*number).as_bytes());
            }
            Self::Value(Value::Signed(number)) => _ = write!(line, "{number}"),
            Self::Value(Value::Bool(flag)) => _ = write!(line, "{flag}"),
            Self::Value(Value::Float(number)) => _ = write!(line, "{number:?}"),
        }
    }

    /// Writes the cell with its comma, such that no spreadsheet takes a peer's text for a formula.
    pub fn write_csv(&self, line: &mut Vec<u8>) {
        if let Some(text) = self.text() {
            let is_formula = text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
            line.extend_from_slice(if is_formula { b"\"'" } else { b"\"" });
            let text = if text.contains('"') { text.replace('"', "\"\"").into() } else { text };
            line.extend_from_slice(text.as_bytes());
            line.push(b'"');
        } else {
            self.write_bare(line);
        }
        line.push(b',');
    }
}
