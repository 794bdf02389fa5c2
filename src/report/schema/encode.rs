//! JSON text that is safe for a terminal.
//!
//! Messages and records are nearly all of a report. They are written here directly, in the shapes of
//! [`schema::Message`] and [`schema::Record`], which is several times as fast as going through serde.

use std::io::{self, Write};

use serde::Serialize;

use super::convert::Converter;
use crate::dissect::{Ack, Aggregation, FieldTree, Label, Message, Record, RecordField};
use crate::report::layout::Layouts;
use crate::report::{Recipe, schema};
use crate::text::{is_active, is_harmless, is_plain, push_decimal, push_hex_bytes, utc};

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
    if is_harmless(value) { quoted(text, value) } else { write_infallibly(text, &value) }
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

/// Leaves out the closing quote, which goes with what follows.
#[inline(always)]
fn label(text: &mut Vec<u8>, key_and_quote: &str, tree: &FieldTree, label: &Label) {
    raw(text, key_and_quote);
    match label {
        Label::Fixed(words) => {
            debug_assert!(is_plain(words), "{words}");
            raw(text, words);
        }
        Label::Stored(_) => {
            text.pop();
            any_string(text, tree.text(label));
            text.pop();
        }
    }
}

fn fields(text: &mut Vec<u8>, tree: &FieldTree, converter: &Converter) {
    text.push(b'[');
    let mut nodes = tree.nodes().iter().peekable();
    while let Some(node) = nodes.next() {
        label(text, "{\"name\":\"", tree, &node.name);
        match &node.value {
            Some(own) => value(text, "\",\"value\":", &converter.value(own, node.confidential)),
            None => text.push(b'"'),
        }
        if let Some(meaning) = node.meaning.as_ref().filter(|_| converter.shows_meaning(node.confidential)) {
            label(text, ",\"meaning\":\"", tree, meaning);
            text.push(b'"');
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

#[inline(always)]
fn number_or_null(text: &mut Vec<u8>, key: &str, value: Option<u64>) {
    raw(text, key);
    match value {
        Some(value) => push_decimal(text, value),
        None => raw(text, "null"),
    }
}

fn acknowledged(text: &mut Vec<u8>, ack: Ack) {
    raw(text, ",\"acknowledged\":");
    raw(text, ack.acknowledged().map_or("null", |is_so| if is_so { "true" } else { "false" }));
}

/// What one thread keeps from message to message.
#[derive(Default)]
pub(crate) struct Scratch {
    tree: FieldTree,
    /// The text before and after each value of a record.
    frames: Layouts<Vec<[Vec<u8>; 2]>>,
}

/// Adds the keys of a message, with as much of it as the recipe asks for, and the brace that ends it.
pub(crate) fn message(
    text: &mut Vec<u8>,
    message: &Message<'_>,
    ack: Ack,
    scratch: &mut Scratch,
    converter: &Converter,
) {
    let Recipe { detail, redact, .. } = converter.recipe();
    number(text, "\"id\":", message.id());
    number(text, ",\"connection\":", message.connection().into());
    number(text, ",\"frame\":", message.at().frame);
    match utc(message.at().time_ns.into()) {
        Some(time) => string(text, ",\"time\":", &time),
        None => raw(text, ",\"time\":null"),
    }
    string(text, ",\"sender\":", message.sender());
    string(text, ",\"type\":", message.type_name());
    string(text, ",\"sender_state\":", message.sender_state());
    acknowledged(text, ack);
    number_or_null(text, ",\"ack_latency_ns\":", ack.latency_ns());
    number_or_null(text, ",\"ack_transport_ns\":", ack.shares_ns().map(|(transport, _)| transport));
    number_or_null(text, ",\"ack_peer_ns\":", ack.shares_ns().map(|(_, peer)| peer));
    number_or_null(text, ",\"ack_frame\":", ack.frame());
    number(text, ",\"length\":", message.bytes().len() as u64);
    string_if_any(text, ",\"comment\":", converter.comment(message.id()));
    if !redact {
        string(text, ",\"summary\":", &message.summary());
    }
    if detail.bytes && !redact {
        raw(text, ",\"raw\":\"");
        push_hex_bytes(text, message.bytes());
        text.push(b'"');
    }
    if detail.tree {
        message.decode_fields(&mut scratch.tree);
        raw(text, ",\"fields\":");
        fields(text, &scratch.tree, converter);
    }
    text.push(b'}');
}

fn frame((index, field): (usize, &RecordField)) -> [Vec<u8>; 2] {
    let (mut before, mut after) = (Vec::new(), Vec::new());
    number(&mut before, if index == 0 { "{\"id\":" } else { "},{\"id\":" }, field.id.into());
    match &field.name {
        Some(name) => string(&mut before, ",\"name\":", name),
        None => raw(&mut before, ",\"name\":null"),
    }
    string(&mut before, ",\"type\":", field.data_type);
    raw(&mut before, ",\"value\":");
    string_if_any(&mut after, ",\"unit\":", field.unit.as_deref());
    string_if_any(&mut after, ",\"aggregation\":", field.aggregation.map(Aggregation::name));
    [before, after]
}

/// Adds the keys of a record, and the brace that ends it.
pub(crate) fn record(
    text: &mut Vec<u8>,
    message: &Message<'_>,
    ack: Ack,
    record: &Record,
    scratch: &mut Scratch,
    converter: &Converter,
) {
    string(text, "\"id\":", &converter.secret("record", &record.id));
    number(text, ",\"message\":", message.id());
    number(text, ",\"connection\":", message.connection().into());
    number(text, ",\"frame\":", message.at().frame);
    acknowledged(text, ack);
    for (name, attribute) in &record.attributes {
        string(text, ",", name);
        value(text, ":", &converter.attribute(name, attribute));
    }
    raw(text, ",\"fields\":[");
    let frames = scratch.frames.get(record, || record.fields.iter().enumerate().map(frame).collect());
    for (field, [before, after]) in record.fields.iter().zip(frames) {
        text.extend_from_slice(before);
        value(text, "", &converter.value(&field.value, true));
        if !after.is_empty() {
            text.extend_from_slice(after);
        }
        string_if_any(text, ",\"meaning\":", field.meaning.as_deref().filter(|_| converter.shows_meaning(true)));
    }
    raw(text, if record.fields.is_empty() { "]" } else { "}]" });
    if let Some(bytes) = converter.undecoded(record) {
        value(text, ",\"undecoded\":", &bytes);
    }
    text.push(b'}');
}
