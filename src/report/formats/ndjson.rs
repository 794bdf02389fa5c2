//! One JSON object per event and line.

use std::io::{self, Write};
use std::sync::Arc;

use super::parallel::{Layout, ParallelEncoder, Stream};
use crate::report::Summary;
use crate::report::pipeline::{Item, Writer};
use crate::report::schema::Line;
use crate::report::schema::convert::Converter;
use crate::report::schema::encode::{self, serialize};
use crate::report::schema::timings::Timings;

const LAYOUT: Layout = Layout {
    message: |chunk, converter, message, ack, scratch| {
        chunk.main.extend_from_slice(b"{\"event\":\"message\",");
        encode::message(&mut chunk.main, message, ack, scratch, converter);
        chunk.main.push(b'\n');
    },
    record: |chunk, converter, message, ack, record, scratch| {
        chunk.main.extend_from_slice(b"{\"event\":\"record\",");
        encode::record(&mut chunk.main, message, ack, record, scratch, converter);
        chunk.main.push(b'\n');
    },
    batches_per_worker: 2,
};

pub(crate) struct Ndjson<W> {
    encoder: ParallelEncoder<Stream<W>>,
    converter: Arc<Converter>,
    timings: Timings,
}

fn line(event: &Line<'_>) -> io::Result<Vec<u8>> {
    let mut text = Vec::with_capacity(256);
    serialize(&mut text, event)?;
    text.push(b'\n');
    Ok(text)
}

impl<W: Write> Ndjson<W> {
    pub fn new(mut output: W, converter: Arc<Converter>) -> io::Result<Self> {
        output.write_all(&line(&Line::Start(converter.preface()))?)?;
        let encoder = ParallelEncoder::new(Stream(output), Arc::clone(&converter), LAYOUT);
        Ok(Self { encoder, converter, timings: Timings::default() })
    }
}

impl<W: Write> Writer for Ndjson<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        let Self { encoder, converter, timings } = self;
        timings.measure(item);
        let event = match item {
            Item::Message(entry) => return encoder.message(entry),
            Item::Opened(connection) => Line::Open(converter.connection(connection, timings)),
            Item::Closed(connection) => Line::Close(converter.connection(connection, timings)),
            Item::Settled(entry) => Line::Ack {
                message: entry.message.id(),
                acknowledged: entry.ack.acknowledged(),
                ack_latency_ns: entry.ack.latency_ns(),
            },
            Item::Transaction(transaction) => Line::Transaction(Converter::transaction(transaction)),
            Item::Violation { violation, .. } => Line::Violation(converter.violation(violation)),
            Item::Withdrawn { rule, message } => Line::Withdrawn { rule: rule.name, message },
            Item::Note(note) => Line::Note(converter.note(note)),
        };
        encoder.text(line(&event)?)
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        self.encoder.drain()?;
        let Stream(output) = &mut self.encoder.sink;
        serialize(output, &Line::End(self.converter.conclusion(summary, &self.timings)))?;
        output.write_all(b"\n")?;
        self.flush()
    }

    fn flush(&mut self) -> io::Result<()> {
        self.encoder.flush()
    }

    fn prefers_order(&self) -> bool {
        self.converter.is_live()
    }
}
