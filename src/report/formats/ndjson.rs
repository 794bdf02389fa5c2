//! One JSON object per event and line.

use std::io::{self, Write};
use std::sync::Arc;

use super::parallel::{Encoding, ParallelEncoder, Stream};
use crate::analysis::{Item, Summary, Timings, Writer};
use crate::report::convert::{self, Converter};
use crate::schema::{self, Line, serialize_line};

const ENCODING: Encoding = Encoding {
    message: |chunk, converter, message, ack| {
        let fields = converter.options.detail.tree.then(|| message.fields());
        serialize_line(&mut chunk.main, &Line::Message(converter.message(message, ack, fields.as_deref())))
    },
    record: |chunk, converter, sent| {
        serialize_line(
            &mut chunk.main,
            &Line::Record(converter.record(sent.message, sent.ack, sent.index, sent.record)),
        )
    },
};

/// Writes NDJSON.
pub(crate) struct Ndjson<W> {
    encoder: ParallelEncoder<Stream<W>>,
    converter: Arc<Converter>,
    timings: Timings,
}

impl<W: Write> Ndjson<W> {
    pub fn new(mut output: W, converter: Arc<Converter>) -> io::Result<Self> {
        serialize_line(&mut output, &Line::Start(converter.preface()))?;
        let encoder = ParallelEncoder::new(Stream(output), Arc::clone(&converter), ENCODING);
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
            Item::Settled(entry) => Line::Ack(schema::Ack {
                message: entry.message.id(),
                acknowledged: entry.ack.acknowledged(),
                ack_latency_ns: entry.ack.latency_ns(),
            }),
            Item::Transaction(transaction) => Line::Transaction(convert::transaction(transaction)),
            Item::Violation { violation, .. } => Line::Violation(converter.violation(violation)),
            Item::Withdrawn { rule, message } => Line::Withdrawn(schema::Withdrawn { rule: rule.name.into(), message }),
            Item::Incident(update) => Line::Incident(schema::IncidentUpdate {
                number: update.number,
                state: if update.is_open { "open" } else { "closed" }.into(),
                incident: converter.incident(update.incident),
            }),
            Item::Note(note) => Line::Note(converter.note(note)),
        };
        let mut line = Vec::new();
        serialize_line(&mut line, &event)?;
        encoder.text(line)
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        self.encoder.drain()?;
        let mut conclusion = self.converter.conclusion(summary, &self.timings);
        if self.converter.fates.is_none() {
            conclusion.undelivered = convert::undelivered(&summary.ledger.fates);
        }
        serialize_line(&mut self.encoder.sink.0, &Line::End(Box::new(conclusion)))?;
        self.flush()
    }

    fn flush(&mut self) -> io::Result<()> {
        self.encoder.flush()
    }

    fn prefers_order(&self) -> bool {
        self.converter.options.is_live
    }
}
