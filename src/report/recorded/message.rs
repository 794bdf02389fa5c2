//! A message as its report recorded it.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::{LazyLock, Mutex, PoisonError};

use foldhash::HashSet;
use serde_json::value::RawValue;

use super::shape;
use crate::dissect::{Aggregation, Decoder, FieldTree, Message, Record, RecordField, Records, UNKNOWN, Value};
use crate::limits;
use crate::util::text::{escape, is_plain, label, parse_hex};

/// The library's types hold such words for the life of the process.
pub(super) fn word(text: &str) -> &'static str {
    static WORDS: LazyLock<Mutex<HashSet<&'static str>>> = LazyLock::new(Mutex::default);
    let (mut words, text) = (WORDS.lock().unwrap_or_else(PoisonError::into_inner), label(&escape(text)));
    if !words.contains(&*text) && words.len() < limits::RECORDED_WORDS {
        words.insert(String::leak(text.to_string()));
    }
    words.get(&*text).copied().unwrap_or(UNKNOWN)
}

/// A pseudonym becomes an address in the discard prefix `100::/64` that ends in its digits.
pub(super) fn address(text: &str) -> IpAddr {
    let digits = || text.strip_prefix("host-").and_then(|digits| u64::from_str_radix(digits, 16).ok());
    let pseudonymous = || digits().map(|digits| Ipv6Addr::from(0x100 << 112 | u128::from(digits)).into());
    text.parse().ok().or_else(pseudonymous).unwrap_or(Ipv6Addr::UNSPECIFIED.into())
}

pub(super) fn aggregation(name: Option<&str>) -> Option<Aggregation> {
    let all = [Aggregation::Sum, Aggregation::Maximum, Aggregation::Minimum, Aggregation::Growth];
    all.into_iter().find(|aggregation| Some(aggregation.name()) == name)
}

fn value(json: serde_json::Value) -> Option<Value> {
    Some(match json {
        serde_json::Value::Bool(flag) => Value::Bool(flag),
        serde_json::Value::Number(number) => number
            .as_u64()
            .map(Value::Unsigned)
            .or(number.as_i64().map(Value::Signed))
            .or(number.as_f64().map(Value::Float))?,
        serde_json::Value::String(text)
            if text.len() < 40 && is_plain(&text) && text.parse::<jiff::Timestamp>().is_ok() =>
        {
            Value::Time(text)
        }
        serde_json::Value::String(text) => match text.parse::<IpAddr>() {
            Ok(address) if address.to_string() == text => Value::Address(address),
            _ => Value::Text(text),
        },
        _ => return None,
    })
}

fn add_field(recorded: shape::Field, tree: &mut FieldTree) {
    tree.open("", recorded.offset);
    recorded.children.into_iter().for_each(|child| add_field(child, tree));
    tree.close(recorded.offset.saturating_add(recorded.length));
    if let Some(mut last) = tree.last() {
        last.set_name(&recorded.name);
        last.set_meaning(recorded.meaning.as_deref());
        // A report does not say which values are billing data.
        (last.node.value, last.node.confidential) = (value(recorded.value), true);
    }
}

#[derive(Debug)]
pub(super) struct RecordedMessage {
    pub summary: String,
    pub fields: Option<Box<RawValue>>,
    pub records: Vec<Box<RawValue>>,
    pub exporter: IpAddr,
}

impl RecordedMessage {
    /// With the name of its account, if its protocol can tell.
    pub fn record(&self, text: &RawValue, protocol: &crate::dissect::Protocol) -> (Record, Option<String>) {
        let mut recorded: shape::Record = serde_json::from_str(text.get()).unwrap_or_default();
        let attributes = protocol
            .attributes
            .iter()
            .filter_map(|name| Some((*name, value(recorded.others.remove(*name)?)?)))
            .collect();
        let field = |field: shape::RecordField| {
            Some(RecordField {
                id: field.id,
                name: field.name.as_deref().map(label),
                data_type: word(&field.r#type),
                value: value(field.value)?,
                unit: field.unit.as_deref().map(label),
                aggregation: aggregation(field.aggregation.as_deref()),
                meaning: field.meaning.map(Into::into),
                is_wanted: true,
            })
        };
        let (id, fields) = (escape(&recorded.id).into_owned(), recorded.fields.into_iter().filter_map(field).collect());
        let mut record = Record {
            id,
            attributes,
            fields,
            undecoded: recorded.undecoded.as_deref().and_then(parse_hex),
            counted: None,
        };
        let owner = (protocol.recall)(&mut record, self.exporter);
        (record, owner)
    }
}

impl Decoder for RecordedMessage {
    fn fields(&self, _: &Message<'_>, tree: &mut FieldTree) {
        let fields = self.fields.as_ref().and_then(|text| serde_json::from_str::<Vec<shape::Field>>(text.get()).ok());
        fields.into_iter().flatten().for_each(|field| add_field(field, tree));
    }

    fn records(&self, message: &Message<'_>, records: &mut Records) {
        for text in &self.records {
            records.end(|record, _| *record = self.record(text, message.info.protocol).0);
        }
    }

    fn summary(&self, _: &Message<'_>) -> String {
        self.summary.clone()
    }
}
