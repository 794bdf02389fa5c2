//! JSON text that is safe for a terminal.
//!
//! Field trees are nine tenths of a report, so they are written here directly, in the shape of
//! [`schema::Field`]; that takes half the time of going through serde.

use std::io::{self, Write};

use serde::Serialize;

use super::convert::Converter;
use crate::dissect::Field;
use crate::report::schema;
use crate::text::is_active;

/// Also escapes what JSON allows but a terminal would act on.
struct Inert;

impl serde_json::ser::Formatter for Inert {
    #[inline]
    fn write_string_fragment<W: ?Sized + Write>(&mut self, writer: &mut W, fragment: &str) -> io::Result<()> {
        if fragment.bytes().fold(0, u8::max) < 0x7f || !fragment.contains(is_active) {
            return writer.write_all(fragment.as_bytes());
        }
        fragment.chars().try_for_each(|c| {
            if is_active(c) { write!(writer, "\\u{:04x}", u32::from(c)) } else { write!(writer, "{c}") }
        })
    }
}

pub(crate) fn serialize(output: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    Ok(value.serialize(&mut serde_json::Serializer::with_formatter(output, Inert))?)
}

/// Adds `message`, an object, to `text`, with `fields` as its last key.
pub(crate) fn with_fields(
    text: &mut Vec<u8>,
    message: &impl Serialize,
    fields: Option<Vec<Field>>,
    converter: &Converter,
) -> io::Result<()> {
    serialize(text, message)?;
    if let Some(mut fields) = fields {
        text.pop();
        text.extend_from_slice(b",\"fields\":");
        tree(text, &mut fields, converter)?;
        text.push(b'}');
    }
    Ok(())
}

/// Whether JSON and a terminal both take the text as it is. Without an early exit, this is vectorised.
#[inline]
fn is_plain(text: &str) -> bool {
    text.bytes().fold(true, |is_plain, byte| is_plain & matches!(byte, b' ' | b'!' | b'#'..=b'[' | b']'..=b'~'))
}

#[inline]
pub(crate) fn string(text: &mut Vec<u8>, key: &str, value: &str) -> io::Result<()> {
    text.extend_from_slice(key.as_bytes());
    if !is_plain(value) {
        return serialize(text, &value);
    }
    text.push(b'"');
    text.extend_from_slice(value.as_bytes());
    text.push(b'"');
    Ok(())
}

#[inline]
pub(crate) fn number(text: &mut Vec<u8>, key: &str, value: u64) {
    text.extend_from_slice(key.as_bytes());
    match u8::try_from(value) {
        Ok(digit @ ..10) => text.push(b'0' + digit),
        _ => text.extend_from_slice(itoa::Buffer::new().format(value).as_bytes()),
    }
}

#[inline]
pub(crate) fn value(text: &mut Vec<u8>, key: &str, value: &schema::Value) -> io::Result<()> {
    match value {
        schema::Value::Unsigned(value) => number(text, key, *value),
        schema::Value::Text(value) => string(text, key, value)?,
        other => {
            text.extend_from_slice(key.as_bytes());
            serialize(text, other)?;
        }
    }
    Ok(())
}

fn tree(text: &mut Vec<u8>, fields: &mut [Field], converter: &Converter) -> io::Result<()> {
    text.push(b'[');
    for (index, field) in fields.iter_mut().enumerate() {
        text.extend((index > 0).then_some(b','));
        string(text, "{\"name\":", &field.name)?;
        if let Some(taken) = converter.take_value(field) {
            value(text, ",\"value\":", &taken)?;
        }
        if let Some(meaning) = converter.meaning(field) {
            string(text, ",\"meaning\":", meaning)?;
        }
        number(text, ",\"offset\":", field.range.start as u64);
        number(text, ",\"length\":", field.range.len() as u64);
        if !field.children.is_empty() {
            text.extend_from_slice(b",\"children\":");
            tree(text, &mut field.children, converter)?;
        }
        text.push(b'}');
    }
    text.push(b']');
    Ok(())
}
