//! The JSON report: the verdict, then the messages and their records.
//!
//! An input that can be read twice gives each part a pass of its own. Otherwise the messages wait
//! in a temporary file.

use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use serde::Serialize;
use tempfile::SpooledTempFile;

use super::parallel::{Chunk, ChunkSink, Layout, ParallelEncoder};
use crate::report::Summary;
use crate::report::pipeline::{Item, Writer};
use crate::report::schema::convert::Converter;
use crate::report::schema::encode::{self, serialize};
use crate::report::schema::timings::Timings;

/// What precedes each item of a list. The first goes without the comma.
const SEPARATOR: &[u8] = b",\n";

const LAYOUT: Layout = Layout {
    message: |chunk, converter, message, ack, scratch| {
        chunk.main.extend_from_slice(SEPARATOR);
        chunk.main.push(b'{');
        encode::message(&mut chunk.main, message, ack, scratch, converter);
    },
    record: |chunk, converter, message, ack, record, scratch| {
        chunk.records.extend_from_slice(SEPARATOR);
        chunk.records.push(b'{');
        encode::record(&mut chunk.records, message, ack, record, scratch, converter);
    },
    batches_per_worker: 4,
};

/// Writes the keys of `value` without its braces.
fn write_members(value: &impl Serialize, output: &mut impl Write) -> io::Result<()> {
    let mut object = Vec::new();
    serialize(&mut object, value)?;
    output.write_all(object.get(1..object.len().saturating_sub(1)).unwrap_or_default())
}

/// The items of a list, one per line.
struct List<W> {
    output: W,
    is_empty: bool,
}

impl<W: Write> List<W> {
    /// Adds text that begins with a separator.
    fn extend(&mut self, items: &[u8]) -> io::Result<()> {
        let Some((_comma, rest)) = items.split_first() else { return Ok(()) };
        self.output.write_all(if std::mem::take(&mut self.is_empty) { rest } else { items })
    }

    fn push(&mut self, value: &impl Serialize) -> io::Result<()> {
        self.extend(SEPARATOR)?;
        serialize(&mut self.output, value)
    }

    fn begin_next(&mut self, name: &str) -> io::Result<()> {
        self.is_empty = true;
        write!(self.output, "\n],\n\"{name}\":[")
    }
}

type Spool = List<BufWriter<SpooledTempFile>>;

fn spool() -> Spool {
    List { output: BufWriter::with_capacity(64 * 1024, SpooledTempFile::new(256 * 1024)), is_empty: true }
}

struct Lists<W> {
    main: List<W>,
    records: Spool,
}

impl<W: Write> ChunkSink for Lists<W> {
    fn put(&mut self, chunk: &Chunk) -> io::Result<()> {
        self.main.extend(&chunk.main)?;
        self.records.extend(&chunk.records)
    }
}

/// All that precedes the messages.
pub(crate) struct Verdict<W> {
    output: W,
    converter: Arc<Converter>,
    timings: Timings,
    transactions: Spool,
    violations: Spool,
    notes: Spool,
    connections: Spool,
    /// The first frame, ID, offset and length of each connection in its spool.
    index: Vec<(u64, u32, u64, u32)>,
}

fn append(spool: &mut Spool, output: &mut impl Write) -> io::Result<()> {
    spool.output.rewind()?;
    io::copy(&mut io::BufReader::with_capacity(256 * 1024, spool.output.get_mut()), output).map(drop)
}

impl<W: Write> Verdict<W> {
    pub fn new(output: W, converter: Arc<Converter>) -> Self {
        let [transactions, violations, notes, connections] = std::array::from_fn(|_| spool());
        Self {
            output,
            converter,
            timings: Timings::default(),
            transactions,
            violations,
            notes,
            connections,
            index: Vec::new(),
        }
    }
}

impl<W: Write> Writer for Verdict<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        self.timings.measure(item);
        match item {
            Item::Transaction(transaction) => self.transactions.push(&Converter::transaction(transaction)),
            Item::Violation { violation, .. } => self.violations.push(&self.converter.violation(violation)),
            Item::Note(note) => self.notes.push(&self.converter.note(note)),
            Item::Closed(connection) => {
                let mut text = Vec::new();
                serialize(&mut text, &self.converter.connection(connection, &mut self.timings))?;
                let offset = self.index.last().map_or(0, |(.., offset, len)| offset + u64::from(*len));
                self.index.push((connection.first.frame, connection.id, offset, text.len() as u32));
                self.connections.output.write_all(&text)
            }
            _ => Ok(()),
        }
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        let mut main = List { output: &mut self.output, is_empty: true };
        main.output.write_all(b"{")?;
        write_members(&self.converter.preface(), &mut main.output)?;
        main.output.write_all(b",\n")?;
        write_members(&self.converter.conclusion(summary, &self.timings), &mut main.output)?;
        main.output.write_all(b",\n\"violations\":[")?;
        append(&mut self.violations, &mut main.output)?;
        main.begin_next("notes")?;
        append(&mut self.notes, &mut main.output)?;
        main.begin_next("connections")?;
        self.index.sort_unstable();
        for (.., offset, len) in &self.index {
            main.extend(SEPARATOR)?;
            self.connections.output.seek(SeekFrom::Start(*offset))?;
            io::copy(&mut self.connections.output.get_mut().take((*len).into()), &mut main.output)?;
        }
        main.begin_next("transactions")?;
        append(&mut self.transactions, &mut main.output)?;
        main.begin_next("messages")
    }
}

/// The rest of the report.
pub(crate) struct Messages<W>(ParallelEncoder<Lists<W>>);

impl<W: Write> Messages<W> {
    pub fn new(output: W, converter: Arc<Converter>) -> Self {
        Self(ParallelEncoder::new(Lists { main: List { output, is_empty: true }, records: spool() }, converter, LAYOUT))
    }
}

impl<W: Write> Writer for Messages<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        if let Item::Message(entry) = item { self.0.message(entry) } else { Ok(()) }
    }

    fn finish(&mut self, _: &Summary) -> io::Result<()> {
        self.0.drain()?;
        let Lists { main, records } = &mut self.0.sink;
        main.begin_next("records")?;
        append(records, &mut main.output)?;
        main.output.write_all(b"\n]}\n")?;
        main.output.flush()
    }
}

/// Both parts in one pass.
pub(crate) struct Json<W>(Verdict<W>, Messages<BufWriter<SpooledTempFile>>);

impl<W: Write> Json<W> {
    pub fn new(output: W, converter: Arc<Converter>) -> Self {
        Self(Verdict::new(output, Arc::clone(&converter)), Messages::new(spool().output, converter))
    }
}

impl<W: Write> Writer for Json<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        self.0.write(item).and_then(|()| self.1.write(item))
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        let Self(verdict, messages) = self;
        verdict.finish(summary).and_then(|()| messages.finish(summary))?;
        append(&mut messages.0.sink.main, &mut verdict.output)?;
        verdict.output.flush()
    }
}
