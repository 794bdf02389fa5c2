//! The usage records as CSV. Records differ in their fields, so each value gets a row.

use std::borrow::Cow;
use std::io::{self, Write};

use super::convert::Converter;
use super::schema::Value;
use super::{Item, Summary, Writer};
use crate::dissect::PROTOCOLS;
use crate::text;

pub(super) struct Csv<W: Write> {
    output: csv::Writer<W>,
    converter: Converter,
    /// Those of all protocols.
    attributes: Vec<&'static str>,
}

/// A peer's text, such that no spreadsheet takes it for a formula.
fn inert(text: &str) -> Cow<'_, str> {
    let text = text::escape(text);
    if text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) {
        format!("'{text}").into()
    } else {
        text
    }
}

fn cell(value: &Value) -> Cow<'_, str> {
    match value {
        Value::Bool(flag) => flag.to_string().into(),
        Value::Unsigned(number) => number.to_string().into(),
        Value::Signed(number) => number.to_string().into(),
        Value::Float(number) => format!("{number:?}").into(),
        Value::Text(text) => inert(text),
    }
}

/// Keeps the kind of an I/O error, so that a closed pipe stays one.
fn io_error(error: csv::Error) -> io::Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    }
}

impl<W: Write> Csv<W> {
    pub fn new(output: W, converter: Converter) -> io::Result<Self> {
        let mut attributes = Vec::new();
        for name in PROTOCOLS.iter().flat_map(|protocol| protocol.attributes) {
            attributes.extend((!attributes.contains(name)).then_some(*name));
        }
        // Quoting all text keeps a semicolon from starting a cell where that is the separator.
        let mut output = csv::WriterBuilder::new().quote_style(csv::QuoteStyle::NonNumeric).from_writer(output);
        let before = ["frame", "time", "connection", "protocol", "message", "record", "acknowledged"];
        output
            .write_record(before.iter().chain(&attributes).chain(&["field", "name", "type", "value", "unit"]))
            .map_err(io_error)?;
        Ok(Self { output, converter, attributes })
    }
}

impl<W: Write> Writer for Csv<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        let Item::Message(entry) = item else { return Ok(()) };
        for record in &mut entry.message.records() {
            let record = self.converter.record(entry, record);
            let mut common: Vec<Cow<'_, str>> = vec![
                record.frame.to_string().into(),
                text::utc(entry.message.at().time_ns.into()).unwrap_or_default().into(),
                record.connection.to_string().into(),
                entry.message.protocol().into(),
                record.message.to_string().into(),
                record.id.as_str().into(),
                record.acknowledged.map(|flag| flag.to_string()).unwrap_or_default().into(),
            ];
            let attribute = |wanted: &&str| {
                record
                    .attributes
                    .iter()
                    .find(|(name, _)| name == wanted)
                    .map(|(_, value)| cell(value))
                    .unwrap_or_default()
            };
            common.extend(self.attributes.iter().map(attribute));
            let values = record.fields.iter().map(|field| {
                [
                    field.id.to_string().into(),
                    inert(field.name.unwrap_or_default()),
                    field.r#type.into(),
                    cell(&field.value),
                    inert(field.unit.unwrap_or_default()),
                ]
            });
            // A record that could not be decoded still gets its row.
            for own in values.chain(record.fields.is_empty().then(Default::default)) {
                self.output.write_record(common.iter().chain(&own).map(|cell| cell.as_bytes())).map_err(io_error)?;
            }
        }
        Ok(())
    }

    fn finish(&mut self, _: &Summary) -> io::Result<()> {
        self.flush()
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}
