//! From the dissectors' types to the report's. All redaction happens here.

use std::borrow::Cow;
use std::io;

use super::redact::Redactor;
use super::timings::Timings;
use crate::dissect::{Account, Connection, Incident, Note, Record, Totals, Transaction, Value, Violation};
use crate::report::verdict::headlines_with;
use crate::report::{Recipe, Summary, schema};
use crate::spelling::Spelling;
use crate::util::text;

pub(crate) struct Converter {
    recipe: Recipe,
    redactor: Option<Redactor>,
}

fn totals(totals: Totals) -> schema::Totals {
    let Totals { sent, repeated, unacknowledged, missing, unknown } = totals;
    schema::Totals { sent, repeated, unacknowledged, missing, unknown }
}
pub(crate) fn plain(value: &Value) -> schema::Value<'_> {
    match *value {
        Value::Bool(flag) => schema::Value::Bool(flag),
        Value::Unsigned(number) => schema::Value::Unsigned(number),
        Value::Signed(number) => schema::Value::Signed(number),
        Value::Float(number) if number.is_finite() => schema::Value::Float(number),
        Value::Text(ref text) | Value::Time(ref text) => schema::Value::Text(text.into()),
        Value::Address(address) => schema::Value::Text(Spelling::address(address).text().to_owned().into()),
        Value::Bytes(ref bytes) => schema::Value::Text(text::hex(bytes).into()),
        Value::Float(_) => schema::Value::Text(value.to_string().into()),
    }
}

impl Converter {
    pub fn new(recipe: Recipe) -> io::Result<Self> {
        let redactor = recipe.redact.then(Redactor::new).transpose()?;
        Ok(Self { recipe, redactor })
    }

    pub fn recipe(&self) -> &Recipe {
        &self.recipe
    }

    /// Its author wrote it for the report's reader, so it is not redacted.
    pub fn comment(&self, message: u64) -> Option<&str> {
        self.recipe.filter.context.annotations.get(&message).map(String::as_str)
    }

