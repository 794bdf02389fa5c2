//! Decodes a message for display: its field tree, its record and its summary.

use std::sync::Arc;

use super::body::{self, Body, Data, Reader, reason};
use super::dictionary::Dictionary;
use super::docsis::Usage;
use super::header::Type;
use super::xdr::{Kind, spelt_address, uuid};
use crate::dissect::framing::Cursor;
use crate::dissect::framing::Tree;
use crate::dissect::model::{Decoder, Encoded, FieldKind, Message, Value};
use crate::dissect::{FieldTree, Records};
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
                cursor.announced(&slot.name, range.len(), |texts| slot.kind.decode(bytes, texts));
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
        let (kind, mut reader) = (Type::from_code(message.info.code), Reader::new(Cursor::new(message.bytes, 0, tree)));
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

    fn records(&self, message: &Message<'_>, records: &mut Records) {
        let Some(data) = data(message) else { return };
        let mut usage = Usage::default();
        let (opened, bytes) = (
            self.open_with_usage(&data, message.bytes, &mut usage),
            message.bytes.get(data.record.clone()).unwrap_or_default(),
        );
        if let Some((template, fit, record)) = opened {
            _ = template.walk(record, fit.form, |slot, _, bytes| {
                let (known, shows_meaning) = (&slot.known, !records.lacks_meanings);
                let kind = FieldKind {
                    id: slot.id,
                    name: Some(&slot.name),
                    data_type: slot.kind.name(),
                    unit: known.unit.as_ref(),
                    aggregation: known.aggregation(),
                };
                if let Some(field) = records.add_field(kind, |texts| slot.kind.decode(bytes, texts))
                    && shows_meaning
                {
                    field.meaning = known.meaning(&field.value);
                }
            });
        }
        records.end(|record, texts| {
            record.number(&self.id_prefix, data.sequence, (message.info.variant > 0).then_some(bytes));
            record.attributes.extend([
                ("session", Value::Unsigned(self.session.into())),
                ("template", Value::Unsigned(data.template.into())),
                ("dsn", Value::Unsigned(data.sequence)),
                ("duplicate", Value::Bool(data.is_duplicate)),
            ]);
            record.add_attribute("document", self.document.map(|document| uuid(&document, texts)));
            record.add_attribute(
                "timestamp",
                usage
                    .read_at_ms()
                    .filter(|_| opened.is_some())
                    .and_then(|time| texts.utc(i128::from(time) * 1_000_000)),
            );
            record.undecoded = opened.is_none().then(|| bytes.to_vec());
            let is_read = opened.is_some_and(|(_, fit, _)| fit.misfit.is_none());
            record.counted =
                usage.counted(self.exporter, (message.at().time_ns / 1_000_000_000) as u32).filter(|_| is_read);
        });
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
        let (mut values, mut is_describable) = (Vec::with_capacity(record.len()), true);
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
            document: self.document.unwrap_or_default(),
            descriptor: Arc::clone(&template.descriptor),
            values,
        })
    }
}
