//! The usage records as CSV. Records differ in their fields, so each value gets a row.
//!
//! All text is quoted, which keeps a semicolon from starting a cell where that is the separator.

use std::io::{self, Write};
use std::sync::{Arc, LazyLock};

use super::parallel::{Layout, ParallelEncoder, Stream};
use crate::dissect::{Ack, Message, PROTOCOLS, Record};
use crate::filter::Filter;
use crate::report::Summary;
use crate::report::pen::Pen;
use crate::report::pipeline::{Item, Writer};
use crate::report::schema::Value;
use crate::report::schema::convert::Converter;
use crate::util::text;

/// The attributes that have a column. Those that later protocols brought follow the values, so
/// that every column keeps its place.
static ATTRIBUTES: LazyLock<(Vec<&str>, Vec<&str>)> = LazyLock::new(|| {
    const BEFORE_VALUES: usize = 9;
    let mut attributes = Vec::new();
    for name in PROTOCOLS.iter().flat_map(|protocol| protocol.attributes) {
        attributes.extend((!attributes.contains(name)).then_some(*name));
    }
    let later = attributes.split_off(BEFORE_VALUES.min(attributes.len()));
    (attributes, later)
});

/// A peer's text, such that no spreadsheet takes it for a formula.
pub(crate) fn put_text(pen: &mut Pen<'_>, text: &str) {
    if text.as_bytes().first().is_none_or(u8::is_ascii_alphanumeric) && text::is_harmless(text) {
        put_word(pen, text);
    } else {
        put_unusual_text(pen.output(), text);
    }
}

/// Text of baseview's own, which needs no escaping.
pub(crate) fn put_word(pen: &mut Pen<'_>, word: impl AsRef<[u8]>) {
    pen.put("\"");
    pen.put(word);
    pen.put("\",");
}
fn put_unusual_text(output: &mut Vec<u8>, text: &str) {
    let text = text::escape(text);
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    output.extend_from_slice(if is_formula { b"\"'" } else { b"\"" });
    for (index, part) in text.as_bytes().split(|byte| *byte == b'"').enumerate() {
        output.extend_from_slice(if index > 0 { b"\"\"" } else { b"" });
        output.extend_from_slice(part);
    }
    output.extend_from_slice(b"\",");
}

/// Adds cells, each with its comma.
struct Row<'a, 'p>(&'a mut Pen<'p>);

impl Row<'_, '_> {
    fn bare(&mut self, cell: &str) -> &mut Self {
        self.0.put(cell);
        self.0.put(",");
        self
    }

    fn number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.bare(itoa::Buffer::new().format(number))
    }

    fn text(&mut self, text: &str) -> &mut Self {
        put_text(self.0, text);
        self
    }

    fn text_if_any(&mut self, text: Option<&str>) -> &mut Self {
        match text {
            Some(text) => self.text(text),
            None => self.bare(""),
        }
    }

    fn value(&mut self, value: Option<&Value<'_>>) -> &mut Self {
        match value {
            None => self.bare(""),
            Some(Value::Bool(flag)) => self.bare(if *flag { "true" } else { "false" }),
            Some(Value::Unsigned(number)) => self.number(*number),
            Some(Value::Signed(number)) => self.number(*number),
            Some(Value::Float(number)) => self.bare(&format!("{number:?}")),
            Some(Value::Text(text)) => self.text(text),
        }
    }

    fn end(&mut self) {
        let output = self.0.output();
        output.pop();
        output.push(b'\n');
    }
}

fn rows(pen: &mut Pen<'_>, converter: &Converter, message: &Message<'_>, ack: Ack, record: &Record) {
    let start = pen.len();
    let mut row = Row(pen);
    row.number(message.at().frame).text_if_any(text::utc(message.at().time_ns.into()).as_deref());
    row.number(message.connection())
        .text(message.protocol())
        .number(message.id())
        .text(&converter.secret("record", &record.id));
    row.value(ack.acknowledged().map(Value::Bool).as_ref());
    let attributes = |row: &mut Row<'_, '_>, names: &[&str]| {
        for wanted in names {
            row.value(record.attribute(wanted).map(|value| converter.attribute(wanted, value)).as_ref());
        }
    };
    let end = |row: &mut Row<'_, '_>| {
        attributes(row, &ATTRIBUTES.1);
        row.text_if_any(converter.comment(message.id())).end();
    };
    attributes(&mut row, &ATTRIBUTES.0);
    let common = start..row.0.len();
    for (index, field) in record.fields.iter().enumerate() {
        if index > 0 {
            row.0.output().extend_from_within(common.clone());
        }
        row.number(field.id).text_if_any(field.name.as_deref()).text(field.data_type);
        end(row.value(Some(&converter.value(&field.value, true))).text_if_any(field.unit.as_deref()));
    }
    // A record that could not be decoded still gets its row.
    if record.fields.is_empty() {
        end(row
            .bare(",")
            .text_if_any(record.undecoded.as_ref().map(|_| "undecoded"))
            .value(converter.undecoded(record).as_ref())
            .bare(""));
    }
}

const LAYOUT: Layout = Layout {
    message: |_, _, _, _, _| {},
    record: |chunk, converter, message, ack, record, _| {
        Pen::on(&mut chunk.main, |pen| rows(pen, converter, message, ack, record));
    },
    batches_per_worker: 2,
};

pub(crate) struct Csv<W>(ParallelEncoder<Stream<W>>, Filter);

impl<W: Write> Csv<W> {
    pub fn new(mut output: W, converter: Arc<Converter>) -> io::Result<Self> {
        let (attributes, last, filter) = (
            ATTRIBUTES.0.join(","),
            [&ATTRIBUTES.1[..], &["comment"]].concat().join(","),
            converter.recipe().filter.clone(),
        );
        writeln!(
            output,
            "frame,time,connection,protocol,message,record,acknowledged,{attributes},field,name,type,value,unit,{last}"
        )?;
        Ok(Self(ParallelEncoder::new(Stream(output), converter, LAYOUT), filter))
    }
}

impl<W: Write> Writer for Csv<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        match item {
            Item::Message(entry) if self.1.is_empty() => self.0.message(entry),
            Item::Message(entry) => {
                let passes = |(index, record)| self.1.matches_record(entry, index, record);
                let chosen: Vec<_> = entry.message.records().iter().enumerate().map(passes).collect();
                if chosen.contains(&true) { self.0.some_records(entry, chosen) } else { Ok(()) }
            }
            _ => Ok(()),
        }
    }

    fn finish(&mut self, _: &Summary) -> io::Result<()> {
        self.flush()
    }

    fn filters_records(&self) -> bool {
        true
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
