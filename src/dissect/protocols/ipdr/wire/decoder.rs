//! Decodes a message for display: its field tree, its record and its summary.

use std::sync::Arc;

use super::body::{self, Body, Data, Reader, reason};
use super::dictionary::Dictionary;
use super::header::Type;
use super::usage::Usage;
use super::xdr::{Kind, spelt_address, uuid};
use crate::dissect::framing::{Cursor, Tree};
use crate::dissect::model::{Decoder, Encoded, FieldDefinition, Message, Value};
use crate::dissect::templates::NumberedRecord;
use crate::dissect::{FieldTree, RecordBuffer};
use crate::util::bytes::head;
use crate::util::text::count;

fn data(message: &Message<'_>) -> Option<Data> {
    body::parse_data(message.bytes)
        .or_else(|| if let Body::Data(data) = body::parse(Type::Data, message.bytes).body { Some(data) } else { None })
}

impl Dictionary {
    /// Adds a record's values to the tree. Returns why it stopped early.
    fn show_record<'a>(
        &self,
        data: &Data,
        message: &'a [u8],
        cursor: &mut Cursor<'a, &mut FieldTree>,
    ) -> Option<String> {
        let Some((template, fit, record)) = self.open(data, message) else {
            return Some("its template is not known".to_owned());
        };
        cursor.group("Record", |cursor| {
            _ = template.walk(record, fit.form, |slot, range, bytes| {
                cursor.announced(&slot.name, slot.known.secret_kind(), range.len(), || slot.kind.decode(bytes));
                cursor.tree.amend(|mut last| {
                    match (last.node.value.as_ref().and_then(|value| slot.known.meaning(value)), &slot.known.unit) {
                        (None, Some(unit)) => last.set_meaning(Some(unit)),
                        (meaning, _) => last.set_own_meaning(meaning.or(Some(slot.kind.name().into()))),
                    }
                });
            });
        });
        cursor.means(|| {
            Some(template.descriptor.type_name.clone())
                .filter(|name| !name.is_empty())
                .map(|name| crate::util::text::label(&name).to_string())
        });
        fit.misfit.map(|misfit| misfit.to_string())
    }
}

impl Decoder for Dictionary {
    fn fields(&self, message: &Message<'_>, tree: &mut FieldTree) {
        let kind = Type::from_code(message.info.code);
        let mut reader = Reader::new(Cursor::new(message.bytes, 0, tree));
        if !kind.is_some_and(Type::is_datagram) {
            _ = reader.group("Header", Reader::header);
        }
        let reason = kind.map(|kind| reader.parse(kind)).and_then(|parsed| {
            let misfit = if let Body::Data(data) = &parsed.body {
                self.show_record(data, message.bytes, &mut reader.cursor)
            } else {
                None
            };
            parsed.fault.map(|fault| fault.to_string()).or(misfit)
        });
        let reason = message.reason_undecoded(reason);
        if reason.is_none() && kind.is_some() {
            _ = reader.cursor.opaque("Surplus", reader.cursor.rest().len());
        }
        reader.cursor.finish(reason);
    }

    fn records(&self, message: &Message<'_>, records: &mut RecordBuffer) {
        let Some(data) = data(message) else { return };
        let mut usage = Usage::default();
        let opened = self.open_with_usage(&data, message.bytes, &mut usage);
        records.begin();
        if let Some((template, fit, record)) = opened {
            _ = template.walk(record, fit.form, |slot, _, bytes| {
                let definition = FieldDefinition {
                    id: slot.id,
                    name: Some(&slot.name),
                    data_type: slot.kind.name(),
                    unit: slot.known.unit.as_ref(),
                    aggregation: slot.known.aggregation(),
                    secret_kind: slot.known.secret_kind(),
                };
                if let Some(field) = records.add_field(definition, || slot.kind.decode(bytes)) {
                    field.meaning = slot.known.meaning(&field.value);
                }
            });
        }
        let created_ns = opened.and(usage.read_at_ms()).map(|milliseconds| i128::from(milliseconds) * 1_000_000);
        let identity = NumberedRecord {
            template: data.template,
            number: data.sequence,
            is_duplicate: data.is_duplicate,
            bytes: message.bytes.get(data.record.clone()).unwrap_or_default(),
            has_template: opened.is_some(),
        };
        self.add_attributes(&identity, records);
        records.add_attribute("document", || self.own.document.as_ref().map(uuid));
        records.add_attribute("timestamp", || Value::utc(created_ns?));
        if let Some(record) = self.end_record(&identity, message, records) {
            record.time_ns = created_ns.and_then(|time_ns| time_ns.try_into().ok());
            record.is_decoded = opened.is_some_and(|(_, fit, _)| fit.misfit.is_none());
            record.reading = usage.reading(message.at().time_ns).filter(|_| record.is_decoded);
        }
    }

