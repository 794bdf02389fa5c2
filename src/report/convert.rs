//! From the library's types to the report's. Every secret passes the redactor here.

use std::io;
use std::sync::Arc;

use super::options::ExportOptions;
use crate::analysis::{Latencies, Summary, Timings, WholeTimings};
use crate::dissect::{
    Account, Ack, Closure, Connection, Fates, Field, Incident, Load, Message, Note, Protocol, Record, RecordFate,
    RecordField, RecordRange, Secrecy, SecretKind, Totals, Transaction, Violation,
};
use crate::filter::Filter;
use crate::schema::{self, Members, Redactor, Text};
use crate::util::histogram::Histogram;
use crate::util::text::{hex, utc};

/// What every part of one report must know.
pub(crate) struct Converter {
    pub options: ExportOptions,
    pub filter: Filter,
    pub redactor: Redactor,
    /// `None` if they are known only when the input has ended.
    pub fates: Option<Arc<Fates>>,
    /// The latencies that stand in for those of the listed messages.
    pub whole_timings: Option<WholeTimings>,
}

pub(super) fn time(time_ns: i64) -> Option<Text<'static>> {
    utc(time_ns.into()).map(Text::public)
}

fn totals(totals: Totals) -> schema::Totals {
    let Totals { sent, repeated, unacknowledged, missing, unknown } = totals;
    schema::Totals { sent, repeated, unacknowledged, missing, unknown }
}

fn latencies(latencies: &Latencies) -> schema::Latencies {
    let figures = |histogram: &Histogram| {
        let figures = histogram.percentiles()?;
        Some(schema::Figures {
            count: histogram.count(),
            min_ns: figures.min_ns,
            median_ns: figures.median_ns,
            p90_ns: figures.p90_ns,
            p99_ns: figures.p99_ns,
            max_ns: figures.max_ns,
        })
    };
    schema::Latencies { ack: figures(&latencies.ack), response: figures(&latencies.response) }
}

pub(super) fn transaction(transaction: &Transaction) -> schema::Transaction<'_> {
    let Transaction { connection, name, request, response, outcome, duration_ns, certain, ref parts, .. } =
        *transaction;
    schema::Transaction {
        connection,
        r#type: name.into(),
        request,
        response,
        outcome: outcome.name().into(),
        duration_ns,
        certain,
        parts: parts.clone(),
    }
}

/// The runs of transmissions whose records were not delivered.
pub(super) fn undelivered(fates: &Fates) -> Vec<schema::Undelivered<'static>> {
    let mut runs = Vec::new();
    for (account, fates) in (0..).zip(&fates.accounts) {
        for (serials, status) in fates.exceptions.iter().filter(|(_, status)| status.fate != RecordFate::Delivered) {
            runs.push(schema::Undelivered {
                account,
                first_serial: serials.start,
                last_serial: serials.end - 1,
                fate: status.fate.name().into(),
            });
        }
    }
    runs
}

/// Gives a record what the ledger says about its transmission.
pub(super) fn set_fate(record: &mut schema::Record<'_>, fates: &Fates) {
    let Some((account, serial)) = record.account.zip(record.serial) else { return };
    let status = fates.status_at(account, serial);
    record.fate = Some(status.fate.name().into());
    record.transmissions = Some(status.transmissions);
    record.repeat = Some(status.is_repeat);
}

impl Redactor {
    pub(super) fn attributes<'a>(&self, record: &'a Record, protocol: &Protocol) -> Members<'a, schema::Value<'a>> {
        let secrecy = |name| protocol.attribute(name).map(|attribute| attribute.secrecy).unwrap_or_default();
        record.attributes.iter().map(|(name, value)| (*name, self.value(value, secrecy(name)))).collect()
    }

    pub(super) fn field_value<'a>(&self, field: &'a RecordField) -> schema::Value<'a> {
        self.value(&field.value, Secrecy::Secret(field.secret_kind))
    }

    pub(super) fn undecoded(&self, record: &Record) -> Option<Text<'static>> {
        record.undecoded.as_ref().map(|bytes| self.secret(SecretKind::Value, hex(bytes)))
    }
}

