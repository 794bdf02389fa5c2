//! The types of the JSON report and of NDJSON lines. Keys are added, never renamed or removed.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::ledger::Ledger;
use super::redact::Text;
use super::values::{Members, Value};

pub(crate) const VERSION: u32 = 1;

/// The JSON Schema of the report or, if `ndjson`, of one line.
pub(crate) fn json_schema(ndjson: bool) -> String {
    let generator = schemars::generate::SchemaSettings::draft2020_12().for_serialize().into_generator();
    let schema = if ndjson {
        generator.into_root_schema_for::<Line<'_>>()
    } else {
        generator.into_root_schema_for::<Report<'_>>()
    };
    format!("{:#}\n", schema.to_value())
}

/// What baseview found in a capture.
#[derive(JsonSchema)]
#[expect(dead_code, reason = "a report is written piece by piece; this is its shape")]
struct Report<'a> {
    #[serde(flatten)]
    preface: Preface<'a>,
    #[serde(flatten)]
    conclusion: Conclusion<'a>,
    violations: Vec<Violation<'a>>,
    notes: Vec<Note<'a>>,
    /// Those that speak a known protocol, in the order in which they began.
    connections: Vec<Connection<'a>>,
    transactions: Vec<Transaction<'a>>,
    /// In the order of their IDs, but for those that waited very long for an answer.
    messages: Vec<Message<'a>>,
    records: Vec<Record<'a>>,
}

/// One event of analysis.
#[derive(Serialize, JsonSchema)]
#[serde(tag = "event", rename_all = "snake_case")]
pub(crate) enum Line<'a> {
    Start(Preface<'a>),
    Open(Connection<'a>),
    Close(Connection<'a>),
    Message(Message<'a>),
    /// The end of the wait of a message that was written before its ACK came.
    Ack(Ack),
    Record(Record<'a>),
    Transaction(Transaction<'a>),
    Violation(Violation<'a>),
    /// An answer came after all, so an earlier violation does not hold.
    Withdrawn(Withdrawn<'a>),
    Note(Note<'a>),
    Incident(IncidentUpdate<'a>),
    End(Box<Conclusion<'a>>),
}

/// The ACK of a message on an earlier line.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Ack {
    pub message: u64,
    pub acknowledged: Option<bool>,
    pub ack_latency_ns: Option<u64>,
}

/// A violation on an earlier line that does not hold.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Withdrawn<'a> {
    pub rule: Text<'a>,
    pub message: u64,
}

/// What is known of a report before the analysis.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Preface<'a> {
    /// The version of this format.
    pub schema: u32,
    pub tool: Tool,
    /// The display filter. It limits what is listed, never the analysis or the ledger.
    pub filter: Option<Text<'a>>,
    /// If set, only violations are listed, with so many messages either side and the handshake.
    pub around_violations: Option<u64>,
    /// Whether values, free text and addresses are pseudonyms.
    pub redacted: bool,
}

/// The program that wrote the report.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Tool {
    pub name: Text<'static>,
    pub version: Text<'static>,
}

/// What is known once the input has ended.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Conclusion<'a> {
    /// What was lost or repeated, in words.
    #[serde(default)]
    pub verdict: Vec<Text<'a>>,
    /// What the verdict, the ledger and the lists leave out.
    #[serde(default)]
    pub caveats: Vec<Caveat<'a>>,
    /// Worst first. Release 1 had none.
    #[schemars(with = "Vec<Incident>")]
    pub incidents: Option<Vec<Incident<'a>>>,
    /// Usage that is probably wrong. Releases 1 and 2 had none.
    #[serde(default)]
    pub anomalies: Vec<Anomaly<'a>>,
    pub ledger: Ledger<'a>,
    pub capture: Capture<'a>,
    /// Over what passes the filter. In a report cut around violations, over the whole capture.
    pub latency: Latencies,
    /// If the records were written before their fates were known: the transmissions of those that were not delivered.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub undelivered: Vec<Undelivered<'a>>,
}

/// Something that a result leaves out.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Caveat<'a> {
    /// Such as `undecoded`, `gap`, `limit`, `filter` or `cut-report`.
    pub kind: Text<'a>,
    /// How many records it concerns, if that is known.
    pub records: Option<u64>,
    pub text: Text<'a>,
}

/// Consecutive transmissions whose records have the same fate.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Undelivered<'a> {
    pub account: u32,
    pub first_serial: u64,
    pub last_serial: u64,
    /// `lost` or `unknown`.
    pub fate: Text<'a>,
}

/// One cause, with all that followed from it.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Incident<'a> {
    /// Such as `outage`, `restart`, `stall`, `slow`, `silence`, `loss` or `violations`.
    pub kind: Text<'a>,
    /// Where the cause lies: `network`, `collector`, `exporter`, `capture` or `unknown`.
    #[serde(default)]
    pub party: Text<'a>,
    /// In RFC 3339 form.
    pub begin: Option<Text<'a>>,
    pub end: Option<Text<'a>>,
    pub text: Text<'a>,
    /// The addresses of those affected.
    pub exporters: Vec<Text<'a>>,
    #[serde(default)]
    pub collectors: Vec<Text<'a>>,
    /// What shows the cause, and what followed from it.
    pub evidence: Option<Text<'a>>,
    /// The records that were delayed, repeated or lost, in words.
    pub cost: Option<Text<'a>>,
    /// How many records were lost, skipped or dropped.
    #[serde(default)]
    pub lost_records: u64,
    /// What to check next.
    pub advice: Option<Text<'a>>,
}

/// Usage that was delivered as the protocol demands, and is probably wrong.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Anomaly<'a> {
    /// `time`, `amount`, `twice` or `meaning`.
    pub kind: Text<'a>,
    /// When its first and its last record were captured, in RFC 3339 form.
    pub begin: Option<Text<'a>>,
    pub end: Option<Text<'a>>,
    /// The addresses of those who sent them.
    pub exporters: Vec<Text<'a>>,
    /// How many records show it.
    pub records: u64,
    pub text: Text<'a>,
    /// The customers and the usage, in words.
    pub at_stake: Text<'a>,
    /// What harmless thing could look the same.
    pub harmless_if: Text<'a>,
    /// Its records, up to a thousand runs for each account.
    pub transmissions: Vec<Transmissions>,
}

/// Consecutive transmissions of one account.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Transmissions {
    pub account: u32,
    pub first_serial: u64,
    pub last_serial: u64,
}

