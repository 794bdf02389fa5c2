//! One JSON object per event and line.

use std::io::{self, Write};

use super::convert::Converter;
use super::encode::{serialize, with_fields};
use super::schema::Line;
use super::{Item, Summary, Writer};

pub(super) struct Ndjson<W> {
    output: W,
    converter: Converter,
    /// The message being written.
    text: Vec<u8>,
}

fn line(output: &mut impl Write, line: &Line<'_>) -> io::Result<()> {
    serialize(output, line)?;
    output.write_all(b"\n")
}

impl<W: Write> Ndjson<W> {
    pub fn new(mut output: W, converter: Converter) -> io::Result<Self> {
        line(&mut output, &Line::Start(converter.preface()))?;
        Ok(Self { output, converter, text: Vec::new() })
    }
}

impl<W: Write> Writer for Ndjson<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        let Self { output, converter, text } = self;
        converter.measure(item);
        let event = match item {
            Item::Message(entry) => {
                with_fields(text, &Line::Message(converter.message(entry)), converter.tree(entry), converter)?;
                text.push(b'\n');
                output.write_all(text)?;
                return entry
                    .message
                    .records()
                    .iter_mut()
                    .try_for_each(|record| line(output, &Line::Record(converter.record(entry, record))));
            }
            Item::Opened(connection) => Line::Open(converter.connection(connection)),
            Item::Closed(connection) => Line::Close(converter.connection(connection)),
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
        line(output, &event)
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        line(&mut self.output, &Line::End(self.converter.conclusion(summary)))?;
        self.flush()
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }

    fn prefers_order(&self) -> bool {
        self.converter.is_live()
    }
}
