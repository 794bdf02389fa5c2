//! A total as a line of JSON, or as a row.

use std::io;

use super::arrangement::{Arrangement, Sort};
use super::job::RecordsFormat;
use super::json_lines::JsonLines;
use super::sheet::Sheet;
use crate::analysis::{Amount, CaveatKind, KeyValue, Total, UsageTotals};
use crate::dissect::{Secrecy, SecretKind};
use crate::report::Output;
use crate::report::cell::Cell;
use crate::schema::{Members, Redactor, Text, TotalRow, Value, serialize_line};
use crate::util::clock;

fn key_cell(value: &KeyValue) -> Cell<'_> {
    match value {
        KeyValue::Absent => Cell::Empty,
        KeyValue::Flag(flag) => Value::Bool(*flag).into(),
        KeyValue::Number(number) => Cell::Digits(number.to_string()),
        KeyValue::Hour(start_ns) | KeyValue::Minute(start_ns) => Text::public(clock::rfc3339(*start_ns)).into(),
        KeyValue::Address(address) => Text::public(address.to_string()).into(),
        KeyValue::Text(text) => Text::public(text).into(),
    }
}

fn amount_cell(amount: Option<Amount>) -> Cell<'static> {
    match amount {
        None => Cell::Empty,
        Some(Amount::Integer(number)) => Cell::Digits(number.to_string()),
        Some(Amount::Float(number)) if number.is_finite() => Value::Float(number).into(),
        Some(Amount::Float(number)) => Text::public(number.to_string()).into(),
    }
}

struct Cells<'a> {
    redactor: &'a Redactor,
    totals: &'a UsageTotals,
    /// The pseudonym of each exporter by its name, if the output is redacted.
    exporters: foldhash::HashMap<&'a str, Text<'static>>,
}

impl Cells<'_> {
    fn hide<'c>(&self, cell: Cell<'c>, secrecy: Secrecy) -> Cell<'c> {
        match (&cell, secrecy) {
            (Cell::Value(Value::Text(text)), Secrecy::Secret(kind)) if self.redactor.redacts() => {
                self.redactor.secret(kind, text.to_string()).into()
            }
            (Cell::Value(_) | Cell::Digits(_), Secrecy::Secret(kind)) if self.redactor.redacts() => {
                let mut digits = Vec::new();
                cell.write_bare(&mut digits);
                self.redactor.secret(kind, String::from_utf8_lossy(&digits).into_owned()).into()
            }
            _ => cell,
        }
    }

    fn keys<'t>(&self, total: &'t Total) -> impl Iterator<Item = Cell<'t>> {
        total.by.iter().zip(&self.totals.key_secrecy).map(|(value, secrecy)| match (value, secrecy) {
            (KeyValue::Address(_), _) => self.hide(key_cell(value), Secrecy::Secret(SecretKind::Host)),
            (KeyValue::Text(name), None) if self.redactor.redacts() => {
                self.exporters.get(name.as_str()).cloned().into()
            }
            _ => self.hide(key_cell(value), secrecy.unwrap_or_default()),
        })
    }

    fn amounts(&self, amounts: &[Option<Amount>]) -> impl Iterator<Item = Cell<'static>> {
        amounts.iter().map(|amount| self.hide(amount_cell(*amount), Secrecy::default()))
    }

    fn write_json(&self, total: &Total, lines: &mut JsonLines) -> io::Result<()> {
        let mut line = Vec::new();
        let usage = |amounts| -> Members<'_, _> {
            let titles = self.totals.measures().iter().map(|measure| &measure.title);
            titles.zip(self.amounts(amounts)).filter(|(_, cell)| !matches!(cell, Cell::Empty)).collect()
        };
        let by = self.totals.keys.iter().map(|key| &key.word).zip(self.keys(total).map(Some)).collect();
        serialize_line(
            &mut line,
            &TotalRow {
                by,
                records: total.records,
                lost: total.lost,
                unknown: total.unknown,
                doubtful: total.doubtful,
                usage: usage(&total.usage),
                lost_usage: usage(&total.lost_usage),
                distinct: self.totals.counted.as_ref().map(|_| total.distinct),
            },
        )?;
        lines.add(&line)
    }
}

/// Returns a warning if values were left out.
pub(super) fn write_totals(
    totals: &UsageTotals,
    format: RecordsFormat,
    redactor: &Redactor,
    mut arrangement: Arrangement,
    mut output: Output,
) -> io::Result<Option<String>> {
    if arrangement.top.is_some() {
        let column = totals.measures().first().map_or("records", |measure| &measure.title).to_owned();
        arrangement.sort.get_or_insert(Sort { column, is_descending: None });
    }
    let owners =
        totals.summary().ledger.fates.accounts.iter().map(|account| &account.owner).filter(|_| redactor.redacts());
    let exporters = owners.map(|owner| (owner.name(), redactor.sentence(&owner.redactable_name))).collect();
    let cells = Cells { redactor, totals, exporters };
    if format == RecordsFormat::Ndjson {
        let mut lines = JsonLines::new(output, arrangement);
        totals.iter()?.try_for_each(|total| cells.write_json(&total?, &mut lines))?;
        return lines.finish();
    }
    let mut sheet = Sheet::new(format == RecordsFormat::Csv, arrangement);
    let mut columns = sheet.columns(totals.keys.iter().map(|key| &*key.word).chain(["records", "lost", "unknown"]));
    let distinct = totals.counted.as_ref().and_then(|_| sheet.column("distinct"));
    sheet.leading = columns.len() + distinct.iter().len();
    for prefix in ["", "lost "] {
        let amounts = sheet.columns(totals.measures().iter().map(|measure| format!("{prefix}{}", measure.title)));
        for column in &amounts {
            sheet.mark_as_amount(*column);
        }
        columns.extend(amounts);
    }
    let doubtful = totals.summary().caveat(CaveatKind::Doubtful).and_then(|_| sheet.column("doubtful"));
    for total in totals.iter()? {
        let total = total?;
        let counts = [total.records, total.lost, total.unknown].map(Cell::from);
        let mut values: Vec<Cell<'_>> = cells.keys(&total).chain(counts).collect();
        for amount in cells.amounts(&total.usage).chain(cells.amounts(&total.lost_usage)) {
            values.push(amount);
        }
        let mut row = sheet.new_row();
        columns.iter().zip(values).for_each(|(column, cell)| row.set(*column, cell));
        row.set(doubtful, total.doubtful);
        row.set(distinct, total.distinct);
        sheet.add_row(&row)?;
    }
    sheet.finish(&mut output)
}
