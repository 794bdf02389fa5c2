//! One row per record.

use std::io;

use super::arrangement::Arrangement;
use super::job::RecordsFormat;
use super::json_lines::JsonLines;
use super::sheet::{ColumnIndex, Sheet};
use crate::analysis::{Layouts, UniqueRecord, labels};
use crate::dissect::{Aggregation, PROTOCOLS, SecretKind};
use crate::report::Output;
use crate::report::cell::Cell;
use crate::schema::{Growth, Members, RecordRow, Redactor, Text, Value, serialize_line};
use crate::util::clock;

/// The table leaves out the last three, and the attributes.
const COLUMNS: [&str; 9] = ["time", "exporter", "address", "fate", "transmissions", "frame", "name", "protocol", "id"];
const IN_TABLE: usize = 6;

/// Writes a row or a line of JSON for each record.
pub(super) struct Rows<'a> {
    /// Its output takes the table too, once that is complete.
    lines: JsonLines,
    format: RecordsFormat,
    redactor: &'a Redactor,
    sheet: Sheet,
    /// The column of each field, and its key in JSON.
    columns: Layouts<Vec<ColumnIndex>>,
    keys: Layouts<Vec<String>>,
    line: Vec<u8>,
}

fn field_title(label: String) -> String {
    let is_taken = COLUMNS.contains(&&*label) || PROTOCOLS.iter().any(|protocol| protocol.attribute(&label).is_some());
    if is_taken { format!("field.{label}") } else { label }
}

/// The row of a record, without its values.
fn describe<'r>(unique: &UniqueRecord<'r>, redactor: &Redactor) -> RecordRow<'r> {
    let record = unique.record();
    let message = unique.message();
    let exporter = match unique.owner {
        Some(owner) if redactor.redacts() => redactor.sentence(&owner.redactable_name),
        _ => Text::public(unique.exporter()),
    };
    RecordRow {
        id: redactor.secret(SecretKind::Record, &record.id),
        protocol: message.protocol().into(),
        exporter,
        address: redactor.host(unique.address()),
        name: unique.exporter_name().map(|name| redactor.secret(SecretKind::Name, name)),
        time: Text::public(clock::rfc3339(unique.time_ns())),
        fate: unique.fate().name().into(),
        reason: unique.reason().map(Text::public),
        transmissions: unique.transmissions(),
        frame: message.at().frame,
        attributes: redactor.attributes(record, message.info.protocol),
        undecoded: redactor.undecoded(record),
        values: Members(Vec::new()),
        growth: unique.growth().map(|growth| {
            let counters = record.fields.iter().filter(|field| field.aggregation == Some(Aggregation::Growth));
            let amount = |amount: u64| {
                if redactor.redacts() {
                    Value::Text(redactor.secret(SecretKind::Value, amount.to_string()))
                } else {
                    Value::Unsigned(amount)
                }
            };
            let period_ns = i64::try_from(growth.period_ms).unwrap_or(i64::MAX).saturating_mul(1_000_000);
            Growth {
                growth: counters
                    .zip(growth.amounts())
                    .map(|(field, growth)| (field.name.as_deref().unwrap_or_default(), amount(*growth)))
                    .collect(),
                since: Text::public(clock::rfc3339(unique.time_ns().saturating_sub(period_ns))),
                basis: growth.basis.name().into(),
                after_silence: growth.follows_silence,
                made_up: growth.is_made_up,
            }
        }),
    }
}

/// The title and the cell of each column on growth.
fn growth_cells(growth: Growth<'_>) -> Vec<(String, Cell<'_>)> {
    let amounts = growth.growth.0.into_iter().map(|(name, amount)| (format!("growth.{name}"), amount.into()));
    let others = [
        ("since", growth.since.into()),
        ("basis", growth.basis.into()),
        ("after_silence", Value::Bool(growth.after_silence).into()),
        ("made_up", Value::Bool(growth.made_up).into()),
    ];
    amounts.chain(others.map(|(title, cell)| (title.to_owned(), cell))).collect()
}