    fn summary(&self, message: &Message<'_>) -> String {
        let Some(kind) = Type::from_code(message.info.code) else { return format!("ID {:#04x}", message.info.code) };
        let text = |bytes: &[u8]| (!bytes.is_empty()).then(|| Value::text(head(bytes, 120)).to_string());
        let flag = |is_set: bool, word: &str| is_set.then(|| word.to_owned());
        let parts = match body::parse(kind, message.bytes).body {
            Body::Unreadable | Body::Empty => vec![],
            Body::Greeting { keep_alive, vendor, .. } => vec![text(vendor), Some(format!("keep-alive {keep_alive} s"))],
            Body::Reason { code, text: own } => {
                vec![Some(reason(kind, code).map_or_else(|| format!("code {code:#x}"), str::to_owned)), text(own)]
            }
            Body::Start(start) => vec![
                Some(format!("from {}, ACK every {} or {} s", start.first, start.window, start.ack_seconds)),
                flag(start.dropped > 0, &format!("{} dropped", start.dropped)),
                flag(!start.is_primary, "not primary"),
            ],
            Body::Templates { config, is_negotiable, templates } => {
                vec![
                    templates.map(|templates| count(templates.len() as u64, "template")),
                    Some(format!("config {config}")),
                    flag(is_negotiable, "negotiable"),
                ]
            }
            Body::Data(data) => vec![
                Some(format!("number {}", data.sequence)),
                flag(data.is_duplicate, "duplicate"),
                Some(format!("template {}", data.template)),
            ],
            Body::DataAck { sequence, .. } => vec![Some(format!("up to {sequence}"))],
            Body::Query(id) => vec![Some(format!("ID {id}"))],
            Body::Sessions(ids) => vec![Some(count(ids.len() as u64, "session"))],
            Body::Version { port } => vec![Some(format!("port {port}"))],
        };
        let session = kind.is_of_session().then(|| format!("session {}", self.session));
        parts.into_iter().chain([session]).flatten().collect::<Vec<_>>().join(", ")
    }

    /// A document has no filler, and gives every IPv6 address its length.
    fn encode(&self, message: &Message<'_>) -> Option<Encoded> {
        let (template, fit, record) =
            self.open(&data(message)?, message.bytes).filter(|(_, fit, _)| fit.misfit.is_none())?;
        let mut values = Vec::with_capacity(record.len());
        let mut is_describable = true;
        _ = template.walk(record, fit.form, |slot, range, bytes| {
            is_describable &= !matches!(slot.kind, Kind::Array(_));
            match (slot.kind, spelt_address(bytes).filter(|_| slot.kind == Kind::Ipv6 && bytes.len() != 16)) {
                (_, Some(std::net::IpAddr::V6(address))) => {
                    values.extend(16u32.to_be_bytes().into_iter().chain(address.octets()));
                }
                (Kind::Ipv6, _) => values.extend((bytes.len() as u32).to_be_bytes().iter().chain(bytes)),
                _ => values.extend_from_slice(record.get(range).unwrap_or_default()),
            }
        });
        is_describable.then(|| Encoded {
            document: self.own.document.unwrap_or_default(),
            descriptor: Arc::clone(&template.descriptor),
            values,
        })
    }
}
