//! One row per record.

use std::io::{self, Write};
use std::mem::replace;

use super::job::{Distinct, RecordSink, RecordsFormat};
use super::layout::{Layouts, labels};
use super::sheet::Sheet;
use crate::clock;
use crate::dissect::{PROTOCOLS, Peer, Value};
use crate::report::Output;
use crate::report::schema::convert::{Converter, plain};
use crate::report::schema::encode::{number, string, value};

/// The table leaves out the last three, and the attributes.
const COLUMNS: [&str; 9] = ["time", "exporter", "address", "fate", "transmissions", "frame", "name", "protocol", "id"];
const IN_TABLE: usize = 6;

pub(super) struct Rows {
    output: Output,
    format: RecordsFormat,
    converter: Converter,
    sheet: Sheet,
    /// Each field's column, and its key in JSON.
    layouts: Layouts<Vec<(usize, String)>>,
    line: Vec<u8>,
    /// The last time and address as text. The next record often has the same.
    time: (i64, String),
    address: (u32, String),
}

impl Rows {
    pub fn new(output: Output, format: RecordsFormat, converter: Converter) -> Self {
        let mut sheet = Sheet::new(format == RecordsFormat::Csv);
        COLUMNS
            .iter()
            .take(if format == RecordsFormat::Text { IN_TABLE } else { COLUMNS.len() })
            .for_each(|title| _ = sheet.column(title));
        let (time, address) = ((i64::MIN, String::new()), (u32::MAX, String::new()));
        Self { output, format, converter, sheet, layouts: Layouts::default(), line: Vec::new(), time, address }
    }
}

fn place(label: &str, sheet: &mut Sheet, is_json: bool) -> (usize, String) {
    if is_json {
        let mut key = Vec::new();
        _ = string(&mut key, ",", label);
        return (0, format!("{}:", String::from_utf8_lossy(&key)));
    }
    let is_taken = COLUMNS.contains(&label) || PROTOCOLS.iter().any(|protocol| protocol.attributes.contains(&label));
    (sheet.column(&if is_taken { format!("field.{label}") } else { label.to_owned() }), String::new())
}

impl RecordSink for Rows {
    fn add(&mut self, distinct: Distinct<'_>) -> io::Result<()> {
        if !distinct.is_chosen {
            return Ok(());
        }
        let Self { converter, sheet, line, .. } = self;
        let (entry, standing, time_ns) = (distinct.entry, distinct.standing, distinct.time_ns());
        if self.time.0 != time_ns {
            self.time = (time_ns, clock::rfc3339(time_ns));
        }
        if self.address.0 != entry.connection.id {
            self.address = (
                entry.connection.id,
                converter.secret("host", entry.connection.addresses[Peer::Exporter].ip().to_string()).into_owned(),
            );
        }
        let exporter = converter.secret("account", distinct.owner.map_or("", |owner| &owner.name));
        let name =
            distinct.owner.and_then(|owner| owner.announced.as_deref()).map(|name| converter.secret("name", name));
        let (record, is_json) = (distinct.record, self.format == RecordsFormat::Ndjson);
        let places =
            self.layouts.get(record, || labels(record).iter().map(|label| place(label, sheet, is_json)).collect());
        let (id, frame) = (converter.secret("record", &record.id), entry.message.at().frame);
        let attributes = record.attributes.drain(..).map(|(name, value)| (name, converter.attribute(name, value)));
        let undecoded = record.undecoded.take().map(|bytes| converter.secret_value(Value::Bytes(bytes)));
        let shows_names = self.format == RecordsFormat::Text && !converter.recipe().redact;
        let values = record.fields.iter_mut().map(|field| match field.meaning.take().filter(|_| shows_names) {
            Some(meaning) => plain(Value::Text(meaning.into_owned())),
            None => converter.secret_value(replace(&mut field.value, Value::Bool(false))),
        });
        if is_json {
            line.clear();
            string(line, "{\"id\":", &id)?;
            string(line, ",\"protocol\":", entry.message.protocol())?;
            string(line, ",\"exporter\":", &exporter)?;
            string(line, ",\"address\":", &self.address.1)?;
            name.map_or(Ok(()), |name| string(line, ",\"name\":", &name))?;
            string(line, ",\"time\":", &self.time.1)?;
            string(line, ",\"fate\":", standing.fate.name())?;
            number(line, ",\"transmissions\":", standing.transmissions);
            number(line, ",\"frame\":", frame);
            for (name, attribute) in attributes.chain(undecoded.map(|bytes| ("undecoded", bytes))) {
                string(line, ",", name)?;
                value(line, ":", &attribute)?;
            }
            line.extend_from_slice(b",\"values\":{");
            for (index, ((_, key), field)) in places.iter().zip(values).enumerate() {
                value(line, key.get(usize::from(index == 0)..).unwrap_or_default(), &field)?;
            }
            line.extend_from_slice(b"}}\n");
            return self.output.write_all(line);
        }
        [&self.time.1, &*exporter, &self.address.1, standing.fate.name()]
            .iter()
            .enumerate()
            .for_each(|(column, text)| sheet.text(column, text));
        for (column, number) in &[(4, standing.transmissions), (5, frame)] {
            sheet.number(*column, itoa::Buffer::new().format(*number));
        }
        if self.format == RecordsFormat::Csv {
            (IN_TABLE..)
                .zip([name.as_deref().unwrap_or_default(), entry.message.protocol(), &id])
                .for_each(|(column, text)| sheet.text(column, text));
        }
        for (name, attribute) in
            attributes.filter(|_| self.format == RecordsFormat::Csv).chain(undecoded.map(|bytes| ("undecoded", bytes)))
        {
            let column = sheet.column(name);
            sheet.value(column, &attribute);
        }
        places.iter().zip(values).for_each(|((column, _), value)| sheet.value(*column, &value));
        sheet.end_row()
    }

    fn finish(&mut self) -> io::Result<Vec<String>> {
        if self.format == RecordsFormat::Ndjson {
            self.output.flush().map(|()| Vec::new())
        } else {
            self.sheet.finish(&mut self.output)
        }
    }
}
