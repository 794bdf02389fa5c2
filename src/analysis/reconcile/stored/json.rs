//! JSON objects: one per line, or in an array.

use std::io::{self, BufRead, Read};

use serde::Deserialize;
use serde_json::{Map, Value};

use super::{Row, Visitor, decode, read_until};
use crate::limits::STORED_RECORD_BYTES;

/// The members of nested objects count as the row's own.
fn add_members(members: &Map<String, Value>, row: &mut Row) {
    for (name, value) in members {
        match value {
            Value::Object(inner) => add_members(inner, row),
            Value::Null => row.add(name, ""),
            Value::String(text) => row.add(name, text),
            other => row.add(name, &other.to_string()),
        }
    }
}

fn pass_on(mut members: Map<String, Value>, row: &mut Row, visitor: &mut dyn Visitor) -> io::Result<()> {
    // In baseview's own rows, the growth has the same names as the values.
    members.retain(|name, value| name != "growth" || !value.is_object());
    add_members(&members, row);
    row.end(visitor)
}

/// Reads objects that may span lines, within an array or one after another. A row's line is its place among them.
pub(super) fn read_objects(mut input: impl BufRead, visitor: &mut dyn Visitor) -> io::Result<()> {
    let mut row = Row::default();
    while let Some(next) = input.fill_buf()?.first() {
        if next.is_ascii_whitespace() || b"[,]".contains(next) {
            input.consume(1);
            continue;
        }
        row.line += 1;
        let mut object = serde_json::Deserializer::from_reader(input.by_ref().take(STORED_RECORD_BYTES));
        let members = Map::deserialize(&mut object)
            .map_err(|error| io::Error::other(format!("object {} is no valid JSON: {error}", row.line)))?;
        pass_on(members, &mut row, visitor)?;
    }
    Ok(())
}

pub(super) fn read_lines(mut input: impl BufRead, visitor: &mut dyn Visitor) -> io::Result<()> {
    let mut row = Row::default();
    let mut line = Vec::new();
    while read_until(&mut input, b'\n', &mut line)? {
        row.line += 1;
        if line.trim_ascii().is_empty() {
            continue;
        }
        match serde_json::from_str::<Map<String, Value>>(&decode(&line)) {
            Ok(members) => pass_on(members, &mut row, visitor)?,
            Err(error) => visitor.flaw(row.line, &format!("it is no JSON object, from column {} on", error.column())),
        }
    }
    Ok(())
}
