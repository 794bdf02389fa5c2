//! What records are grouped by.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::dissect::Value;
use crate::filter::field_name;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Property {
    Exporter,
    Address,
    Name,
    Protocol,
    Fate,
    Connection,
    Hour,
    Day,
    Field(String),
}

/// What records are grouped by, with the word that the user wrote.
#[derive(Clone, Debug)]
pub(crate) struct Key(pub(super) String, pub(super) Property);

impl Key {
    pub fn parse(word: &str) -> Result<Self, String> {
        use Property::{Address, Connection, Day, Exporter, Fate, Hour, Name, Protocol};
        let known = [
            ("exporter", Exporter),
            ("address", Address),
            ("name", Name),
            ("protocol", Protocol),
            ("fate", Fate),
            ("connection", Connection),
            ("hour", Hour),
            ("day", Day),
        ];
        let word = word.trim();
        let property = match word.strip_prefix("field.") {
            Some(field) if !field.is_empty() => Some(Property::Field(field_name(field))),
            _ => known.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|(_, property)| property.clone()),
        };
        let names = known.map(|(name, _)| name).join(", ");
        property
            .map(|property| Self(word.to_owned(), property))
            .ok_or_else(|| format!("`{word}` is no key; take {names} or `field.{word}`"))
    }
}

/// The value of a key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(super) enum Part {
    Absent,
    Flag(bool),
    Number(i128),
    Hour(i64),
    Address(IpAddr),
    Text(String),
}

pub(super) fn set_text(part: &mut Part, text: &str) {
    match part {
        Part::Text(own) => text.clone_into(own),
        _ => *part = Part::Text(text.to_owned()),
    }
}

pub(super) fn set_value(part: &mut Part, value: Option<&Value>) {
    *part = match value {
        None => Part::Absent,
        Some(Value::Bool(flag)) => Part::Flag(*flag),
        Some(Value::Address(address)) => Part::Address(*address),
        Some(value) => match value.integer() {
            Some(number) => Part::Number(number),
            None => return set_text(part, &value.plain()),
        },
    }
}
