//! One row per record.

use std::io::{self, Write};
use std::net::IpAddr;

use super::distiller::{Distinct, RecordSink};
use super::job::RecordsFormat;
use super::sheet::Sheet;
use crate::dissect::{PROTOCOLS, Peer};
use crate::report::Output;
use crate::report::layout::{Layouts, labels};
use crate::report::pen::Pen;
use crate::report::schema::convert::Converter;
use crate::report::schema::encode::{decoded, number, string, value};
use crate::spelling::Spelling;
use crate::util::clock;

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
    /// The last record's attributes, each with its column.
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
    Pen::on(&mut key, |pen| string(pen, if index == 0 { "" } else { "," }, label));
    format!("{}:", String::from_utf8_lossy(&key))
}

fn field_title(label: String) -> String {
    let is_taken =
        COLUMNS.contains(&&*label) || PROTOCOLS.iter().any(|protocol| protocol.attributes.contains(&&*label));
    if is_taken { format!("field.{label}") } else { label }
}

impl Rows {
    fn add_json(&mut self, distinct: &Distinct<'_>) -> io::Result<()> {
        let (converter, line, Distinct { entry, record, status, .. }) = (&self.converter, &mut self.line, distinct);
        line.clear();
        Pen::on(line, |pen| {
            string(pen, "{\"id\":", &converter.secret("record", &record.id));
            string(pen, ",\"protocol\":", entry.message.protocol());
            string(pen, ",\"exporter\":", &converter.secret("account", distinct.exporter()));
            string(pen, ",\"address\":", &self.address.1);
            if let Some(name) = distinct.name() {
                string(pen, ",\"name\":", &converter.secret("name", name));
            }
            string(pen, ",\"time\":", &self.time.1);
            string(pen, ",\"fate\":", status.fate.name());
            number(pen, ",\"transmissions\":", status.transmissions);
            number(pen, ",\"frame\":", entry.message.at().frame);
            for (name, attribute) in &record.attributes {
                string(pen, ",", name);
                value(pen, ":", &converter.attribute(name, attribute));
            }
            if let Some(bytes) = converter.undecoded(record) {
                value(pen, ",\"undecoded\":", &bytes);
            }
            pen.put(",\"values\":{");
            for (key, field) in self
                .keys
                .get(record, || labels(record).iter().enumerate().map(json_key).collect())
                .iter()
                .zip(&record.fields)
            {
                decoded(pen, key, &field.value, true, converter);
            }
            pen.put("}}\n");
        });
        self.output.write_all(line)
    }

    fn add_row(&mut self, distinct: &Distinct<'_>) -> io::Result<()> {
        let (converter, sheet, Distinct { entry, record, status, .. }) = (&self.converter, &mut self.sheet, distinct);
        let is_csv = self.format == RecordsFormat::Csv;
        let columns = self.columns.get(record, || sheet.columns(labels(record).into_iter().map(field_title)));
        let attributes = if is_csv { record.attributes.as_slice() } else { &[] };
        if !self
            .attributes
            .iter()
            .map(|(name, _)| std::ptr::from_ref(*name))
            .eq(attributes.iter().map(|(name, _)| std::ptr::from_ref(*name)))
        {
            self.attributes = attributes.iter().map(|(name, _)| (*name, sheet.column(name))).collect();
        }
        let undecoded = converter.undecoded(record).map(|bytes| (sheet.column("undecoded"), bytes));
        sheet.add_row(|row| {
            row.word(0, &self.time.1);
            row.text(1, &converter.secret("account", distinct.exporter()));
            row.word(2, &self.address.1);
            row.word(3, status.fate.name());
            row.unsigned(4, status.transmissions);
            row.unsigned(5, entry.message.at().frame);
            if is_csv {
                row.text(6, &distinct.name().map(|name| converter.secret("name", name)).unwrap_or_default());
                row.word(7, entry.message.protocol());
                row.text(8, &converter.secret("record", &record.id));
            }
            for (column, field) in columns.iter().zip(&record.fields) {
                match field.meaning.as_deref().filter(|_| !is_csv && converter.reveals(true)) {
                    Some(meaning) => row.text(*column, meaning),
                    None => row.decoded(*column, &field.value, true, converter),
                }
            }
            for ((_, column), (name, attribute)) in self.attributes.iter().zip(attributes) {
                row.decoded(*column, attribute, converter.is_secret(name), converter);
            }
            if let Some((column, bytes)) = &undecoded {
                row.value(*column, bytes);
            }
        })
    }
}

impl RecordSink for Rows {
    fn add(&mut self, distinct: &Distinct<'_>) -> io::Result<()> {
        if !distinct.is_chosen {
            return Ok(());
        }
        let (time_ns, address) = (distinct.time_ns, distinct.entry.connection.addresses[Peer::Exporter].ip());
        if self.time.0 != time_ns {
            self.time.0 = time_ns;
            clock::spell(time_ns).text().clone_into(&mut self.time.1);
        }
        if self.address.0 != Some(address) {
            self.address.0 = Some(address);
            str::clone_into(&self.converter.secret("host", Spelling::address(address).text()), &mut self.address.1);
        }
        if self.format == RecordsFormat::Ndjson { self.add_json(distinct) } else { self.add_row(distinct) }
    }

    fn shows_ids(&self) -> bool {
        self.format != RecordsFormat::Text
    }

    fn shows_meanings(&self) -> bool {
        self.format == RecordsFormat::Text
    }

    fn finish(&mut self) -> io::Result<Vec<String>> {
        if self.format == RecordsFormat::Ndjson {
            self.output.flush().map(|()| Vec::new())
        } else {
            self.sheet.finish(&mut self.output)
        }
    }
}
