//! JSON text that is safe for a terminal.
//!
//! Messages and records are nearly all of a report. They are written here directly, in the shapes of
//! [`schema::Message`] and [`schema::Record`], which is several times as fast as going through serde.

use std::io::{self, Write};

use serde::Serialize;

use super::convert::Converter;
use crate::dissect::{Ack, Aggregation, FieldTree, Label, Message, Record, RecordField, Value};
use crate::report::layout::Layouts;
use crate::report::pen::Pen;
use crate::report::{Recipe, schema};
use crate::spelling::Spelling;
use crate::util::text::{is_active, is_harmless, is_plain, push_hex_bytes};

/// Also escapes what JSON allows but a terminal would act on.
struct Inert;

impl serde_json::ser::Formatter for Inert {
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
fn quoted(pen: &mut Pen<'_>, plain: &[u8]) {
    pen.put("\"");
    pen.put(plain);
    pen.put("\"");
}
fn any_string(pen: &mut Pen<'_>, value: &str) {
    if is_harmless(value) {
        quoted(pen, value.as_bytes());
    } else {
        write_infallibly(pen.output(), &value);
    }
}

/// Memory takes every byte, and the report's types have no key that JSON lacks.
fn write_infallibly(output: &mut Vec<u8>, value: &impl Serialize) {
    _ = serialize(output, value);
}

/// `key` is the JSON text that precedes the value, here and below.
pub(crate) fn string(pen: &mut Pen<'_>, key: &str, value: &str) {
    pen.put(key);
    any_string(pen, value);
}

/// Text of baseview's own, which needs no escaping.
fn word(pen: &mut Pen<'_>, key: &str, word: &str) {
    debug_assert!(is_plain(word), "{word}");
    pen.put(key);
    quoted(pen, word.as_bytes());
}
fn string_if_any(pen: &mut Pen<'_>, key: &str, value: Option<&str>) {
    if let Some(value) = value {
        string(pen, key, value);
    }
}
pub(crate) fn number(pen: &mut Pen<'_>, key: &str, value: u64) {
    pen.put(key);
    pen.decimal(value);
}
pub(crate) fn value(pen: &mut Pen<'_>, key: &str, value: &schema::Value<'_>) {
    pen.put(key);
    match value {
        schema::Value::Unsigned(value) => pen.decimal(*value),
        schema::Value::Signed(value) => pen.put(itoa::Buffer::new().format(*value)),
        schema::Value::Text(value) => any_string(pen, value),
        other => write_infallibly(pen.output(), other),
    }
}
pub(crate) fn decoded(pen: &mut Pen<'_>, key: &str, own: &Value, is_confidential: bool, converter: &Converter) {
    match *own {
        Value::Unsigned(own) if converter.reveals(is_confidential) => number(pen, key, own),
        Value::Address(address) if converter.reveals(is_confidential) => {
            pen.put(key);
            quoted(pen, Spelling::address(address).bytes());
        }
        Value::Time(ref time) if converter.reveals(is_confidential) => word(pen, key, time),
        _ => value(pen, key, &converter.value(own, is_confidential)),
    }
}

/// Leaves out the closing quote, which goes with what follows.
fn label(pen: &mut Pen<'_>, key_and_quote: &str, tree: &FieldTree, label: &Label) {
    let words = tree.text(label);
    debug_assert!(!matches!(label, Label::Fixed(_)) || is_plain(words), "{words}");
    pen.put(key_and_quote);
    if matches!(label, Label::Fixed(_)) || is_harmless(words) {
        pen.put(words);
    } else {
        let output = pen.output();
        output.pop();
        write_infallibly(output, &words);
        output.pop();
    }
}
fn tree(output: &mut Vec<u8>, tree: &FieldTree, converter: &Converter) {
    Pen::on(output, |pen| fields(pen, tree, converter));
}
fn fields(pen: &mut Pen<'_>, tree: &FieldTree, converter: &Converter) {
    pen.put("[");
    let mut nodes = tree.nodes();
    while let Some(node) = nodes.split_off_first() {
        label(pen, "{\"name\":\"", tree, &node.name);
        match &node.value {
            Some(own) => decoded(pen, "\",\"value\":", own, node.confidential, converter),
            None => pen.put("\""),
        }
        if let Some(meaning) = node.meaning.as_ref().filter(|_| converter.reveals(node.confidential)) {
            label(pen, ",\"meaning\":\"", tree, meaning);
            pen.put("\"");
        }
        number(pen, ",\"offset\":", node.range.start as u64);
        number(pen, ",\"length\":", node.range.len() as u64);
        match nodes.first().map(|next| next.depth) {
            Some(depth) if depth > node.depth => pen.put(",\"children\":["),
            next => {
                for _ in next.unwrap_or(0)..node.depth {
                    pen.put("}]");
                }
                if next.is_some() { pen.put("},") } else { pen.put("}") }
            }
        }
    }
    pen.put("]");
}
fn number_or_null(pen: &mut Pen<'_>, key: &str, value: Option<u64>) {
    pen.put(key);
    match value {
        Some(value) => pen.decimal(value),
        None => pen.put("null"),
    }
}
fn acknowledged(pen: &mut Pen<'_>, ack: Ack) {
    pen.put(",\"acknowledged\":");
    pen.put(ack.acknowledged().map_or("null", |is_so| if is_so { "true" } else { "false" }));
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
    output: &mut Vec<u8>,
    message: &Message<'_>,
    ack: Ack,
    scratch: &mut Scratch,
    converter: &Converter,
) {
    Pen::on(output, |pen| {
        let Recipe { detail, redact, .. } = converter.recipe();
        number(pen, "\"id\":", message.id());
        number(pen, ",\"connection\":", message.connection().into());
        number(pen, ",\"frame\":", message.at().frame);
        pen.put(",\"time\":");
        match Spelling::utc(message.at().time_ns.into()) {
            Some(time) => quoted(pen, time.bytes()),
            None => pen.put("null"),
        }
        word(pen, ",\"sender\":", message.sender());
        word(pen, ",\"type\":", message.type_name());
        word(pen, ",\"sender_state\":", message.sender_state());
        acknowledged(pen, ack);
        number_or_null(pen, ",\"ack_latency_ns\":", ack.latency_ns());
        number_or_null(pen, ",\"ack_transport_ns\":", ack.shares_ns().map(|(transport, _)| transport));
        number_or_null(pen, ",\"ack_peer_ns\":", ack.shares_ns().map(|(_, peer)| peer));
        number_or_null(pen, ",\"ack_frame\":", ack.frame());
        number(pen, ",\"length\":", message.bytes().len() as u64);
        string_if_any(pen, ",\"comment\":", converter.comment(message.id()));
        if !redact {
            string(pen, ",\"summary\":", &message.summary());
        }
        if detail.bytes && !redact {
            pen.put(",\"raw\":\"");
            push_hex_bytes(pen.output(), message.bytes());
            pen.put("\"");
        }
        if detail.tree {
            message.decode_fields(&mut scratch.tree);
            pen.put(",\"fields\":");
            tree(pen.output(), &scratch.tree, converter);
        }
        pen.put("}");
    });
}

fn frame((index, field): (usize, &RecordField)) -> [Vec<u8>; 2] {
    let (mut before, mut after) = (Vec::new(), Vec::new());
    Pen::on(&mut before, |pen| {
        number(pen, if index == 0 { "{\"id\":" } else { "},{\"id\":" }, field.id.into());
        match &field.name {
            Some(name) => string(pen, ",\"name\":", name),
            None => pen.put(",\"name\":null"),
        }
        string(pen, ",\"type\":", field.data_type);
        pen.put(",\"value\":");
    });
    Pen::on(&mut after, |pen| {
        string_if_any(pen, ",\"unit\":", field.unit.as_deref());
        string_if_any(pen, ",\"aggregation\":", field.aggregation.map(Aggregation::name));
    });
    [before, after]
}

/// Adds the keys of a record, and the brace that ends it.
pub(crate) fn record(
    output: &mut Vec<u8>,
    message: &Message<'_>,
    ack: Ack,
    record: &Record,
    scratch: &mut Scratch,
    converter: &Converter,
) {
    Pen::on(output, |pen| {
        string(pen, "\"id\":", &converter.secret("record", &record.id));
        number(pen, ",\"message\":", message.id());
        number(pen, ",\"connection\":", message.connection().into());
        number(pen, ",\"frame\":", message.at().frame);
        acknowledged(pen, ack);
        for (name, attribute) in &record.attributes {
            word(pen, ",", name);
            decoded(pen, ":", attribute, converter.is_secret(name), converter);
        }
        pen.put(",\"fields\":[");
        let frames = scratch.frames.get(record, || record.fields.iter().enumerate().map(frame).collect());
        for (field, [before, after]) in record.fields.iter().zip(frames) {
            pen.put(before);
            decoded(pen, "", &field.value, true, converter);
            if !after.is_empty() {
                pen.put(after);
            }
            string_if_any(pen, ",\"meaning\":", field.meaning.as_deref().filter(|_| converter.reveals(true)));
        }
        pen.put(if record.fields.is_empty() { "]" } else { "}]" });
        if let Some(bytes) = converter.undecoded(record) {
            value(pen, ",\"undecoded\":", &bytes);
        }
        pen.put("}");
    });
}
