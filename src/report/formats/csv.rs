//! The usage records as CSV. Records differ in their fields, so each value gets a row.

use std::io::{self, Write};
use std::sync::Arc;

use super::parallel::{Chunk, Encoding, ParallelEncoder, Stream, Transmission};
use crate::analysis::{Item, Summary, Writer};
use crate::dissect::SecretKind;
use crate::report::cell::Cell;
use crate::report::convert::{self, Converter};
use crate::schema::{Text, Value};

/// The attributes that have a column before the value's own columns, and those that have one behind.
/// A new column goes to the very end, so that every released one keeps its place.
const LEADING_ATTRIBUTES: [&str; 9] =
    ["policy", "service", "begin", "end", "timestamp", "session", "template", "dsn", "duplicate"];
const TRAILING_ATTRIBUTES: [&str; 1] = ["document"];

fn write_cells<'a>(line: &mut Vec<u8>, cells: impl IntoIterator<Item = Cell<'a>>) {
    cells.into_iter().for_each(|cell| cell.write_csv(line));
}

fn rows(chunk: &mut Chunk, converter: &Converter, &Transmission { message, ack, record, .. }: &Transmission<'_>) {
    let redactor = &converter.redactor;
    let attributes = redactor.attributes(record, message.info.protocol);
    let attribute =
        |wanted: &str| attributes.0.iter().find(|(name, _)| name == wanted).map(|(_, value)| value.clone()).into();
    let mut before = Vec::new();
    write_cells(
        &mut before,
        [
            message.at().frame.into(),
            convert::time(message.at().time_ns).into(),
            u64::from(message.connection()).into(),
            message.protocol().into(),
            message.id().into(),
            redactor.secret(SecretKind::Record, &record.id).into(),
            ack.acknowledged().map(Value::Bool).into(),
        ],
    );
    write_cells(&mut before, LEADING_ATTRIBUTES.map(attribute));
    let mut behind = Vec::new();
    write_cells(&mut behind, TRAILING_ATTRIBUTES.map(attribute));
    write_cells(&mut behind, [converter.comment(message.id()).into()]);
    behind.pop();
    behind.push(b'\n');
    let mut write_row = |cells: [Cell<'_>; 5]| {
        chunk.main.extend_from_slice(&before);
        write_cells(&mut chunk.main, cells);
        chunk.main.extend_from_slice(&behind);
    };
    for field in &record.fields {
        write_row([
            u64::from(field.id).into(),
            field.name.as_deref().map(Text::public).into(),
            field.data_type.into(),
            redactor.field_value(field).into(),
            field.unit.as_deref().map(Text::public).into(),
        ]);
    }
    // A record that could not be decoded still gets its row.
    if record.fields.is_empty() {
        let bytes = redactor.undecoded(record);
        write_row([Cell::Empty, Cell::Empty, bytes.as_ref().map(|_| "undecoded").into(), bytes.into(), Cell::Empty]);
    }
}

const ENCODING: Encoding = Encoding {
    message: |_, _, _, _| Ok(()),
    record: |chunk, converter, sent| {
        rows(chunk, converter, sent);
        Ok(())
    },
};

/// Writes CSV.
pub(crate) struct Csv<W> {
    encoder: ParallelEncoder<Stream<W>>,
    converter: Arc<Converter>,
}

impl<W: Write> Csv<W> {
    pub fn new(mut output: W, converter: Arc<Converter>) -> io::Result<Self> {
        let leading = LEADING_ATTRIBUTES.join(",");
        let trailing = TRAILING_ATTRIBUTES.join(",");
        write!(output, "frame,time,connection,protocol,message,record,acknowledged,{leading},")?;
        writeln!(output, "field,name,type,value,unit,{trailing},comment")?;
        Ok(Self { encoder: ParallelEncoder::new(Stream(output), Arc::clone(&converter), ENCODING), converter })
    }
}

impl<W: Write> Writer for Csv<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        let filter = &self.converter.filter;
        match item {
            Item::Message(entry) if filter.is_empty() => self.encoder.message(entry),
            Item::Message(entry) => {
                let passes = |(index, record)| filter.matches_record(entry, index, record);
                let chosen: Vec<_> = entry.message.records().iter().enumerate().map(passes).collect();
                if chosen.contains(&true) { self.encoder.some_records(entry, chosen) } else { Ok(()) }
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
        self.encoder.flush()
    }
}