impl Converter {
    pub fn new(options: ExportOptions, filter: Filter, fates: Option<Arc<Fates>>) -> io::Result<Self> {
        Ok(Self { options, filter, redactor: Redactor::new(options.redact)?, fates, whole_timings: None })
    }

    /// An empty comment is only a mark, and so no secret.
    pub fn comment(&self, message: u64) -> Option<Text<'_>> {
        let comment = self.filter.context.annotations.get(&message)?;
        Some(if comment.is_empty() { Text::default() } else { self.redactor.secret(SecretKind::Comment, comment) })
    }

    pub fn preface(&self) -> schema::Preface<'_> {
        schema::Preface {
            schema: schema::VERSION,
            tool: schema::Tool { name: env!("CARGO_PKG_NAME").into(), version: env!("CARGO_PKG_VERSION").into() },
            filter: (!self.filter.is_empty()).then(|| self.redactor.secret(SecretKind::Filter, self.filter.source())),
            around_violations: self.options.around_violations,
            redacted: self.options.redact,
        }
    }

    /// Also ends the connection's latency figures.
    pub fn connection(&self, connection: &Connection, timings: &mut Timings) -> schema::Connection<'static> {
        let listed = timings.take(connection.id);
        let whole = self.whole_timings.as_ref().and_then(|whole| whole.connections.get(&connection.id));
        let end = |end: std::net::SocketAddr| {
            Text::public(if self.redactor.redacts() {
                format!("{}:{}", self.redactor.host(end.ip()), end.port())
            } else {
                end.to_string()
            })
        };
        let ended_by = |closure| match closure {
            Closure::ByProxy => "proxy",
            Closure::ClosedBy(peer) | Closure::ResetBy(peer) => connection.protocol.peers[peer],
        };
        schema::Connection {
            id: connection.id,
            protocol: connection.protocol().into(),
            variant: connection.variant.map(Text::from),
            transport: connection.transport.name().into(),
            peers: connection.peers().into_iter().map(|(role, address)| (role.into(), end(address))).collect(),
            first_frame: connection.first.frame,
            ending: Text::public(connection.ending()),
            ended_by: connection.closure.map(ended_by).map(Text::from),
            outcome: connection.outcome.map(|outcome| schema::Outcome {
                end_ns: outcome.end_ns,
                unreached_ns: outcome.unreached_ns,
                last_gap_ns: outcome.last_gap_ns,
            }),
            reset: matches!(connection.closure, Some(Closure::ResetBy(_))),
            states: connection.states().map(|(machine, state)| (machine.into(), state.into())).collect(),
            latency: latencies(whole.unwrap_or(&listed)),
        }
    }

    pub fn field<'a>(&self, field: &'a Field) -> schema::Field<'a> {
        schema::Field {
            name: Text::public(&*field.name),
            value: field.value.as_ref().map(|value| self.redactor.value(value, field.secrecy)),
            meaning: self.redactor.unless_hidden(field.secrecy, || field.meaning.as_deref().map(Into::into)),
            offset: field.range.start,
            length: field.range.len(),
            children: field.children.iter().map(|child| self.field(child)).collect(),
        }
    }

    /// `fields` is the message's tree, if that is wanted.
    pub fn message<'a>(&'a self, message: &Message<'_>, ack: Ack, fields: Option<&'a [Field]>) -> schema::Message<'a> {
        let secret = Secrecy::default();
        schema::Message {
            id: message.id(),
            connection: message.connection(),
            frame: message.at().frame,
            time: time(message.at().time_ns),
            sender: message.sender().into(),
            r#type: message.type_name().into(),
            sender_state: message.sender_state().into(),
            acknowledged: ack.acknowledged(),
            ack_latency_ns: ack.latency_ns(),
            ack_transport_ns: ack.shares_ns().map(|(transport, _)| transport),
            ack_peer_ns: ack.shares_ns().map(|(_, peer)| peer),
            ack_frame: ack.frame(),
            length: message.bytes().len(),
            comment: self.comment(message.id()),
            summary: self.redactor.unless_hidden(secret, || Some(message.summary().into())),
            fields: fields.map(|fields| fields.iter().map(|field| self.field(field)).collect()),
            raw: self.redactor.unless_hidden(secret, || self.options.detail.bytes.then(|| hex(message.bytes()).into())),
        }
    }

    fn record_field<'a>(&self, field: &'a RecordField) -> schema::RecordField<'a> {
        schema::RecordField {
            id: field.id,
            name: field.name.as_deref().map(Text::public),
            r#type: field.data_type.into(),
            value: self.redactor.field_value(field),
            unit: field.unit.as_deref().map(Text::public),
            aggregation: field.aggregation.map(|aggregation| aggregation.name().into()),
            meaning: self.redactor.unless_hidden(Secrecy::default(), || field.meaning.as_deref().map(Into::into)),
        }
    }

    /// The message's record with this index.
    pub fn record<'a>(&self, message: &Message<'_>, ack: Ack, index: usize, record: &'a Record) -> schema::Record<'a> {
        let info = message.info;
        let mut converted = schema::Record {
            id: self.redactor.secret(SecretKind::Record, &record.id),
            message: info.id,
            connection: info.connection,
            frame: info.at.frame,
            acknowledged: ack.acknowledged(),
            account: Some(info.account),
            serial: Some(info.serial + index as u64),
            fate: None,
            transmissions: None,
            repeat: None,
            reason: self.fates.as_ref().and_then(|fates| fates.reason(info, index)).map(Text::public),
            attributes: self.redactor.attributes(record, info.protocol),
            fields: record.fields.iter().map(|field| self.record_field(field)).collect(),
            undecoded: self.redactor.undecoded(record),
            partial: !record.is_decoded,
        };
        if let Some(fates) = &self.fates {
            set_fate(&mut converted, fates);
        }
        converted
    }

    pub fn violation<'a>(&self, violation: &'a Violation) -> schema::Violation<'a> {
        schema::Violation {
            rule: violation.rule.name.into(),
            severity: violation.rule.severity.name().into(),
            connection: violation.connection,
            message: violation.message,
            frame: violation.at.frame,
            time: time(violation.at.time_ns),
            peer: violation.peer().into(),
            text: Text::public(&violation.text),
            evidence: violation
                .evidence
                .as_deref()
                .map(|evidence| self.redactor.secret(SecretKind::Evidence, evidence)),
            spec: Text::public(violation.spec()),
            after_injection: violation.after_injection,
        }
    }

    pub fn note<'a>(&self, note: &'a Note) -> schema::Note<'a> {
        let detail = note.detail.as_deref().map(|detail| self.redactor.secret(SecretKind::Detail, detail));
        schema::Note {
            kind: note.kind.into(),
            connection: note.connection,
            frame: note.at.frame,
            text: Text::public(&note.text),
            detail,
        }
    }

    fn range<'a>(&self, range: &'a RecordRange) -> schema::Range<'a> {
        let RecordRange { fate, first, last, records, first_frame, last_frame, .. } = *range;
        let load = |load: &'a Load| schema::Load {
            name: Text::public(&*load.name),
            unit: Text::public(&*load.unit),
            aggregation: load.aggregation.name().into(),
            total: self.redactor.sum(load.total),
        };
        schema::Range {
            fate: fate.name().into(),
            first,
            last,
            records,
            first_frame,
            last_frame,
            load: range.load.iter().map(load).collect(),
        }
    }

    fn account<'a>(&self, account: &'a Account) -> schema::Account<'a> {
        let owner = self.redactor.sentence(&account.identity.redactable_name);
        schema::Account {
            id: Some(account.id),
            protocol: account.protocol.into(),
            verdict: Text::public(account.verdict_on(&owner)),
            owner,
            address: self.redactor.host(account.identity.address),
            name: account.identity.announced.as_deref().map(|name| self.redactor.secret(SecretKind::Name, name)),
            totals: totals(account.totals),
            unseen: account.unseen,
            dropped: account.dropped,
            device: account.identity.device.as_deref().map(|device| self.redactor.secret(SecretKind::Host, device)),
            complete: account.complete,
            may_hide_repeats: account.may_hide_repeats,
            ranges: account.ranges.iter().map(|range| self.range(range)).collect(),
        }
    }

    pub fn incident(&self, incident: &Incident) -> schema::Incident<'static> {
        let detail = |text: &Option<crate::dissect::Sentence>| text.as_ref().map(|text| self.redactor.sentence(text));
        schema::Incident {
            party: incident.party.name().into(),
            collectors: incident.collectors.iter().map(|address| self.redactor.host(*address)).collect(),
            evidence: detail(&incident.evidence),
            cost: detail(&incident.cost),
            lost_records: incident.lost_records,
            advice: detail(&incident.advice),
            kind: incident.kind.name().into(),
            begin: time(incident.begin_ns),
            end: time(incident.end_ns),
            text: self.redactor.sentence(&incident.text),
            exporters: incident.exporters.iter().map(|address| self.redactor.host(*address)).collect(),
        }
    }

    fn anomaly(&self, anomaly: &crate::dissect::Anomaly) -> schema::Anomaly<'static> {
        let run = |(account, serials): &(u32, std::ops::Range<u64>)| schema::Transmissions {
            account: *account,
            first_serial: serials.start,
            last_serial: serials.end.saturating_sub(1),
        };
        schema::Anomaly {
            kind: anomaly.kind.name().into(),
            begin: time(anomaly.begin_ns),
            end: time(anomaly.end_ns),
            exporters: anomaly.exporters.iter().map(|address| self.redactor.host(*address)).collect(),
            records: anomaly.records,
            text: self.redactor.sentence(&anomaly.text),
            at_stake: self.redactor.sentence(&anomaly.at_stake),
            harmless_if: self.redactor.sentence(&anomaly.look_alike),
            transmissions: anomaly.transmissions.iter().map(run).collect(),
        }
    }

    pub fn conclusion<'a>(&self, summary: &'a Summary, timings: &Timings) -> schema::Conclusion<'a> {
        let file = |origin: &'a crate::capture::Origin| schema::File {
            name: self.redactor.secret(SecretKind::File, &origin.name),
            sha256: origin.meter.sha256().map(Text::public),
        };
        let files: Vec<_> = summary.origins.iter().map(file).collect();
        let caveat = |caveat: &crate::analysis::Caveat| schema::Caveat {
            kind: caveat.kind.name().into(),
            records: caveat.records,
            text: self.redactor.sentence(&caveat.text),
        };
        let accounts = summary.ledger.accounts.iter().map(|account| self.account(account)).collect();
        schema::Conclusion {
            verdict: summary
                .verdict_with(|name| self.redactor.sentence(name).to_string())
                .into_iter()
                .map(Text::public)
                .collect(),
            caveats: summary.caveats().iter().map(caveat).collect(),
            incidents: Some(summary.incidents().iter().map(|incident| self.incident(incident)).collect()),
            anomalies: summary.anomalies().iter().map(|anomaly| self.anomaly(anomaly)).collect(),
            ledger: schema::Ledger { totals: totals(summary.ledger.totals), accounts },
            capture: schema::Capture {
                packets: summary.packets,
                begin: summary.begin_ns.and_then(time),
                first: files.first().cloned().unwrap_or_default(),
                files,
            },
            latency: latencies(self.whole_timings.as_ref().map_or(&timings.overall, |whole| &whole.overall)),
            undelivered: Vec::new(),
        }
    }
}
