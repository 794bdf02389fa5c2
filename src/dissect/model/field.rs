//! Decoded values: the field tree of a message, and its usage records.

use std::borrow::Cow;
use std::fmt::{self, Write};
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

use super::{Aggregation, Secrecy, SecretKind};
use crate::util::text;

/// A typed value.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// True or false.
    Bool(bool),
    /// An unsigned integer of any width.
    Unsigned(u64),
    /// A signed integer of any width.
    Signed(i64),
    /// A floating-point number.
    Float(f64),
    /// Text as the peer sent it, control characters included. Invalid UTF-8 is spelt `\xNN`.
    Text(String),
    /// An IP address.
    Address(IpAddr),
    /// A time in RFC 3339 form.
    Time(String),
    /// Opaque bytes, or a value that is illegal for its type.
    Bytes(Vec<u8>),
}

impl Value {
    pub(crate) fn text(bytes: &[u8]) -> Self {
        Self::Text(text::decode_utf8(bytes))
    }

    /// `None` beyond the year 9999.
    pub(crate) fn utc(nanoseconds: i128) -> Option<Self> {
        text::utc(nanoseconds).map(Self::Time)
    }

    pub(crate) fn integer(&self) -> Option<i128> {
        match *self {
            Self::Unsigned(number) => Some(number.into()),
            Self::Signed(number) => Some(number.into()),
            _ => None,
        }
    }

    /// The value with nothing escaped or quoted.
    pub(crate) fn plain(&self) -> Cow<'_, str> {
        match self {
            Self::Text(text) | Self::Time(text) => Cow::Borrowed(text),
            other => Cow::Owned(other.to_string()),
        }
    }
}

/// Safe for a terminal: text is quoted and its control characters are escaped.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(value) => value.fmt(f),
            Self::Unsigned(value) => value.fmt(f),
            Self::Signed(value) => value.fmt(f),
            Self::Float(value) => write!(f, "{value:?}"),
            Self::Text(value) => write!(f, "\"{}\"", text::escape(value)),
            Self::Address(value) => value.fmt(f),
            Self::Time(value) => value.fmt(f),
            Self::Bytes(value) => text::hex(value).fmt(f),
        }
    }
}

/// A node of a message's field tree.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Field {
    /// The specification's name for it, or the one that a peer announced.
    pub name: Cow<'static, str>,
    /// `None` for a group of fields.
    pub value: Option<Value>,
    /// The value in words, or its unit.
    pub meaning: Option<Cow<'static, str>>,
    /// Its bytes within the message.
    pub range: Range<usize>,
    /// Its parts.
    pub children: Vec<Field>,
    pub(crate) secrecy: Secrecy,
}

impl Field {
    /// Visits `fields` and all below them, parents first, until `visit` returns true.
    pub(crate) fn any<'a>(fields: &'a [Self], visit: &mut impl FnMut(&'a Self) -> bool) -> bool {
        fields.iter().any(|field| visit(field) || Self::any(&field.children, visit))
    }
}

/// One line, safe for a terminal.
impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        text::escape(&self.name).fmt(f)?;
        if let Some(value) = &self.value {
            write!(f, ": {value}")?;
        }
        self.meaning.as_ref().map_or(Ok(()), |meaning| write!(f, " ({})", text::escape(meaning)))
    }
}

/// A usage record, in the same shape for every protocol.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Record {
    /// The same for every transmission of the record, in any capture.
    pub id: String,
    /// What its protocol says about it, such as `service`, `begin` or `dsn`.
    pub attributes: Vec<(&'static str, Value)>,
    /// Its values. Empty when its template is not known.
    pub fields: Vec<RecordField>,
    /// Its bytes, if its template is not known.
    pub undecoded: Option<Vec<u8>>,
    /// The end of its period, or the time that it gives as its own, in nanoseconds since 1970.
    pub(crate) time_ns: Option<i64>,
    /// The beginning of its period. A report does not keep it.
    pub(crate) begin_ns: Option<i64>,
    /// A hash of the bytes of a numbered record, without its number. A report does not keep it.
    pub(crate) content_hash: Option<u64>,
    /// Its definition is known and fits it, so all its values are there, and their meaning is known.
    pub(crate) is_decoded: bool,
    /// Its running counters.
    pub(crate) reading: Option<super::Reading>,
}

impl Record {
    pub(crate) fn blank() -> Self {
        Self {
            id: String::new(),
            attributes: Vec::new(),
            fields: Vec::new(),
            undecoded: None,
            time_ns: None,
            begin_ns: None,
            content_hash: None,
            is_decoded: true,
            reading: None,
        }
    }

    /// Prepares the memory for another record, which mostly has the same fields.
    pub(super) fn clear_all_but_fields(&mut self) {
        self.id.clear();
        self.attributes.clear();
        self.undecoded = None;
        self.time_ns = None;
        self.begin_ns = None;
        self.content_hash = None;
        self.is_decoded = true;
        self.reading = None;
    }

    /// Gives it the ID of a numbered record. A record whose number was used before is told apart by its `content`.
    pub(crate) fn set_numbered_id(&mut self, prefix: &str, number: u64, content: Option<&[u8]>) {
        _ = write!(self.id, "{prefix}:{number}");
        if let Some(content) = content {
            _ = write!(self.id, ":{:016x}", crate::util::bytes::fnv1a(content));
        }
    }

    pub(crate) fn attribute(&self, wanted: &str) -> Option<&Value> {
        self.attributes.iter().find(|(name, _)| *name == wanted).map(|(_, value)| value)
    }
}

/// One value of a [`Record`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct RecordField {
    /// The parameter or key ID.
    pub id: u32,
    /// The name, if the capture holds its announcement.
    pub name: Option<Arc<str>>,
    /// The specification's name of the data type.
    pub data_type: &'static str,
    /// The value.
    pub value: Value,
    /// What a load value measures, in words.
    pub unit: Option<Arc<str>>,
    /// How it combines with that of other records, if it is usage that does.
    pub aggregation: Option<Aggregation>,
    /// The name of an enumeration's value, or a packed list in words.
    pub meaning: Option<Cow<'static, str>>,
    pub(crate) secret_kind: SecretKind,
    /// False if the reader has no use for the value, which was therefore not decoded.
    pub(crate) is_wanted: bool,
}

impl RecordField {
    /// The name, safe for a terminal, or the ID where there is none.
    #[must_use]
    pub fn label(&self) -> Cow<'_, str> {
        self.name.as_deref().map_or_else(|| format!("#{}", self.id).into(), text::escape)
    }
}
