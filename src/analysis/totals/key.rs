//! What records are grouped by.

use std::io;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::dissect::Value;
use crate::filter::field_name;

/// What a key looks at.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Property {
    Exporter,
    Address,
    Name,
    Protocol,
    Fate,
    Connection,
    Minute,
    Hour,
    Day,
    Month,

    Field(String),
}

/// One thing that records are grouped by.
#[derive(Clone, Debug)]
pub(crate) struct Key {
    /// The word that the user wrote.
    pub word: String,
    pub(super) property: Property,
}

impl Key {
    pub fn parse(word: &str) -> Result<Self, String> {
        use Property::{Address, Connection, Day, Exporter, Fate, Hour, Minute, Month, Name, Protocol};
        let known = [
            ("exporter", Exporter),
            ("address", Address),
            ("name", Name),
            ("protocol", Protocol),
            ("fate", Fate),
            ("connection", Connection),
            ("minute", Minute),
            ("hour", Hour),
            ("day", Day),
            ("month", Month),
        ];
        let word = word.trim();
        let named =
            known.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|(_, property)| property.clone());
        // A bare word is a field's name, unless it looks like a slip.
        let is_slip = known.iter().any(|(name, _)| strsim::damerau_levenshtein(name, &word.to_lowercase()) <= 1);
        let field = word.strip_prefix("field.").or((!is_slip).then_some(word)).filter(|field| !field.is_empty());
        let property = named.or(field.map(|field| Property::Field(field_name(field))));
        let names = known.map(|(name, _)| name).join(", ");
        property
            .map(|property| Self { word: word.to_owned(), property })
            .ok_or_else(|| format!("`{word}` is no key; take {names} or `field.{word}`"))
    }
}

/// What [`Analysis::totals`](crate::analysis::Analysis::totals) groups by, and which further fields it adds up.
#[derive(Clone, Debug, Default)]
pub struct Grouping {
    pub(super) keys: Vec<Key>,
    /// The names of the fields, as a filter spells them.
    pub(super) sums: Vec<String>,
    pub(super) spreads: bool,
    /// The last key makes no groups. Its distinct values are counted in each.
    pub(super) counts_last_key: bool,
}

impl Grouping {
    /// Groups by `exporter`, `address`, `name`, `protocol`, `fate`, `connection`, `minute`, `hour`, `day`, `month`
    /// or any `field.NAME`.
    ///
    /// # Errors
    /// If a word is none of these.
    pub fn by<'a>(keys: impl IntoIterator<Item = &'a str>) -> io::Result<Self> {
        keys.into_iter().map(Key::parse).collect::<Result<_, _>>().map(Self::by_keys).map_err(io::Error::other)
    }

    pub(crate) fn by_keys(keys: Vec<Key>) -> Self {
        Self { keys, sums: Vec::new(), spreads: false, counts_last_key: false }
    }

    /// Adds up these fields too, although their protocol does not say that they are usage.
    #[must_use]
    pub fn summing<'a>(mut self, fields: impl IntoIterator<Item = &'a str>) -> Self {
        self.sums.extend(fields.into_iter().map(|field| field_name(field.trim().trim_start_matches("field."))));
        self
    }

    /// Shares each record's usage among the hours that its period covers, evenly over time.
    #[must_use]
    pub fn spreading(mut self) -> Self {
        self.spreads = true;
        self
    }

    pub(crate) fn counting(mut self, key: Key) -> Self {
        self.keys.push(key);
        self.counts_last_key = true;
        self
    }

    pub(super) fn has_minutes(&self) -> bool {
        self.keys.iter().any(|key| key.property == Property::Minute)
    }

    pub(super) fn has_time(&self) -> bool {
        self.keys
            .iter()
            .any(|key| matches!(key.property, Property::Minute | Property::Hour | Property::Day | Property::Month))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.sums.is_empty()
    }

    /// The names of the fields among the keys and the sums.
    pub(super) fn field_names(&self) -> Vec<String> {
        let name = |key: &Key| if let Property::Field(name) = &key.property { Some(name.clone()) } else { None };
        self.keys.iter().filter_map(name).chain(self.sums.iter().cloned()).collect()
    }
}

/// The value that the records of one total have for a key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum KeyValue {
    /// The records have no such field.
    Absent,
    /// True or false.
    Flag(bool),
    /// An integer.
    Number(i128),
    /// The start of a local hour, in nanoseconds since 1970.
    Hour(i64),
    /// An IP address.
    Address(IpAddr),
    /// Anything else, as the peer sent it.
    Text(String),
    /// The start of a minute, in nanoseconds since 1970.
    Minute(i64),
}

impl KeyValue {
    /// Reuses the memory of the text before, since most records belong to a total that exists.
    pub(super) fn set_text(&mut self, text: &str) {
        match self {
            Self::Text(own) => text.clone_into(own),
            _ => *self = Self::Text(text.to_owned()),
        }
    }

    pub(super) fn set_value(&mut self, value: Option<&Value>) {
        match value {
            None => *self = Self::Absent,
            Some(Value::Bool(flag)) => *self = Self::Flag(*flag),
            Some(Value::Address(address)) => *self = Self::Address(*address),
            Some(value) => match value.integer() {
                Some(number) => *self = Self::Number(number),
                None => self.set_text(&value.plain()),
            },
        }
    }
}
