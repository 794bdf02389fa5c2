//! Decodes a message for display: its field tree, its record and its summary.

use std::borrow::Cow;

use super::body;
use super::body::{Body, RecordHeader, transport_name};
use super::dictionary::Dictionary;
use super::header::Type;
use super::reader::Reader;
use crate::dissect::framing::Cursor;
use crate::dissect::model::{Decoder, FieldKind, Message, Value};
use crate::dissect::{FieldTree, Records};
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
                cursor.announced(&name, item.range.len(), |texts| shape.decode(&item, texts));
                cursor.means(|| Some(item.key_type.name()));
            })
        });
        misfit.err().map(|misfit| misfit.to_string())
    }
}

impl Decoder for Dictionary {
    fn fields(&self, message: &Message<'_>, tree: &mut FieldTree) {
        let kind = Type::from_code(message.info.code);
        let parsed = kind.map(|kind| body::parse(kind, message.bytes, self.layout));
        let mut reader = Reader::new(
            Cursor::new(message.bytes, 0, tree),
            self.layout,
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

    fn records(&self, message: &Message<'_>, records: &mut Records) {
        let Some((header, sequence, _)) = body::parse_data(message.bytes, self.layout) else { return };
        let (opened, bytes) =
            (self.open(&header, message.bytes), message.bytes.get(header.range.clone()).unwrap_or_default());
        if let Some((template, shape, record)) = opened {
            _ = shape.walk(record, |item| {
                let (name, data_type) = (self.name(template.id, item.key), item.key_type.name());
                let kind = FieldKind { id: item.key, name, data_type, unit: None, aggregation: None };
                records.add_field(kind, |texts| shape.decode(&item, texts));
            });
        }
        records.end(|record, _| {
            record.number(&self.id_prefix, sequence.dsn.into(), (message.info.variant > 0).then_some(bytes));
            record.attributes.extend([
                ("session", Value::Unsigned(self.session.into())),
                ("template", Value::Unsigned(header.template.into())),
                ("dsn", Value::Unsigned(sequence.dsn.into())),
                ("duplicate", Value::Bool(sequence.is_duplicate)),
            ]);
            record.undecoded = opened.is_none().then(|| bytes.to_vec());
        });
    }

    fn summary(&self, message: &Message<'_>) -> String {
        let Some(kind) = Type::from_code(message.info.code) else { return format!("ID {:#04x}", message.info.code) };
        let number = |n: usize, noun| count(n as u64, noun);
        let content = match body::parse(kind, message.bytes, self.layout).body {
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
                let (sync, duplicate) =
                    (if sequence.is_sync { " S" } else { "" }, if sequence.is_duplicate { " D" } else { "" });
                format!("DSN {}{sync}{duplicate}, template {}", sequence.dsn, header.template)
            }
            Body::DataAck(dsn) => format!("DSN {dsn}"),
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
