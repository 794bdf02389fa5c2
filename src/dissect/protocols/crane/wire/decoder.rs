//! Decodes a message for display: its field tree, its record and its summary.

use std::borrow::Cow;

use super::body;
use super::body::{Body, RecordHeader, transport_name};
use super::dictionary::Dictionary;
use super::header::Type;
use super::reader::Reader;
use crate::dissect::framing::Cursor;
use crate::dissect::model::{Decoder, FieldDefinition, Message, SecretKind, Value};
use crate::dissect::templates::NumberedRecord;
use crate::dissect::{FieldTree, RecordBuffer};
use crate::util::bytes::head;
use crate::util::text::count;

impl Dictionary {
    /// Adds a record's values to the tree. Returns why it stopped early.
    fn show_record<'a>(
        &self,
        header: &RecordHeader,
        message: &'a [u8],
        cursor: &mut Cursor<'a, &mut FieldTree>,
    ) -> Option<String> {
        let Some((template, shape, record)) = self.open(header, message) else {
            return Some("its template is not known".to_owned());
        };
        let misfit = cursor.group("Record", |cursor| {
            shape.walk(record, |item| {
                let name = self
                    .name(template.id, item.key)
                    .map_or_else(|| Cow::Owned(format!("#{}", item.key)), |name| Cow::Borrowed(&**name));
                cursor.announced(&name, SecretKind::Value, item.range.len(), || shape.decode(&item));
                cursor.means(|| Some(item.key_type.name()));
            })
        });
        misfit.err().map(|misfit| misfit.to_string())
    }
}

impl Decoder for Dictionary {
    fn fields(&self, message: &Message<'_>, tree: &mut FieldTree) {
        let kind = Type::from_code(message.info.code);
        let parsed = kind.map(|kind| body::parse(kind, message.bytes, self.own.layout));
        let mut reader = Reader::new(
            Cursor::new(message.bytes, 0, tree),
            self.own.layout,
            parsed.as_ref().is_none_or(|parsed| parsed.is_padded),
        );
        if !matches!(kind, Some(Type::VersionRequest | Type::VersionResponse)) {
            _ = reader.group("Header", Reader::header);
        }
        let reason = match kind.map(|kind| reader.body(kind)) {
            Some(Ok(Body::Data(header, _) | Body::Status(header))) => {
                self.show_record(&header, message.bytes, &mut reader.cursor)
            }
            _ => parsed.and_then(|parsed| parsed.fault).map(|fault| fault.to_string()),
        };
        let reason = message.reason_undecoded(reason);
        if reason.is_none() && kind.is_some() {
            _ = reader.cursor.opaque("Padding", reader.cursor.rest().len());
        }
        reader.cursor.finish(reason);
    }

    fn records(&self, message: &Message<'_>, records: &mut RecordBuffer) {
        let Some((header, sequence, _)) = body::parse_data(message.bytes, self.own.layout) else { return };
        let opened = self.open(&header, message.bytes);
        records.begin();
        let walked = opened.map(|(template, shape, record)| {
            shape.walk(record, |item| {
                let definition = FieldDefinition {
                    id: item.key,
                    name: self.name(template.id, item.key),
                    data_type: item.key_type.name(),
                    unit: None,
                    aggregation: None,
                    secret_kind: SecretKind::Value,
                };
                records.add_field(definition, || shape.decode(&item));
            })
        });
        let identity = NumberedRecord {
            template: header.template,
            number: sequence.dsn.into(),
            is_duplicate: sequence.is_duplicate,
            bytes: message.bytes.get(header.range.clone()).unwrap_or_default(),
            has_template: opened.is_some(),
        };
        self.add_attributes(&identity, records);
        if let Some(record) = self.end_record(&identity, message, records) {
            record.is_decoded = walked == Some(Ok(()));
        }
    }

    fn summary(&self, message: &Message<'_>) -> String {
        let Some(kind) = Type::from_code(message.info.code) else { return format!("ID {:#04x}", message.info.code) };
        let number = |n: usize, noun| count(n as u64, noun);
        let content = match body::parse(kind, message.bytes, self.own.layout).body {
            Body::Unreadable | Body::Empty | Body::Boot(_) => String::new(),
            Body::Connect(address, port) => format!("as {address}:{port}"),
            Body::Templates { config, templates, .. } => {
                format!("{}, config {config}", number(templates.len(), "template"))
            }
            Body::TemplateAck { config, changes: 0 } => format!("config {config}"),
            Body::TemplateAck { config, changes } => format!("{}, config {config}", count(changes.into(), "change")),
            Body::Query(id) => format!("ID {id}"),
            Body::Sessions(names) => number(names.len(), "session"),
            Body::Catalogue(templates) => number(templates.len(), "template"),
            Body::Data(header, sequence) => {
                let sync = if sequence.is_sync { " S" } else { "" };
                let duplicate = if sequence.is_duplicate { " D" } else { "" };
                format!("DSN {}{sync}{duplicate}, template {}", sequence.dsn, header.template)
            }
            Body::DataAck { dsn, .. } => format!("DSN {dsn}"),
            Body::Error(text) => Value::text(head(text, 120)).to_string(),
            Body::Status(header) => format!("template {}", header.template),
            Body::Versions(transport, port) => format!("{} port {port}", transport_name(transport)),
        };
        match kind {
            Type::Connect | Type::GetSess | Type::GetSessRsp | Type::VersionRequest | Type::VersionResponse => content,
            _ if content.is_empty() => format!("session {}", self.session),
            _ => format!("{content}, session {}", self.session),
        }
    }
}
