//! The JSON report. Messages stream out as they come; the other lists wait in temporary files.

use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};

use serde::Serialize;
use tempfile::SpooledTempFile;

use super::convert::Converter;
use super::encode::{serialize, with_fields};
use super::{Item, Summary, Writer};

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
    fn separate(&mut self) -> io::Result<()> {
        self.output.write_all(if std::mem::take(&mut self.is_empty) { b"\n" } else { b",\n" })
    }

    fn push(&mut self, value: &impl Serialize) -> io::Result<()> {
        self.separate()?;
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

pub(super) struct Json<W> {
    converter: Converter,
    main: List<W>,
    /// The message being written.
    text: Vec<u8>,
    transactions: Spool,
    records: Spool,
    violations: Spool,
    notes: Spool,
    connections: Spool,
    /// The first frame, ID, offset and length of each connection in its spool.
    index: Vec<(u64, u32, u64, u32)>,
}

impl<W: Write> Json<W> {
    pub fn new(mut output: W, converter: Converter) -> io::Result<Self> {
        output.write_all(b"{")?;
        output.write_all(&members(&converter.preface())?)?;
        output.write_all(b",\n\"messages\":[")?;
        let main = List { output, is_empty: true };
        Ok(Self {
            converter,
            main,
            text: Vec::new(),
            transactions: spool(),
            records: spool(),
            violations: spool(),
            notes: spool(),
            connections: spool(),
            index: Vec::new(),
        })
    }
}

impl<W: Write> Writer for Json<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        self.converter.measure(item);
        match item {
            Item::Message(entry) => {
                with_fields(
                    &mut self.text,
                    &self.converter.message(entry),
                    self.converter.tree(entry),
                    &self.converter,
                )?;
                self.main.separate()?;
                self.main.output.write_all(&self.text)?;
                entry
                    .message
                    .records()
                    .iter_mut()
                    .try_for_each(|record| self.records.push(&self.converter.record(entry, record)))
            }
            Item::Transaction(transaction) => self.transactions.push(&Converter::transaction(transaction)),
            Item::Violation { violation, .. } => self.violations.push(&self.converter.violation(violation)),
            Item::Note(note) => self.notes.push(&self.converter.note(note)),
            Item::Closed(connection) => {
                let mut text = Vec::new();
                serialize(&mut text, &self.converter.connection(connection))?;
                let offset = self.index.last().map_or(0, |(.., offset, len)| offset + u64::from(*len));
                self.index.push((connection.first.frame, connection.id, offset, text.len() as u32));
                self.connections.output.write_all(&text)
            }
            Item::Opened(_) | Item::Settled(_) | Item::Withdrawn { .. } => Ok(()),
        }
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        for (name, spool) in [
            ("transactions", &mut self.transactions),
            ("records", &mut self.records),
            ("violations", &mut self.violations),
            ("notes", &mut self.notes),
        ] {
            self.main.begin_next(name)?;
            spool.output.rewind()?;
            io::copy(spool.output.get_mut(), &mut self.main.output)?;
        }
        self.main.begin_next("connections")?;
        self.index.sort_unstable();
        for (.., offset, len) in &self.index {
            self.main.separate()?;
            self.connections.output.seek(SeekFrom::Start(*offset))?;
            io::copy(&mut self.connections.output.get_mut().take((*len).into()), &mut self.main.output)?;
        }
        let output = &mut self.main.output;
        output.write_all(b"\n],\n")?;
        output.write_all(&members(&self.converter.conclusion(summary))?)?;
        output.write_all(b"}\n")?;
        output.flush()
    }
}
