//! A message as its report recorded it. Its fields and records are read from the spill file when they are wanted.

use std::net::IpAddr;
use std::sync::Arc;

use super::reader::{Place, load};
use super::restore::word;
use crate::dissect::{
    Aggregation, Decoder, FieldTree, Message, Protocol, Record, RecordBuffer, RecordField, SecretKind, Value,
};
use crate::schema;
use crate::util::clock::parse_rfc3339;
use crate::util::spill::SpillFile;
use crate::util::text::{escape, label, parse_hex};

/// JSON has no types for times and addresses, so they are told by their form.
fn value(recorded: schema::Value<'_>) -> Value {
    match recorded {
        schema::Value::Bool(flag) => Value::Bool(flag),
        schema::Value::Unsigned(number) => Value::Unsigned(number),
        schema::Value::Signed(number) => Value::Signed(number),
        schema::Value::Float(number) => Value::Float(number),
        schema::Value::Text(text) => {
            let text = text.to_string();
            let is_time = text.bytes().all(|byte| byte.is_ascii_digit() || b"-:.+TZ".contains(&byte))
                && text.parse::<jiff::Timestamp>().is_ok();
            match text.parse::<IpAddr>() {
                Ok(address) if address.to_string() == text => Value::Address(address),
                _ if is_time => Value::Time(text),
                _ => Value::Text(text),
            }
        }
    }
}

/// A report does not say which values are public, so all stay secret.
fn add_field(recorded: schema::Field<'_>, tree: &mut FieldTree) {
    tree.open("", recorded.offset);
    recorded.children.into_iter().for_each(|child| add_field(child, tree));
    tree.close(recorded.offset.saturating_add(recorded.length));
    if let Some(mut last) = tree.last() {
        last.set_name(&recorded.name);
        last.set_meaning(recorded.meaning.as_deref());
        last.node.value = recorded.value.map(value);
        last.node.secrecy = crate::dissect::Secrecy::default();
    }
}

fn record_field(recorded: schema::RecordField<'_>) -> RecordField {
    RecordField {
        id: recorded.id,
        name: recorded.name.as_deref().map(label),
        data_type: word(&recorded.r#type),
        value: value(recorded.value),
        unit: recorded.unit.as_deref().map(label),
        aggregation: recorded.aggregation.as_deref().and_then(Aggregation::from_name),
        meaning: recorded.meaning.map(|meaning| meaning.to_string().into()),
        secret_kind: SecretKind::Value,
        is_wanted: true,
    }
}

pub(super) fn restore_record(recorded: schema::Record<'_>, protocol: &Protocol, seen_ns: i64) -> Record {
    let mut record = Record::blank();
    record.id = escape(&recorded.id).into_owned();
    record.fields = recorded.fields.into_iter().map(record_field).collect();
    record.undecoded = recorded.undecoded.as_deref().and_then(parse_hex);
    record.is_decoded = !recorded.partial && recorded.undecoded.is_none();
    for attribute in protocol.attributes {
        let Some((_, recorded)) = recorded.attributes.0.iter().find(|(name, _)| name == attribute.name) else {
            continue;
        };
        let value = value(recorded.clone());
        if attribute.is_time
            && let Value::Time(time) = &value
        {
            record.time_ns = parse_rfc3339(time);
        }
        record.attributes.push((attribute.name, value));
    }
    (protocol.restore)(&mut record, seen_ns);
    record
}

/// The decoder of one message of a report: the places of its JSON and of that of its records.
#[derive(Debug)]
pub(super) struct RecordedMessage {
    pub texts: Arc<SpillFile>,
    pub message: Place,
    pub records: Vec<Place>,
}

impl Decoder for RecordedMessage {
    fn fields(&self, _: &Message<'_>, tree: &mut FieldTree) {
        let fields = load::<schema::Message<'_>>(&self.texts, &self.message).and_then(|message| message.fields);
        fields.into_iter().flatten().for_each(|field| add_field(field, tree));
    }

    fn records(&self, message: &Message<'_>, records: &mut RecordBuffer) {
        for recorded in self.records.iter().filter_map(|place| load(&self.texts, place)) {
            records.push(restore_record(recorded, message.info.protocol, message.at().time_ns));
        }
    }

    fn summary(&self, message: &Message<'_>) -> String {
        let recorded = load::<super::index::BareMessage>(&self.texts, &self.message)
            .and_then(|message| message.summary)
            .unwrap_or_default();
        // The library adds its remark on repeats again.
        let own = message.repeats_remark().and_then(|remark| recorded.strip_suffix(&remark)).unwrap_or(&recorded);
        own.trim_end_matches(", ").to_owned()
    }
}