impl<'a> Rows<'a> {
    pub fn new(output: Output, format: RecordsFormat, redactor: &'a Redactor, arrangement: Arrangement) -> Self {
        let mut sheet = Sheet::new(format == RecordsFormat::Csv, arrangement.clone());
        sheet.columns(COLUMNS.iter().take(if format == RecordsFormat::Text { IN_TABLE } else { COLUMNS.len() }));
        Self {
            lines: JsonLines::new(output, arrangement),
            format,
            redactor,
            sheet,
            columns: Layouts::default(),
            keys: Layouts::default(),
            line: Vec::new(),
        }
    }

    fn add_json(&mut self, unique: &UniqueRecord<'_>) -> io::Result<()> {
        let record = unique.record();
        let keys = self.keys.get(record, || labels(record));
        let row = describe(unique, self.redactor);
        let values =
            keys.iter().zip(&record.fields).map(|(key, field)| (key, self.redactor.field_value(field))).collect();
        self.line.clear();
        serialize_line(&mut self.line, &RecordRow { values, ..row })?;
        self.lines.add(&self.line)
    }

    fn add_row(&mut self, unique: &UniqueRecord<'_>) -> io::Result<()> {
        let record = unique.record();
        let is_csv = self.format == RecordsFormat::Csv;
        let described = describe(unique, self.redactor);
        let attributes = if is_csv { described.attributes.0 } else { Vec::new() };
        let field_columns = self.columns.get(record, || {
            let columns = self.sheet.columns(labels(record).into_iter().map(field_title));
            for (column, field) in columns.iter().zip(&record.fields) {
                if field.aggregation.is_some_and(|aggregation| aggregation != Aggregation::Growth) {
                    self.sheet.mark_as_amount(*column);
                } else if field.secret_kind == SecretKind::Customer {
                    self.sheet.mark_as_customer(*column);
                }
            }
            columns
        });
        let attribute_columns = self.sheet.columns(attributes.iter().map(|(name, _)| name));
        let undecoded_column = described.undecoded.as_ref().and_then(|_| self.sheet.column("undecoded"));
        let growth = described.growth.map(growth_cells).unwrap_or_default();
        let growth_columns = self.sheet.columns(growth.iter().map(|(title, _)| title));
        growth_columns
            .iter()
            .zip(&growth)
            .filter(|(_, (title, _))| title.starts_with("growth."))
            .for_each(|(column, _)| self.sheet.mark_as_amount(*column));
        let reason_column = described.reason.as_ref().and_then(|_| self.sheet.column("reason"));
        let mut row = self.sheet.new_row();
        row.set(reason_column, described.reason);
        growth_columns.into_iter().zip(growth).for_each(|(column, (_, cell))| row.set(column, cell));
        let fixed: [Cell<'_>; 9] = [
            described.time.into(),
            described.exporter.into(),
            described.address.into(),
            described.fate.into(),
            described.transmissions.into(),
            described.frame.into(),
            described.name.unwrap_or_default().into(),
            described.protocol.into(),
            described.id.into(),
        ];
        for (column, cell) in fixed.into_iter().take(if is_csv { COLUMNS.len() } else { IN_TABLE }).enumerate() {
            row.set(Some(column), cell);
        }
        for (column, field) in field_columns.iter().zip(&record.fields) {
            match field.meaning.as_deref().filter(|_| !is_csv && !self.redactor.redacts()) {
                Some(meaning) => row.set(*column, Text::public(meaning)),
                None => row.set(*column, self.redactor.field_value(field)),
            }
        }
        for (column, (_, value)) in attribute_columns.into_iter().zip(attributes) {
            row.set(column, value);
        }
        row.set(undecoded_column, described.undecoded);
        self.sheet.add_row(&row)
    }

    pub fn add(&mut self, unique: &UniqueRecord<'_>) -> io::Result<()> {
        if self.format == RecordsFormat::Ndjson { self.add_json(unique) } else { self.add_row(unique) }
    }

    /// Returns a warning if values were left out.
    pub fn finish(mut self) -> io::Result<Option<String>> {
        if self.format == RecordsFormat::Ndjson {
            self.lines.finish()
        } else {
            self.sheet.finish(&mut self.lines.output)
        }
    }
}
