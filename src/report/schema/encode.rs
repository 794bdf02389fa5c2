//! JSON text that is safe for a terminal.
//!
//! Field trees and records are nearly all of a report. They are written here directly, in the shapes of
//! [`schema::Field`] and [`schema::Record`], which is several times as fast as going through serde.

use std::io::{self, Write};

use serde::Serialize;

use super::convert::Converter;
use crate::dissect::{Ack, Aggregation, FieldTree, Label, Message, Record};
use crate::report::{Recipe, schema};
use crate::text::{hex, is_active, is_plain, push_decimal};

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

#[inline(always)]
fn raw(text: &mut Vec<u8>, json: &str) {
    text.extend_from_slice(json.as_bytes());
}

#[inline(always)]
fn quoted(text: &mut Vec<u8>, plain: &str) {
    text.push(b'"');
    raw(text, plain);
    text.push(b'"');
}

#[inline(never)]
fn any_string(text: &mut Vec<u8>, value: &str) {
    let needs_escape = |c| is_active(c) || c == '"' || c == '\\';
    if is_plain(value) || !value.contains(needs_escape) { quoted(text, value) } else { write_infallibly(text, &value) }
}

/// Memory takes every byte, and the report's types have no key that JSON lacks.
fn write_infallibly(text: &mut Vec<u8>, value: &impl Serialize) {
    _ = serialize(text, value);
}

/// `key` is the JSON text that precedes the value, here and below.
#[inline(always)]
pub(crate) fn string(text: &mut Vec<u8>, key: &str, value: &str) {
    raw(text, key);
    any_string(text, value);
}

#[inline(always)]
fn string_if_any(text: &mut Vec<u8>, key: &str, value: Option<&str>) {
    if let Some(value) = value {
        string(text, key, value);
    }
}

#[inline(always)]
pub(crate) fn number(text: &mut Vec<u8>, key: &str, value: u64) {
    raw(text, key);
    push_decimal(text, value);
}

#[inline(always)]
pub(crate) fn value(text: &mut Vec<u8>, key: &str, value: &schema::Value<'_>) {
    raw(text, key);
    match value {
        schema::Value::Unsigned(value) => push_decimal(text, *value),
        schema::Value::Signed(value) => raw(text, itoa::Buffer::new().format(*value)),
        schema::Value::Text(value) => any_string(text, value),
        other => write_infallibly(text, other),
    }
}

#[inline(always)]
fn label(text: &mut Vec<u8>, key: &str, tree: &FieldTree, label: &Label) {
    raw(text, key);
    match label {
        Label::Fixed(words) => {
            debug_assert!(is_plain(words), "{words}");
            quoted(text, words);
        }
        Label::Stored(_) => any_string(text, tree.text(label)),
    }
}

fn fields(text: &mut Vec<u8>, tree: &FieldTree, converter: &Converter) {
    text.push(b'[');
    let mut nodes = tree.nodes().iter().peekable();
    while let Some(node) = nodes.next() {
        label(text, "{\"name\":", tree, &node.name);
        if let Some(own) = &node.value {
            value(text, ",\"value\":", &converter.value(own, node.confidential));
        }
        if let Some(meaning) = node.meaning.as_ref().filter(|_| converter.shows_meaning(node.confidential)) {
            label(text, ",\"meaning\":", tree, meaning);
        }
        number(text, ",\"offset\":", node.range.start as u64);
        number(text, ",\"length\":", node.range.len() as u64);
        match nodes.peek().map(|next| next.depth) {
            Some(depth) if depth > node.depth => raw(text, ",\"children\":["),
            next => {
                (next.unwrap_or(0)..node.depth).for_each(|_| raw(text, "}]"));
                if next.is_some() { raw(text, "},") } else { text.push(b'}') }
            }
        }
    }
    text.push(b']');
}

/// Adds `head`, an object, with as much of `message` as the recipe asks for.
pub(crate) fn message(
    text: &mut Vec<u8>,
    head: &impl Serialize,
    message: &Message<'_>,
    tree: &mut FieldTree,
    converter: &Converter,
) {
    let Recipe { detail, redact, .. } = converter.recipe();
    write_infallibly(text, head);
    text.pop();
    if detail.bytes && !redact {
        raw(text, ",\"raw\":");
        quoted(text, &hex(message.bytes()));
    }
    if detail.tree {
        message.decode_fields(tree);
        raw(text, ",\"fields\":");
        fields(text, tree, converter);
    }
    text.push(b'}');
}

/// Adds the keys of a record, and the brace that ends it.
pub(crate) fn record(text: &mut Vec<u8>, message: &Message<'_>, ack: Ack, record: &Record, converter: &Converter) {
    string(text, "\"id\":", &converter.secret("record", &record.id));
    number(text, ",\"message\":", message.id());
    number(text, ",\"connection\":", message.connection().into());
    number(text, ",\"frame\":", message.at().frame);
    raw(text, ",\"acknowledged\":");
    write_infallibly(text, &ack.acknowledged());
    for (name, attribute) in &record.attributes {
        string(text, ",", name);
        value(text, ":", &converter.attribute(name, attribute));
    }
    raw(text, ",\"fields\":[");
    for (index, field) in record.fields.iter().enumerate() {
        if index > 0 {
            text.push(b',');
        }
        number(text, "{\"id\":", field.id.into());
        match &field.name {
            Some(name) => string(text, ",\"name\":", name),
            None => raw(text, ",\"name\":null"),
        }
        string(text, ",\"type\":", field.data_type);
        value(text, ",\"value\":", &converter.value(&field.value, true));
        string_if_any(text, ",\"unit\":", field.unit.as_deref());
        string_if_any(text, ",\"aggregation\":", field.aggregation.map(Aggregation::name));
        string_if_any(text, ",\"meaning\":", field.meaning.as_deref().filter(|_| converter.shows_meaning(true)));
        text.push(b'}');
    }
    text.push(b']');
    if let Some(bytes) = converter.undecoded(record) {
        value(text, ",\"undecoded\":", &bytes);
    }
    text.push(b'}');
}
