//! The JSON report. Messages stream out as they come; the other lists wait in temporary files.

use std::io::{
    BufWriter, Read, Seek, SeekFrom, Write, {self},
};
use std::sync::Arc;

use serde::Serialize;
use tempfile::SpooledTempFile;

use super::parallel::{Chunk, ChunkSink, Layout, ParallelEncoder};
use crate::report::Summary;
use crate::report::pipeline::{Item, Writer};
use crate::report::schema::convert::Converter;
use crate::report::schema::encode::{serialize, with_fields};
use crate::report::schema::timings::Timings;

/// What precedes each item of a list. The first goes without the comma.
const SEPARATOR: &[u8] = b",\n";

const LAYOUT: Layout = Layout {
    message: |chunk, converter, message, ack| {
        chunk.main.extend_from_slice(SEPARATOR);
        with_fields(&mut chunk.main, &converter.message(message, ack), converter.tree(message), converter)
    },
    record: |chunk, _, record| {
        chunk.records.extend_from_slice(SEPARATOR);
        serialize(&mut chunk.records, &record)
    },
};

/// The keys of `value` without its braces.
fn members(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut object = Vec::new();
    serialize(&mut object, value)?;
    object.pop();
    Ok(object.split_off(1))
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
    List { output: BufWriter::with_capacity(64 * 1024, SpooledTempFile::new(1 << 20)), is_empty: true }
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

pub(crate) struct Json<W> {
    converter: Arc<Converter>,
    timings: Timings,
    encoder: ParallelEncoder<Lists<W>>,
    transactions: Spool,
    violations: Spool,
    notes: Spool,
    connections: Spool,
    /// The first frame, ID, offset and length of each connection in its spool.
    index: Vec<(u64, u32, u64, u32)>,
}

impl<W: Write> Json<W> {
    pub fn new(mut output: W, converter: Arc<Converter>) -> io::Result<Self> {
        output.write_all(b"{")?;
        output.write_all(&members(&converter.preface())?)?;
        output.write_all(b",\n\"messages\":[")?;
        let lists = Lists { main: List { output, is_empty: true }, records: spool() };
        Ok(Self {
            encoder: ParallelEncoder::new(lists, Arc::clone(&converter), LAYOUT),
            converter,
            timings: Timings::default(),
            transactions: spool(),
            violations: spool(),
            notes: spool(),
            connections: spool(),
            index: Vec::new(),
        })
    }
}

impl<W: Write> Writer for Json<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        self.timings.measure(item);
        match item {
            Item::Message(entry) => self.encoder.message(entry),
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
            Item::Opened(_) | Item::Settled(_) | Item::Withdrawn { .. } => Ok(()),
        }
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        self.encoder.drain()?;
        let Lists { main, records } = &mut self.encoder.sink;
        for (name, spool) in [
            ("transactions", &mut self.transactions),
            ("records", records),
            ("violations", &mut self.violations),
            ("notes", &mut self.notes),
        ] {
            main.begin_next(name)?;
            spool.output.rewind()?;
            io::copy(spool.output.get_mut(), &mut main.output)?;
        }
        main.begin_next("connections")?;
        self.index.sort_unstable();
        for (.., offset, len) in &self.index {
            main.extend(SEPARATOR)?;
            self.connections.output.seek(SeekFrom::Start(*offset))?;
            io::copy(&mut self.connections.output.get_mut().take((*len).into()), &mut main.output)?;
        }
        let output = &mut main.output;
        output.write_all(b"\n],\n")?;
        output.write_all(&members(&self.converter.conclusion(summary, &self.timings))?)?;
        output.write_all(b"}\n")?;
        output.flush()
    }
}
