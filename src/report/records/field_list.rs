//! The fields that a capture's records have.

use std::io;

use foldhash::HashMap;

use super::arrangement::Arrangement;
use super::sheet::Sheet;
use crate::analysis::{Analysis, Layouts, Summary, labels};
use crate::dissect::{Aggregation, RecordField, SecretKind};
use crate::filter::field_name;
use crate::limits;
use crate::report::Output;
use crate::report::cell::Cell;
use crate::schema::Text;
use crate::util::text::cut;

const EXAMPLE_CHARACTERS: usize = 30;

/// One field, as the first record that had it showed it.
struct Listed {
    label: String,
    protocol: &'static str,
    first: RecordField,
    records: u64,
}

fn role(field: &RecordField) -> &'static str {
    match field.aggregation {
        Some(Aggregation::Growth) => "running counter",
        Some(aggregation) => aggregation.name(),
        None if field.secret_kind == SecretKind::Customer => "customer",
        None => "",
    }
}

/// Writes a table with a row for each field.
pub(crate) fn list_fields(analysis: &Analysis, output: &mut Output) -> io::Result<Summary> {
    let mut fields = Vec::<Listed>::new();
    let mut places = HashMap::default();
    let mut layouts = Layouts::<Vec<usize>>::default();
    let summary = analysis.records(|unique| {
        let record = unique.record();
        let protocol = unique.message().protocol();
        let place_of = |(label, field): (String, &RecordField)| {
            if fields.len() < limits::COLUMNS && !places.contains_key(&(protocol, label.clone())) {
                places.insert((protocol, label.clone()), fields.len());
                fields.push(Listed { label: label.clone(), protocol, first: field.clone(), records: 0 });
            }
            places.get(&(protocol, label)).copied()
        };
        for place in
            layouts.get(record, || labels(record).into_iter().zip(&record.fields).filter_map(place_of).collect())
        {
            fields.get_mut(*place).into_iter().for_each(|field| field.records += 1);
        }
        Ok(())
    })?;
    let mut sheet = Sheet::new(false, Arrangement::default());
    let columns = sheet.columns(["field", "protocol", "type", "records", "role", "example"]);
    for Listed { label, protocol, first, records } in &fields {
        let example = first.meaning.as_deref().map_or_else(|| first.value.plain().to_string(), str::to_owned);
        let name = if field_name(label) == label.to_lowercase() { label.clone() } else { field_name(label) };
        let cells: [Cell<'_>; 6] = [
            Text::public(name).into(),
            (*protocol).into(),
            first.data_type.into(),
            (*records).into(),
            role(first).into(),
            Text::public(cut(&example, EXAMPLE_CHARACTERS)).into(),
        ];
        let mut row = sheet.new_row();
        columns.iter().zip(cells).for_each(|(column, cell)| row.set(*column, cell));
        sheet.add_row(&row)?;
    }
    sheet.finish(output).map(|_| summary)
}