    pub fn is_live(&self) -> bool {
        self.recipe.is_live
    }
    pub fn secret<'a>(&self, kind: &str, text: impl Into<Cow<'a, str>>) -> Cow<'a, str> {
        let text = text.into();
        match &self.redactor {
            Some(redactor) => redactor.pseudonym(kind, &text).into(),
            None => text,
        }
    }
    pub fn value<'a>(&self, value: &'a Value, is_confidential: bool) -> schema::Value<'a> {
        match self.redactor.as_ref().filter(|_| is_confidential) {
            Some(redactor) => schema::Value::Text(redactor.value(value).into()),
            None => plain(value),
        }
    }

    pub fn undecoded(&self, record: &Record) -> Option<schema::Value<'static>> {
        record.undecoded.as_ref().map(|bytes| schema::Value::Text(self.secret("value", text::hex(bytes))))
    }

    /// Whether an attribute is confidential. A document's ID may hold its exporter's MAC address.
    pub fn is_secret(&self, attribute: &str) -> bool {
        self.redactor.is_some() && attribute == "document"
    }
    pub fn attribute<'a>(&self, name: &str, value: &'a Value) -> schema::Value<'a> {
        self.value(value, self.is_secret(name))
    }

    pub fn preface(&self) -> schema::Preface<'_> {
        let Recipe { filter, around_violations, redact, .. } = &self.recipe;
        schema::Preface {
            schema: schema::VERSION,
            tool: schema::Tool { name: env!("CARGO_PKG_NAME"), version: env!("CARGO_PKG_VERSION") },
            filter: (!filter.is_empty()).then(|| self.secret("filter", filter.source())),
            around_violations: *around_violations,
            redacted: *redact,
        }
    }

    /// Also ends the connection's latency figures.
    pub fn connection(&self, connection: &Connection, timings: &mut Timings) -> schema::Connection<'static> {
        let listed = timings.take(connection.id);
        let address = |address: std::net::SocketAddr| match &self.redactor {
            Some(redactor) => format!("{}:{}", redactor.pseudonym("host", &address.ip().to_string()), address.port()),
            None => address.to_string(),
        };
        schema::Connection {
            id: connection.id,
            protocol: connection.protocol(),
            variant: connection.variant,
            transport: connection.transport.name(),
            peers: connection.peers().into_iter().map(|(role, end)| (role, address(end))).collect(),
            first_frame: connection.first.frame,
            ending: connection.ending(),
            states: connection.states().collect(),
            latency: self
                .recipe
                .whole_timings
                .as_ref()
                .and_then(|whole| whole.connections.get(&connection.id).cloned())
                .unwrap_or(listed),
        }
    }

    /// Whether a value is shown as it is. A meaning restates its value, so it is as secret.
    pub fn reveals(&self, is_confidential: bool) -> bool {
        !is_confidential || self.redactor.is_none()
    }

    pub fn transaction(transaction: &Transaction) -> schema::Transaction<'_> {
        let Transaction { connection, name, request, response, outcome, duration_ns, certain, ref parts, .. } =
            *transaction;
        schema::Transaction {
            connection,
            r#type: name,
            request,
            response,
            outcome: outcome.name(),
            duration_ns,
            certain,
            parts,
        }
    }

    pub fn violation<'a>(&self, violation: &'a Violation) -> schema::Violation<'a> {
        schema::Violation {
            rule: violation.rule.name,
            severity: violation.rule.severity.name(),
            connection: violation.connection,
            message: violation.message,
            frame: violation.at.frame,
            time: text::utc(violation.at.time_ns.into()),
            peer: violation.peer(),
            text: &violation.text,
            evidence: violation.evidence.as_deref().map(|evidence| self.secret("evidence", evidence)),
            spec: violation.spec(),
            after_injection: violation.after_injection,
        }
    }

    pub fn note<'a>(&self, note: &'a Note) -> schema::Note<'a> {
        let detail = note.detail.as_deref().map(|detail| self.secret("detail", detail));
        schema::Note { kind: note.kind, connection: note.connection, frame: note.at.frame, text: &note.text, detail }
    }

    fn account<'a>(&self, account: &'a Account) -> schema::Account<'a> {
        let sum = |total: i128| {
            self.redactor.as_ref().map_or(schema::Sum::Exact(total), |redactor| {
                schema::Sum::Pseudonym(redactor.pseudonym("value", &total.to_string()))
            })
        };
        let ranges = account.ranges.iter().map(|range| schema::Range {
            fate: range.fate.name(),
            first: range.first,
            last: range.last,
            records: range.records,
            first_frame: range.first_frame,
            last_frame: range.last_frame,
            load: range
                .load
                .iter()
                .map(|load| schema::Load {
                    name: &load.name,
                    unit: &load.unit,
                    aggregation: load.aggregation.name(),
                    total: sum(load.total),
                })
                .collect(),
        });
        let owner = self.secret("account", &account.owner);
        let verdict = account.verdict_on(&owner);
        schema::Account {
            protocol: account.protocol,
            owner,
            address: self.secret("host", account.identity.address.to_string()),
            name: account.identity.announced.as_deref().map(|name| self.secret("name", name)),
            verdict,
            totals: totals(account.totals),
            unseen: account.unseen,
            complete: account.complete,
            ranges: ranges.collect(),
        }
    }

    pub fn conclusion<'a>(&self, summary: &'a Summary, timings: &Timings) -> schema::Conclusion<'a> {
        let files: Vec<_> = summary
            .origins
            .iter()
            .map(|origin| schema::File { name: self.secret("file", &origin.name), sha256: origin.meter.sha256() })
            .collect();
        let accounts = summary.ledger.accounts.iter().map(|account| self.account(account)).collect();
        let incident = |incident: &'a Incident| schema::Incident {
            kind: &incident.kind,
            begin: text::utc(incident.begin_ns.into()),
            end: text::utc(incident.end_ns.into()),
            text: incident.text_with(|kind, text| self.secret(kind, text).into_owned()),
            exporters: incident.exporters.iter().map(|address| self.secret("host", address.to_string())).collect(),
        };
        schema::Conclusion {
            verdict: headlines_with(&summary.ledger, |account| {
                if self.redactor.is_some() {
                    self.secret("account", &account.owner).into_owned()
                } else {
                    account.owner.clone()
                }
            }),
            incidents: summary.ledger.incidents.iter().map(incident).collect(),
            capture: schema::Capture {
                packets: summary.packets,
                first: files.first().cloned().unwrap_or_default(),
                files,
            },
            latency: self
                .recipe
                .whole_timings
                .as_ref()
                .map_or_else(|| timings.overall(), |whole| whole.overall.clone()),
            ledger: schema::Ledger { totals: totals(summary.ledger.totals), accounts },
        }
    }
}