/// An incident on a live input has begun or ended. The `end` event has its final form.
#[derive(Serialize, JsonSchema)]
pub(crate) struct IncidentUpdate<'a> {
    /// The same when it opens and when it closes.
    pub number: u64,
    /// `open` or `closed`.
    pub state: Text<'a>,
    #[serde(flatten)]
    pub incident: Incident<'a>,
}

/// How a connection that left records undelivered has ended. Times are in nanoseconds since 1970.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Outcome {
    /// When it ended, or until when it was watched.
    pub end_ns: i64,
    /// From when on the exporter's bytes were retransmitted in vain.
    pub unreached_ns: Option<i64>,
    /// When the capture last missed something of it.
    pub last_gap_ns: Option<i64>,
}

/// The input.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Capture<'a> {
    pub packets: u64,
    /// The time of the first packet.
    pub begin: Option<Text<'a>>,
    /// Those of the first file.
    #[serde(flatten)]
    pub first: File<'a>,
    pub files: Vec<File<'a>>,
}

/// One file, pipe or interface of the input.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
pub(crate) struct File<'a> {
    pub name: Text<'a>,
    /// Of the file as stored. Null for an interface or the proxy, and if it was not read to its end.
    pub sha256: Option<Text<'a>>,
}

/// The times until ACKs and until responses.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Latencies {
    pub ack: Option<Figures>,
    pub response: Option<Figures>,
}

/// Percentiles are by nearest rank; beyond 512 samples they are within one percent.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Figures {
    pub count: u64,
    pub min_ns: u64,
    pub median_ns: u64,
    pub p90_ns: u64,
    pub p99_ns: u64,
    pub max_ns: u64,
}

/// A connection that speaks a known protocol.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Connection<'a> {
    pub id: u32,
    /// `base-v3`, `base-v1`, `crane` or `ipdr-sp`.
    pub protocol: Text<'a>,
    /// CRANE's layout.
    pub variant: Option<Text<'a>>,
    /// `tcp`, `sctp` or `udp`.
    pub transport: Text<'a>,
    /// Each peer's address and port, by its role.
    pub peers: BTreeMap<Text<'a>, Text<'a>>,
    pub first_frame: u64,
    /// How it ended, in words.
    pub ending: Text<'a>,
    /// The role of the peer that closed or reset it, or `proxy`. Null if it was still open.
    pub ended_by: Option<Text<'a>>,
    #[serde(default)]
    pub reset: bool,
    /// Present if it left records undelivered, whose reasons follow from this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outcome: Option<Outcome>,
    /// The final state of each state machine; `UNKNOWN` where the capture does not show it.
    pub states: BTreeMap<Text<'a>, Text<'a>>,
    /// Over the same messages and transactions as the latency of the report.
    pub latency: Latencies,
}

