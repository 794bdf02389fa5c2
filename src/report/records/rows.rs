//! One row per record.

use std::io::{self, Write};
use std::net::IpAddr;

use super::distiller::{Distinct, RecordSink};
use super::job::RecordsFormat;
use super::sheet::Sheet;
use crate::clock;
use crate::dissect::{PROTOCOLS, Peer};
use crate::report::layout::{Layouts, labels};
use crate::report::schema::convert::Converter;
use crate::report::schema::encode::{number, string, value};
use crate::report::{Output, schema};
use crate::text::ip_text;

/// The table leaves out the last three, and the attributes.
const COLUMNS: [&str; 9] = ["time", "exporter", "address", "fate", "transmissions", "frame", "name", "protocol", "id"];
const IN_TABLE: usize = 6;

pub(super) struct Rows {
    output: Output,
    format: RecordsFormat,
    converter: Converter,
    sheet: Sheet,
    /// Each field's column, or its key in JSON.
    columns: Layouts<Vec<usize>>,
    keys: Layouts<Vec<String>>,
    /// The column of each attribute.
    attributes: Vec<(&'static str, usize)>,
    line: Vec<u8>,
    /// The last time and address as text. The next record often has the same.
    time: (i64, String),
    address: (Option<IpAddr>, String),
}

impl Rows {
    pub fn new(output: Output, format: RecordsFormat, converter: Converter) -> Self {
        let mut sheet = Sheet::new(format == RecordsFormat::Csv);
        COLUMNS
            .iter()
            .take(if format == RecordsFormat::Text { IN_TABLE } else { COLUMNS.len() })
            .for_each(|title| _ = sheet.column(title));
        let (time, address) = ((i64::MIN, String::new()), (None, String::new()));
        Self {
            output,
            format,
            converter,
            sheet,
            columns: Layouts::default(),
            keys: Layouts::default(),
            attributes: Vec::new(),
            line: Vec::new(),
            time,
            address,
        }
    }
}

fn json_key((index, label): (usize, &String)) -> String {
    let mut key = Vec::new();
    string(&mut key, if index == 0 { "" } else { "," }, label);
    format!("{}:", String::from_utf8_lossy(&key))
}

fn field_column(label: &str, sheet: &mut Sheet) -> usize {
    let is_taken = COLUMNS.contains(&label) || PROTOCOLS.iter().any(|protocol| protocol.attributes.contains(&label));
    sheet.column(&if is_taken { format!("field.{label}") } else { label.to_owned() })
}

impl Rows {
    fn add_json(&mut self, distinct: &Distinct<'_>) -> io::Result<()> {
        let (converter, line, Distinct { entry, record, standing, .. }) = (&self.converter, &mut self.line, distinct);
        line.clear();
        string(line, "{\"id\":", &converter.secret("record", &record.id));
        string(line, ",\"protocol\":", entry.message.protocol());
        string(line, ",\"exporter\":", &converter.secret("account", distinct.exporter()));
        string(line, ",\"address\":", &self.address.1);
        if let Some(name) = distinct.name() {
            string(line, ",\"name\":", &converter.secret("name", name));
        }
        string(line, ",\"time\":", &self.time.1);
        string(line, ",\"fate\":", standing.fate.name());
        number(line, ",\"transmissions\":", standing.transmissions);
        number(line, ",\"frame\":", entry.message.at().frame);
        for (name, attribute) in &record.attributes {
            string(line, ",", name);
            value(line, ":", &converter.attribute(name, attribute));
        }
        if let Some(bytes) = converter.undecoded(record) {
            value(line, ",\"undecoded\":", &bytes);
        }
        line.extend_from_slice(b",\"values\":{");
        for (key, field) in self
            .keys
            .get(record, || labels(record).iter().enumerate().map(json_key).collect())
            .iter()
            .zip(&record.fields)
        {
            value(line, key, &converter.value(&field.value, true));
        }
        line.extend_from_slice(b"}}\n");
        self.output.write_all(line)
    }

    fn add_row(&mut self, distinct: &Distinct<'_>) -> io::Result<()> {
        let (converter, sheet, Distinct { entry, record, standing, .. }) = (&self.converter, &mut self.sheet, distinct);
        let is_csv = self.format == RecordsFormat::Csv;
        sheet.text(0, &self.time.1);
        sheet.text(1, &converter.secret("account", distinct.exporter()));
        sheet.text(2, &self.address.1);
        sheet.text(3, standing.fate.name());
        sheet.value(4, &schema::Value::Unsigned(standing.transmissions));
        sheet.value(5, &schema::Value::Unsigned(entry.message.at().frame));
        if is_csv {
            sheet.text(6, &distinct.name().map(|name| converter.secret("name", name)).unwrap_or_default());
            sheet.text(7, entry.message.protocol());
            sheet.text(8, &converter.secret("record", &record.id));
        }
        let columns =
            self.columns.get(record, || labels(record).iter().map(|label| field_column(label, sheet)).collect());
        for (column, field) in columns.iter().zip(&record.fields) {
            match field.meaning.as_deref().filter(|_| !is_csv && converter.shows_meaning(true)) {
                Some(meaning) => sheet.text(*column, meaning),
                None => sheet.value(*column, &converter.value(&field.value, true)),
            }
        }
        let mut column_of = |name: &'static str, sheet: &mut Sheet| {
            let known = self.attributes.iter().find(|(known, _)| std::ptr::eq(*known, name)).map(|(_, column)| *column);
            known.unwrap_or_else(|| {
                self.attributes.push((name, sheet.column(name)));
                sheet.column(name)
            })
        };
        for (name, attribute) in record.attributes.iter().filter(|_| is_csv) {
            let column = column_of(name, sheet);
            sheet.value(column, &converter.attribute(name, attribute));
        }
        if let Some(bytes) = converter.undecoded(record) {
            let column = column_of("undecoded", sheet);
            sheet.value(column, &bytes);
        }
        sheet.end_row()
    }
}

impl RecordSink for Rows {
    fn add(&mut self, distinct: &Distinct<'_>) -> io::Result<()> {
        if !distinct.is_chosen {
            return Ok(());
        }
        let (time_ns, address) = (distinct.time_ns, distinct.entry.connection.addresses[Peer::Exporter].ip());
        if self.time.0 != time_ns {
            self.time = (time_ns, clock::rfc3339(time_ns));
        }
        if self.address.0 != Some(address) {
            self.address = (Some(address), self.converter.secret("host", ip_text(address)).into_owned());
        }
        if self.format == RecordsFormat::Ndjson { self.add_json(distinct) } else { self.add_row(distinct) }
    }

    fn shows_ids(&self) -> bool {
        self.format != RecordsFormat::Text
    }

    fn finish(&mut self) -> io::Result<Vec<String>> {
        if self.format == RecordsFormat::Ndjson {
            self.output.flush().map(|()| Vec::new())
        } else {
            self.sheet.finish(&mut self.output)
        }
    }
}
