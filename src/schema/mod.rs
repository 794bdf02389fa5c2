//! The report's own types, so that its schema outlives any refactoring. serde writes and reads the same types.

mod ledger;
mod redact;
mod rows;
mod types;
mod values;

use std::io::{self, Write};

pub(crate) use ledger::*;
pub(crate) use redact::{Redactor, Text};
pub(crate) use rows::{Growth, RecordRow, TotalRow};
pub(crate) use types::*;
pub(crate) use values::{Members, Sum, Value};

use crate::util::text::is_active;

/// Also escapes what JSON allows but a terminal would act on.
struct TerminalSafe;

impl serde_json::ser::Formatter for TerminalSafe {
    fn write_string_fragment<W: ?Sized + Write>(&mut self, writer: &mut W, fragment: &str) -> io::Result<()> {
        // serde_json has taken out the control characters below the space.
        if fragment.bytes().all(|byte| byte <= b'~') {
            return writer.write_all(fragment.as_bytes());
        }
        fragment.chars().try_for_each(|c| {
            if is_active(c) { write!(writer, "\\u{:04x}", u32::from(c)) } else { write!(writer, "{c}") }
        })
    }
}

/// Writes JSON that is safe for a terminal.
pub(crate) fn serialize(output: &mut impl Write, value: &impl serde::Serialize) -> io::Result<()> {
    Ok(value.serialize(&mut serde_json::Serializer::with_formatter(output, TerminalSafe))?)
}

/// The same as a line of NDJSON.
pub(crate) fn serialize_line(output: &mut impl Write, value: &impl serde::Serialize) -> io::Result<()> {
    serialize(output, value)?;
    output.write_all(b"\n")
}
