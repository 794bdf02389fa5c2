//! The types of the JSON report and of NDJSON lines. Keys are added, never renamed or removed.

use std::borrow::Cow;
use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;

pub(crate) const VERSION: u32 = 1;

type Text<'a> = Cow<'a, str>;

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
    #[expect(dead_code, reason = "`encode` writes messages itself; this is their shape")]
    Message(Message<'a>),
    /// The end of the wait of a message that was written before its ACK came.
    Ack {
        message: u64,
        acknowledged: Option<bool>,
        ack_latency_ns: Option<u64>,
    },
    #[expect(dead_code, reason = "`encode` writes records itself; this is their shape")]
    Record(Record<'a>),
    Transaction(Transaction<'a>),
    Violation(Violation<'a>),
    /// An answer came after all, so an earlier violation does not hold.
    Withdrawn {
        rule: &'a str,
        message: u64,
    },
    Note(Note<'a>),
    End(Conclusion<'a>),
}

#[derive(Serialize, JsonSchema)]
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

#[derive(Serialize, JsonSchema)]
pub(crate) struct Tool {
    pub name: &'static str,
    pub version: &'static str,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Conclusion<'a> {
    /// What was lost or repeated, in words.
    pub verdict: Vec<String>,
    /// Worst first.
    pub incidents: Vec<Incident<'a>>,
    pub ledger: Ledger<'a>,
    pub capture: Capture<'a>,
    /// Over what passes the filter. In a report cut around violations, over the whole capture.
    pub latency: Latencies,
}

/// One cause, with all that followed from it.
#[derive(Serialize, JsonSchema)]
pub(crate) struct Incident<'a> {
    /// `loss`, `stall`, `outage`, `slow`, `failover`, `violations`, or a kind that one protocol has.
    pub kind: &'a str,
    /// In RFC 3339 form.
    pub begin: Option<String>,
    pub end: Option<String>,
    pub text: String,
    /// The addresses of those affected.
    pub exporters: Vec<Text<'a>>,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Capture<'a> {
    pub packets: u64,
    /// Those of the first file.
    #[serde(flatten)]
    pub first: File<'a>,
    pub files: Vec<File<'a>>,
}

#[derive(Clone, Default, Serialize, JsonSchema)]
pub(crate) struct File<'a> {
    pub name: Text<'a>,
    /// Of the file as stored. Null for an interface or the proxy, and if it was not read to its end.
    pub sha256: Option<String>,
}

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub(crate) struct Latencies {
    pub ack: Option<Figures>,
    pub response: Option<Figures>,
}

/// Percentiles are by nearest rank; beyond 512 samples they are within one percent.
#[derive(Clone, Debug, Serialize, JsonSchema)]
pub(crate) struct Figures {
    pub count: u64,
    pub min_ns: u64,
    pub median_ns: u64,
    pub p90_ns: u64,
    pub p99_ns: u64,
    pub max_ns: u64,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Connection<'a> {
    pub id: u32,
    /// `base-v3`, `base-v1`, `crane` or `ipdr-sp`.
    pub protocol: &'a str,
    /// CRANE's layout.
    pub variant: Option<&'a str>,
    /// `tcp`, `sctp` or `udp`.
    pub transport: &'a str,
    /// Each peer's address and port, by its role.
    pub peers: BTreeMap<&'a str, String>,
    pub first_frame: u64,
    /// How it ended, in words.
    pub ending: String,
    /// The final state of each state machine; `UNKNOWN` where the capture does not show it.
    pub states: BTreeMap<&'a str, &'a str>,
    /// Over the same messages and transactions as the latency of the report.
    pub latency: Latencies,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Message<'a> {
    pub id: u64,
    pub connection: u32,
    /// The packet that completes it, counted from 1.
    pub frame: u64,
    /// That packet's time, in RFC 3339 form.
    pub time: Option<String>,
    pub sender: &'a str,
    pub r#type: &'a str,
    /// The sender's state just after sending.
    pub sender_state: &'a str,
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
    pub comment: Option<String>,
    /// A few words for people. Left out when redacted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fields: Option<Vec<Field<'a>>>,
    /// Its bytes in hex. Left out when redacted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub raw: Option<String>,
}

#[derive(Serialize, JsonSchema)]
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
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub children: Vec<Field<'a>>,
}

/// Integers are exact. Text also stands for addresses, RFC 3339 times, bytes in hex, `NaN` and `inf`.
#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
pub(crate) enum Value<'a> {
    Bool(bool),
    Unsigned(u64),
    Signed(i64),
    Float(f64),
    Text(Text<'a>),
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Transaction<'a> {
    pub connection: u32,
    /// The request's type.
    pub r#type: &'a str,
    /// A message ID.
    pub request: u64,
    pub response: Option<u64>,
    /// `ok`, `failed` or `unanswered`.
    pub outcome: &'a str,
    pub duration_ns: Option<u64>,
    /// False when a response may exist that the capture does not hold.
    pub certain: bool,
    /// The earlier parts of request and response, in BASE version 1.
    pub parts: &'a [u64],
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Record<'a> {
    /// The same for every transmission of the record.
    pub id: String,
    pub message: u64,
    pub connection: u32,
    pub frame: u64,
    /// Whether this transmission was; null where the protocol has no ACK or the capture missed it.
    pub acknowledged: Option<bool>,
    /// BASE: `service`, with `policy`, `begin` and `end` in version 3 and `timestamp` in version 1.
    /// CRANE and IPDR/SP: `session`, `template`, `dsn` and `duplicate`. IPDR/SP adds `document`, and
    /// `timestamp` where the record gives its creation time.
    #[serde(flatten)]
    pub attributes: BTreeMap<String, Value<'a>>,
    pub fields: Vec<RecordField<'a>>,
    /// Its bytes in hex, if its template is not known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub undecoded: Option<Value<'a>>,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct RecordField<'a> {
    /// The parameter or key ID.
    pub id: u32,
    /// Null if the capture does not hold its announcement.
    pub name: Option<&'a str>,
    pub r#type: &'a str,
    pub value: Value<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<&'a str>,
    /// How it combines across records: `sum`, `maximum`, `minimum` or `growth`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aggregation: Option<&'a str>,
    /// The name of an enumeration's value, or a packed list in words.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meaning: Option<&'a str>,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Violation<'a> {
    pub rule: &'a str,
    /// `error` or `warning`.
    pub severity: &'a str,
    pub connection: u32,
    /// The offending message, or the one left waiting.
    pub message: Option<u64>,
    pub frame: u64,
    /// That packet's time, in RFC 3339 form.
    pub time: Option<String>,
    /// The role of the peer at fault.
    pub peer: &'a str,
    pub text: &'a str,
    /// The offending value.
    pub evidence: Option<Text<'a>>,
    /// The document and section that say so.
    pub spec: String,
    /// The proxy had injected a fault on this connection, which may be the cause.
    pub after_injection: bool,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Note<'a> {
    pub kind: &'a str,
    pub connection: Option<u32>,
    pub frame: u64,
    pub text: &'a str,
    /// The address or file concerned.
    pub detail: Option<Text<'a>>,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Totals {
    /// Transmissions of records.
    pub sent: u64,
    /// Transmissions of a record that was sent before.
    pub repeated: u64,
    /// Distinct records that no connection acknowledged.
    pub unacknowledged: u64,
    /// DSNs that were skipped and never seen.
    pub missing: u64,
    /// Distinct records whose ACK the capture may have missed, or ended before.
    pub unknown: u64,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Ledger<'a> {
    #[serde(flatten)]
    pub totals: Totals,
    /// One per BASE agent, or session of CRANE or IPDR/SP, those with losses first.
    pub accounts: Vec<Account<'a>>,
}

#[derive(Serialize, JsonSchema)]
pub(crate) struct Account<'a> {
    pub protocol: &'a str,
    pub owner: Text<'a>,
    /// The exporter's latest address, and the name that it announced.
    pub address: Text<'a>,
    pub name: Option<Text<'a>>,
    pub verdict: String,
    #[serde(flatten)]
    pub totals: Totals,
    /// Sequence numbers that the capture lacks, although nothing proves them skipped.
    pub unseen: u64,
    /// False when the capture may have missed records.
    pub complete: bool,
    pub ranges: Vec<Range<'a>>,
}

/// Consecutive records with the same fate.
#[derive(Serialize, JsonSchema)]
pub(crate) struct Range<'a> {
    /// `unacknowledged`, `repeated`, `missing`, or `unseen` for a hole that the capture cannot explain.
    pub fate: &'a str,
    /// A DSN or, in BASE, a record's place among its agent's, from 1.
    pub first: u64,
    pub last: u64,
    pub records: u64,
    pub first_frame: u64,
    pub last_frame: u64,
    pub load: Vec<Load<'a>>,
}

/// One load parameter over a range. Averages, percentages, rates and levels have no total, and are left out.
#[derive(Serialize, JsonSchema)]
pub(crate) struct Load<'a> {
    pub name: &'a str,
    pub unit: &'a str,
    /// `sum`, `maximum` or `minimum`.
    pub aggregation: &'a str,
    pub total: Sum,
}

/// Text only when redacted.
#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
pub(crate) enum Sum {
    Exact(i128),
    Pseudonym(String),
}
