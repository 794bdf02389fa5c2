//! Decodes a message for display: its field tree, its records and its summary.

use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

use super::dictionary::Dictionary;
use super::elements::{Element, PEER_FLAG_NAMES, Tuple, Visitor, Walker};
use super::message_type::{Body, Header};
use super::registry::Parameter;
use super::twins::Twins;
use super::{v1, value};
use crate::dissect::framing::{Cursor, Fault, NoTree, flag_names};
use crate::dissect::model::{Decoder, FieldDefinition, Load, Measure, Message, Value};
use crate::dissect::{FieldTree, RecordBuffer};
use crate::util::bytes::fnv1a;
use crate::util::text::count;

impl Dictionary {
    /// Shows the elements of `message` to `visitor`.
    pub fn walk<'a>(
        &'a self,
        message: &'a [u8],
        header: &Header,
        body: Body,
        visitor: &mut impl Visitor<'a>,
    ) -> Result<(), Fault> {
        Walker { dictionary: self, visitor }.container(
            &mut Cursor::new(message, self.version.header_len(), NoTree),
            header,
            body,
        )
    }

    /// The load values of one LIFDATA element.
    pub fn load(&self, element: &[u8]) -> Vec<Load> {
        let mut loads = Loads(self, Vec::new());
        let header = Header { code: v1::LIFDATA, count: 1, ..Header::default() };
        _ = Walker { dictionary: self, visitor: &mut loads }.container(
            &mut Cursor::new(element, 0, NoTree),
            &header,
            Body::LifData,
        );
        loads.1
    }

    fn body(&self, header: &Header) -> Body {
        self.version.kind(header.code).map_or(Body::Empty, |kind| kind.body)
    }
}

impl Decoder for Dictionary {
    fn fields(&self, message: &Message<'_>, tree: &mut FieldTree) {
        let mut cursor = Cursor::new(message.bytes, 0, tree);
        let header = self.version.show_header(&mut cursor).unwrap_or_default();
        let fault =
            Walker { dictionary: self, visitor: &mut () }.container(&mut cursor, &header, self.body(&header)).err();
        cursor.finish(message.reason_undecoded(fault.map(Fault::in_container)));
    }

    fn records(&self, message: &Message<'_>, records: &mut RecordBuffer) {
        let header = self.version.header(message.bytes);
        let mut reader = RecordReader {
            dictionary: self,
            message: *message,
            instants: Vec::new(),
            companion: None,
            twins: Twins::default(),
            records,
        };
        _ = self.walk(message.bytes, &header, Body::LifData, &mut reader);
        reader.finish(header.transaction);
    }

    fn summary(&self, message: &Message<'_>) -> String {
        let header = self.version.header(message.bytes);
        let Some(kind) = self.version.kind(header.code) else { return format!("type {:#04x}", header.code) };
        let mut gist = Gist::default();
        let count_seen = if kind.body == Body::LifData { header.count.min(1) } else { header.count };
        _ = self.walk(message.bytes, &Header { count: count_seen, ..header }, kind.body, &mut gist);
        let elements = |noun| count(header.count.into(), noun);
        let content = match kind.body {
            Body::Empty | Body::SyncRequest => String::new(),
            Body::Identification if gist.number == 0 => format!("agent {:#x} {}", header.peer_id, gist.text),
            Body::Identification => {
                format!("agent {:#x} {}, {}", header.peer_id, gist.text, flag_names(gist.number, &PEER_FLAG_NAMES))
            }
            Body::Services => elements("service"),
            Body::Policies => format!("{} booked", header.count),
            Body::Booking | Body::Values | Body::Notification => gist.text,
            Body::LifData if gist.text.is_empty() => elements("record"),
            Body::LifData => [&elements("record"), " of ", &gist.text].concat(),
            Body::Open => (if gist.number == 1 { "reopen" } else { "regular" }).to_owned(),
            Body::SyncData => (if gist.number == 0 { "periodic" } else { "as requested" }).to_owned(),
        };
        let mut text = String::with_capacity(content.len() + 16);
        let mut add =
            |parts: [&str; 2]| text.extend([if text.is_empty() { "" } else { ", " }].into_iter().chain(parts));
        if header.state != 0 {
            add([self.version.state_name(&header), ""]);
        }
        if !content.is_empty() {
            add([&content, ""]);
        }
        if kind.is_tagged {
            add(["ID ", itoa::Buffer::new().format(header.transaction)]);
        }
        if message.info.is_continued {
            add(["more parts follow", ""]);
        }
        text
    }
}

/// The first text or service of a message, and its number.
#[derive(Default)]
struct Gist {
    text: String,
    number: u32,
}

