//! The lines of `records --format ndjson`.

use serde::Serialize;

use super::redact::Text;
use super::values::{Members, Value};

/// One distinct record.
#[derive(Serialize)]
pub(crate) struct RecordRow<'a> {
    pub id: Text<'a>,
    pub protocol: Text<'a>,
    pub exporter: Text<'a>,
    pub address: Text<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<Text<'a>>,
    pub time: Text<'a>,
    pub fate: Text<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<Text<'a>>,
    pub transmissions: u64,
    pub frame: u64,
    #[serde(flatten)]
    pub attributes: Members<'a, Value<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub undecoded: Option<Text<'a>>,
    pub values: Members<'a, Value<'a>>,
    #[serde(flatten)]
    pub growth: Option<Growth<'a>>,
}

/// What a record with running counters adds to the usage.
#[derive(Serialize)]
pub(crate) struct Growth<'a> {
    pub growth: Members<'a, Value<'a>>,
    /// When the period began that the growth covers. It ends at the record's time.
    pub since: Text<'a>,
    pub basis: Text<'a>,
    pub after_silence: bool,
    /// The record was lost, but a later one makes up for it.
    pub made_up: bool,
}

/// The records that share the values of their keys. `Cell` is a number of any width, or text.
#[derive(Serialize)]
pub(crate) struct TotalRow<'a, Cell> {
    pub by: Members<'a, Option<Cell>>,
    pub records: u64,
    pub lost: u64,
    pub unknown: u64,
    pub doubtful: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub distinct: Option<u64>,
    pub usage: Members<'a, Cell>,
    pub lost_usage: Members<'a, Cell>,
}
