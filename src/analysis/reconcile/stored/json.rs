//! One JSON object per line.

use std::io::{self, BufRead};

use serde_json::{Map, Value};

use super::{Row, Visitor, decode, read_until};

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

pub(super) fn read_lines(mut input: impl BufRead, visitor: &mut dyn Visitor) -> io::Result<()> {
    let mut row = Row::default();
    let mut line = Vec::new();
    while read_until(&mut input, b'\n', &mut line)? {
        row.line += 1;
        if line.trim_ascii().is_empty() {
            continue;
        }
        match serde_json::from_str::<Map<String, Value>>(&decode(&line)) {
            Ok(mut members) => {
                // In baseview's own rows, the growth has the same names as the values.
                members.retain(|name, value| name != "growth" || !value.is_object());
                add_members(&members, &mut row);
                row.end(visitor)?;
            }
            Err(error) => visitor.flaw(row.line, &format!("it is no JSON object, from column {} on", error.column())),
        }
    }
    Ok(())
}