impl<'a> Visitor<'a> for Gist {
    fn text(&mut self, _field: &'static str, bytes: &'a [u8]) {
        if self.text.is_empty() {
            self.text = Value::text(crate::util::bytes::head(bytes, 120)).to_string();
        }
    }

    fn number(&mut self, number: u32) {
        self.number = number;
    }

    fn begin(&mut self, element: &Element<'a>) {
        if self.text.is_empty() {
            self.text = element
                .service
                .map_or_else(|| format!("service {}", element.service_id), |service| service.name.to_string());
        }
    }
}

struct Loads<'a>(&'a Dictionary, Vec<Load>);

impl<'a> Visitor<'a> for Loads<'a> {
    fn value(&mut self, element: &Element<'a>, tuple: Tuple<'a>) {
        if let Some((parameter, Measure { unit, aggregation: Some(aggregation) })) =
            tuple.parameter.zip(self.0.measure(element.service_id, tuple.parameter))
            && let Some(total) = value::integer(tuple.data_type, tuple.bytes)
        {
            self.1.push(Load {
                name: Arc::clone(&parameter.name),
                unit: Arc::clone(unit),
                total,
                aggregation: *aggregation,
            });
        }
    }
}

struct RecordReader<'a> {
    dictionary: &'a Dictionary,
    message: Message<'a>,
    /// Records whose period has no length, and where in their ID the occasion belongs.
    instants: Vec<(usize, usize)>,
    /// The hash of the first record whose period has one.
    companion: Option<u64>,
    twins: Twins,
    records: &'a mut RecordBuffer,
}

impl RecordReader<'_> {
    /// Gives the last record its ID, but for the occasion.
    fn identify(&mut self, element: Range<usize>, is_instant: bool) -> Option<()> {
        let hash = fnv1a(self.message.bytes.get(element)?);
        let index = self.records.get().len().checked_sub(1)?;
        let id = &mut self.records.get_mut().last_mut()?.id;
        _ = write!(id, "{}:{:x}:{hash:016x}", self.dictionary.version.name(), self.dictionary.agent);
        if is_instant {
            self.instants.push((index, id.len()));
        } else {
            self.companion.get_or_insert(hash);
        }
        match (self.message.info.variant, self.twins.count(hash)) {
            (0, 0) => Some(()),
            (0, twin) => write!(id, "+{twin}").ok(),
            (part, twin) => write!(id, "+{twin}.{part}").ok(),
        }
    }

    /// Completes the IDs with what tells equal events apart, as the ledger does.
    fn finish(self, transaction: u16) {
        let occasion =
            || self.companion.map_or_else(|| format!(":{transaction}"), |hash| format!(":{:08x}", hash as u32));
        for (index, place) in &self.instants {
            if let Some(record) = self.records.get_mut().get_mut(*index) {
                record.id.insert_str(*place, &occasion());
            }
        }
    }
}

impl<'a> Visitor<'a> for RecordReader<'a> {
    fn begin(&mut self, _: &Element<'a>) {
        self.records.begin();
    }

    fn value(&mut self, element: &Element<'a>, tuple: Tuple<'a>) {
        let measure = self.dictionary.measure(element.service_id, tuple.parameter);
        let definition = FieldDefinition {
            id: tuple.id.into(),
            name: tuple.parameter.map(|parameter| &parameter.name),
            data_type: value::type_name(tuple.data_type),
            unit: measure.map(|measure| &measure.unit),
            aggregation: measure.and_then(|measure| measure.aggregation),
            secret_kind: Parameter::secret_kind(tuple.parameter),
        };
        self.records.add_field(definition, || value::decode(tuple.data_type, tuple.bytes));
    }

    fn end(&mut self, element: &Element<'a>, range: Range<usize>) {
        let records = &mut *self.records;
        let timestamp_ns = element.timestamp.map(|seconds| (value::V1_EPOCH + i64::from(seconds)) * 1_000_000_000);
        records.add_attribute("policy", || Some(Value::Unsigned(element.policy?.into())));
        records.add_attribute("service", || Some(Value::Unsigned(element.service_id.into())));
        records.add_attribute("begin", || element.interval.map(|(begin, _)| value::decode(value::TIME, begin)));
        records.add_attribute("end", || element.interval.map(|(_, end)| value::decode(value::TIME, end)));
        records.add_attribute("timestamp", || Value::utc(timestamp_ns?.into()));
        if let Some(record) = records.end() {
            record.time_ns = timestamp_ns.or_else(|| value::Time::parse(element.interval?.1)?.unix_ns());
            record.begin_ns = element.interval.and_then(|(begin, _)| value::Time::parse(begin)?.unix_ns());
            record.is_decoded = element.service.is_some();
        }
        if self.records.wants_ids() {
            self.identify(range, element.is_instant());
        }
    }
}
