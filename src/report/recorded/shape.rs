//! The keys of a report that are read back. Any of them may be absent.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;

/// Declares structs in which every key is optional.
macro_rules! shapes {
    ($($name:ident { $($(#[$attribute:meta])* $field:ident: $type:ty,)+ })+) => {
        $(#[derive(Debug, Default, Deserialize)]
        #[serde(default)]
        pub(super) struct $name { $($(#[$attribute])* pub $field: $type,)+ })+
    };
}

shapes! {
    Report {
        schema: Option<u32>,
        tool: Tool,
        filter: Option<String>,
        around_violations: Option<u64>,
        redacted: bool,
        incidents: Option<Vec<Incident>>,
        ledger: Option<Ledger>,
        capture: Capture,
        violations: Vec<Violation>,
        notes: Vec<Note>,
        connections: Vec<Connection>,
        transactions: Vec<Transaction>,
        messages: Vec<Message>,
        // Left as text, which takes a fraction of the memory.
        records: Vec<Box<RawValue>>,
        #[serde(skip)]
        damage: Option<String>,
    }
    Tool { name: String, version: String, }
    Capture { packets: u64, name: String, }
    Incident { kind: String, begin: String, end: String, text: String, exporters: Vec<String>, }
    Ledger { accounts: Vec<Account>, }
    Account {
        protocol: String,
        owner: String,
        address: String,
        name: Option<String>,
        sent: u64,
        repeated: u64,
        unacknowledged: u64,
        missing: u64,
        unknown: u64,
        unseen: u64,
        complete: bool,
        ranges: Vec<Range>,
    }
    Range { fate: String, first: u64, last: u64, records: u64, first_frame: u64, last_frame: u64, load: Vec<Load>, }
    Load { name: String, unit: String, aggregation: Option<String>, total: Option<Box<RawValue>>, }
    Violation {
        rule: String,
        connection: u32,
        message: Option<u64>,
        frame: u64,
        time: Option<String>,
        peer: String,
        text: String,
        evidence: Option<String>,
        after_injection: bool,
    }
    Note { kind: String, connection: Option<u32>, frame: u64, text: String, detail: Option<String>, }
    Connection {
        id: u32,
        protocol: String,
        variant: Option<String>,
        transport: String,
        peers: BTreeMap<String, String>,
        first_frame: u64,
        ending: String,
        states: BTreeMap<String, String>,
    }
    Transaction { request: u64, response: Option<u64>, outcome: String, duration_ns: Option<u64>, certain: bool, }
    Message {
        id: u64,
        connection: u32,
        frame: u64,
        time: Option<String>,
        sender: String,
        r#type: String,
        sender_state: String,
        acknowledged: Option<bool>,
        ack_latency_ns: Option<u64>,
        ack_transport_ns: Option<u64>,
        ack_frame: Option<u64>,
        comment: Option<String>,
        summary: Option<String>,
        fields: Option<Box<RawValue>>,
        raw: Option<String>,
    }
    Field { name: String, value: Value, meaning: Option<String>, offset: usize, length: usize, children: Vec<Field>, }
    RecordKey { id: String, message: u64, }
    Record { id: String, fields: Vec<RecordField>, undecoded: Option<String>, #[serde(flatten)] others: BTreeMap<String, Value>, }
    RecordField { id: u32, name: Option<String>, r#type: String, value: Value, unit: Option<String>, aggregation: Option<String>, meaning: Option<String>, }
    Line { event: Option<String>, }
    Sequel { message: u64, rule: String, acknowledged: Option<bool>, ack_latency_ns: Option<u64>, }
}

fn read<T: DeserializeOwned>(text: &[u8]) -> Result<T, String> {
    serde_json::from_slice(text).map_err(|error| match error.classify() {
        serde_json::error::Category::Eof => format!("this JSON is cut off at line {}", error.line()),
        _ => format!("this is no report of baseview: {}", crate::util::text::escape(&error.to_string())),
    })
}

impl Report {
    pub fn parse(text: &[u8]) -> Result<Self, String> {
        let mut lines = text.split(|byte| *byte == b'\n').filter(|line| !line.trim_ascii().is_empty());
        let first = lines.next().unwrap_or_default();
        let mut report = if first.len() < 100_000 && read::<Line>(first).is_ok_and(|line| line.event.is_some()) {
            let mut report: Self = read(first)?;
            report.damage = lines
                .zip(2..)
                .find_map(|(line, number)| report.add_line(line).err().map(|_| format!("from line {number} on")));
            report
        } else {
            read(text).or_else(|error| Self::salvage(text).ok_or(error))?
        };
        report.messages.sort_by_key(|message| message.id);
        report.connections.reverse();
        report.connections.sort_by_key(|connection| connection.id);
        report.connections.dedup_by_key(|connection| connection.id);
        let known = |connection: &Connection| {
            crate::dissect::PROTOCOLS.iter().any(|protocol| protocol.name == connection.protocol)
        };
        let before = report.messages.len();
        report.connections.retain(known);
        report.messages.retain(|message| {
            report.connections.binary_search_by_key(&message.connection, |connection| connection.id).is_ok()
        });
        let unplaced =
            (report.messages.len() < before).then(|| "where messages belong to no known connection".to_owned());
        report.damage = report.damage.take().or(unplaced);
        Ok(report)
    }

    /// Each item of a list has its own line, so a report that was cut off can be closed behind the last whole one.
    fn salvage(text: &[u8]) -> Option<Self> {
        let whole = text.get(..text.iter().rposition(|byte| *byte == b'\n')?)?.trim_ascii_end();
        let whole = whole.strip_suffix(b",").unwrap_or(whole);
        let mut report: Self = [&b"]}"[..], b"}"].iter().find_map(|end| read(&[whole, end].concat()).ok())?;
        report.damage = Some(format!("from byte {} on", whole.len()));
        (!report.connections.is_empty()).then_some(report)
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), String> {
        match read::<Line>(line)?.event.as_deref().unwrap_or_default() {
            "open" | "close" => self.connections.push(read(line)?),
            "message" => self.messages.push(read(line)?),
            "record" => self.records.push(read(line)?),
            "transaction" => self.transactions.push(read(line)?),
            "violation" => self.violations.push(read(line)?),
            "note" => self.notes.push(read(line)?),
            "ack" => {
                let ack: Sequel = read(line)?;
                let message = self.messages.iter_mut().rev().take(100_000).find(|message| message.id == ack.message);
                if let Some(message) = message {
                    (message.acknowledged, message.ack_latency_ns) = (ack.acknowledged, ack.ack_latency_ns);
                }
            }
            "withdrawn" => {
                let Sequel { message, rule, .. } = read(line)?;
                let is_it = |violation: &Violation| violation.message == Some(message) && violation.rule == rule;
                self.violations
                    .iter()
                    .rev()
                    .take(100_000)
                    .position(is_it)
                    .map(|back| self.violations.remove(self.violations.len() - 1 - back));
            }
            "end" => Self { incidents: self.incidents, ledger: self.ledger, capture: self.capture, .. } = read(line)?,
            _ => {}
        }
        Ok(())
    }
}