/// One protocol message.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Message")]
pub(crate) struct Message<'a, Fields = Vec<Field<'a>>> {
    pub id: u64,
    pub connection: u32,
    /// The packet that completes it, counted from 1.
    pub frame: u64,
    /// That packet's time, in RFC 3339 form.
    pub time: Option<Text<'a>>,
    pub sender: Text<'a>,
    pub r#type: Text<'a>,
    /// The sender's state just after sending.
    pub sender_state: Text<'a>,
    /// Null where its protocol has no ACK for it, or the capture does not tell.
    pub acknowledged: Option<bool>,
    pub ack_latency_ns: Option<u64>,
    /// The transport's share of that latency and the peer's own, where the capture shows them.
    pub ack_transport_ns: Option<u64>,
    pub ack_peer_ns: Option<u64>,
    pub ack_frame: Option<u64>,
    /// The bytes that were captured.
    pub length: usize,
    /// Present if someone marked it in the viewer. It may be empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comment: Option<Text<'a>>,
    /// A few words for people. Left out when redacted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<Text<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fields: Option<Fields>,
    /// Its bytes in hex. Left out when redacted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub raw: Option<Text<'a>>,
}

/// A node of a message's field tree.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Field<'a> {
    pub name: Text<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<Value<'a>>,
    /// The value in words, or its unit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meaning: Option<Text<'a>>,
    /// Of its first byte within the message.
    pub offset: usize,
    pub length: usize,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub children: Vec<Field<'a>>,
}

/// A request with its response.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Transaction<'a> {
    pub connection: u32,
    /// The request's type.
    pub r#type: Text<'a>,
    /// A message ID.
    pub request: u64,
    pub response: Option<u64>,
    /// `ok`, `failed` or `unanswered`.
    pub outcome: Text<'a>,
    pub duration_ns: Option<u64>,
    /// False when a response may exist that the capture does not hold.
    pub certain: bool,
    /// The earlier parts of request and response, in BASE version 1.
    pub parts: Vec<u64>,
}

/// One transmission of a usage record.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Record<'a> {
    /// The same for every transmission of the record.
    pub id: Text<'a>,
    pub message: u64,
    pub connection: u32,
    pub frame: u64,
    /// Whether this transmission was; null where the protocol has no ACK or the capture missed it.
    pub acknowledged: Option<bool>,
    /// The `id` of its account in the ledger.
    pub account: Option<u32>,
    /// The place of this transmission among that account's, from 0.
    pub serial: Option<u64>,
    /// What became of the record over all its transmissions: `delivered`, `lost` or `unknown`. Like the next two keys,
    /// it is null in NDJSON from a live input, whose `end` gives the fates instead.
    pub fate: Option<Text<'a>>,
    /// How often the record was sent in all.
    pub transmissions: Option<u64>,
    /// Whether the record was sent before this transmission.
    pub repeat: Option<bool>,
    /// Why the record was lost, or why its fate is unknown.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<Text<'a>>,
    /// BASE: `service`, with `policy`, `begin` and `end` in version 3 and `timestamp` in version 1.
    /// CRANE and IPDR/SP: `session`, `template`, `dsn` and `duplicate`. IPDR/SP adds `document`, and
    /// `timestamp` where the record gives its creation time.
    #[serde(flatten)]
    #[schemars(with = "BTreeMap<String, Value>")]
    pub attributes: Members<'a, Value<'a>>,
    pub fields: Vec<RecordField<'a>>,
    /// Its bytes in hex, if its template is not known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub undecoded: Option<Text<'a>>,
    /// Present and true if its definition is unknown or does not fit it, so that values or their meanings are lacking.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub partial: bool,
}

/// One value of a record.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct RecordField<'a> {
    /// The parameter or key ID.
    pub id: u32,
    /// Null if the capture does not hold its announcement.
    pub name: Option<Text<'a>>,
    pub r#type: Text<'a>,
    pub value: Value<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<Text<'a>>,
    /// How it combines across records: `sum`, `maximum`, `minimum` or `growth`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aggregation: Option<Text<'a>>,
    /// The name of an enumeration's value, or a packed list in words.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meaning: Option<Text<'a>>,
}

/// Proof that a peer broke a rule.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Violation<'a> {
    pub rule: Text<'a>,
    /// `error` or `warning`.
    pub severity: Text<'a>,
    pub connection: u32,
    /// The offending message, or the one left waiting.
    pub message: Option<u64>,
    pub frame: u64,
    /// That packet's time, in RFC 3339 form.
    pub time: Option<Text<'a>>,
    /// The role of the peer at fault.
    pub peer: Text<'a>,
    pub text: Text<'a>,
    /// The offending value.
    pub evidence: Option<Text<'a>>,
    /// The document and section that say so.
    pub spec: Text<'a>,
    /// The proxy had injected a fault on this connection, which may be the cause.
    pub after_injection: bool,
}

/// A remark on the capture, which is no peer's fault.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Note<'a> {
    pub kind: Text<'a>,
    pub connection: Option<u32>,
    pub frame: u64,
    pub text: Text<'a>,
    /// The address or file concerned.
    pub detail: Option<Text<'a>>,
}
