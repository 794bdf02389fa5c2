//! The JSON report: the findings, then the messages and their records.
//!
//! An input that can be read again gives each part a pass of its own. Otherwise the messages wait in a spill file.

use std::io::{self, BufRead, Write};
use std::ops::Range;
use std::sync::Arc;

use serde::Serialize;

use super::parallel::{Chunk, ChunkSink, Encoding, ParallelEncoder};
use crate::analysis::{Item, Summary, Timings, Writer};
use crate::report::convert::{self, Converter};
use crate::schema::{self, serialize};
use crate::util::spill::SpillFile;

/// What precedes each item of a list. The first goes without the comma.
const SEPARATOR: &[u8] = b",\n";

const ENCODING: Encoding = Encoding {
    message: |chunk, converter, message, ack| {
        chunk.main.extend_from_slice(SEPARATOR);
        serialize(&mut chunk.main, &converter.message(message, ack, Some(&message.fields())))
    },
    record: |chunk, converter, sent| {
        chunk.records.extend_from_slice(SEPARATOR);
        serialize(&mut chunk.records, &converter.record(sent.message, sent.ack, sent.index, sent.record))
    },
};

fn to_json(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut json = Vec::new();
    serialize(&mut json, value).map(|()| json)
}

/// Writes the keys of `value` without its braces.
fn write_members(value: &impl Serialize, output: &mut impl Write) -> io::Result<()> {
    let object = to_json(value)?;
    output.write_all(object.get(1..object.len().saturating_sub(1)).unwrap_or_default())
}

/// The items of a list, one per line.
#[derive(Default)]
struct List<W> {
    output: W,
    has_items: bool,
}

impl<W: Write> List<W> {
    /// Adds text that begins with a separator.
    fn extend(&mut self, items: &[u8]) -> io::Result<()> {
        let Some((_comma, rest)) = items.split_first() else { return Ok(()) };
        self.output.write_all(if std::mem::replace(&mut self.has_items, true) { items } else { rest })
    }

    fn push(&mut self, value: &impl Serialize) -> io::Result<()> {
        self.extend(SEPARATOR)?;
        self.output.write_all(&to_json(value)?)
    }

    fn begin_next(&mut self, name: &str) -> io::Result<()> {
        self.has_items = false;
        write!(self.output, "\n],\n\"{name}\":[")
    }
}

struct Lists<W> {
    messages: List<W>,
    records: List<SpillFile>,
}

impl<W: Write> ChunkSink for Lists<W> {
    fn put(&mut self, chunk: &Chunk) -> io::Result<()> {
        self.messages.extend(&chunk.main)?;
        self.records.extend(&chunk.records)
    }
}

/// All that precedes the messages.
pub(crate) struct Findings<W> {
    output: W,
    converter: Arc<Converter>,
    timings: Timings,
    transactions: List<SpillFile>,
    violations: List<SpillFile>,
    notes: List<SpillFile>,
    connections: SpillFile,
    /// Connections end in any order, and are listed by their first frame and their ID.
    connection_places: Vec<((u64, u32), Range<u64>)>,
}

impl<W: Write> Findings<W> {
    pub fn new(output: W, converter: Arc<Converter>) -> Self {
        Self {
            output,
            converter,
            timings: Timings::default(),
            transactions: List::default(),
            violations: List::default(),
            notes: List::default(),
            connections: SpillFile::default(),
            connection_places: Vec::new(),
        }
    }
}

impl<W: Write> Writer for Findings<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        self.timings.measure(item);
        match item {
            Item::Transaction(transaction) => self.transactions.push(&convert::transaction(transaction)),
            Item::Violation { violation, .. } => self.violations.push(&self.converter.violation(violation)),
            Item::Note(note) => self.notes.push(&self.converter.note(note)),
            Item::Closed(connection) => {
                let place =
                    self.connections.append(&to_json(&self.converter.connection(connection, &mut self.timings))?)?;
                self.connection_places.push(((connection.first.frame, connection.id), place));
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        let mut list = List { output: &mut self.output, has_items: false };
        list.output.write_all(b"{")?;
        write_members(&self.converter.preface(), &mut list.output)?;
        list.output.write_all(b",\n")?;
        write_members(&self.converter.conclusion(summary, &self.timings), &mut list.output)?;
        list.output.write_all(b",\n\"violations\":[")?;
        self.violations.output.copy_to(&mut list.output)?;
        list.begin_next("notes")?;
        self.notes.output.copy_to(&mut list.output)?;
        list.begin_next("connections")?;
        self.connection_places.sort_unstable_by_key(|(order, _)| *order);
        for (_, place) in &self.connection_places {
            list.extend(SEPARATOR)?;
            list.output.write_all(&self.connections.read(place.clone())?)?;
        }
        list.begin_next("transactions")?;
        self.transactions.output.copy_to(&mut list.output)?;
        list.begin_next("messages")
    }
}

/// The rest of the report.
pub(crate) struct Messages<W>(ParallelEncoder<Lists<W>>);

impl<W: Write> Messages<W> {
    pub fn new(output: W, converter: Arc<Converter>) -> Self {
        let lists = Lists { messages: List { output, has_items: false }, records: List::default() };
        Self(ParallelEncoder::new(lists, converter, ENCODING))
    }
}

fn end_report(output: &mut impl Write) -> io::Result<()> {
    output.write_all(b"\n]}\n")?;
    output.flush()
}

impl<W: Write> Writer for Messages<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        if let Item::Message(entry) = item { self.0.message(entry) } else { Ok(()) }
    }

    fn finish(&mut self, _: &Summary) -> io::Result<()> {
        self.0.drain()?;
        let Lists { messages, records } = &mut self.0.sink;
        messages.begin_next("records")?;
        records.output.copy_to(&mut messages.output)?;
        end_report(&mut messages.output)
    }
}

/// Both parts in one pass.
pub(crate) struct Json<W> {
    findings: Findings<W>,
    messages: Messages<SpillFile>,
    /// The protocol and the time of each message that has records and no ACK, for their reasons.
    unacknowledged: foldhash::HashMap<u64, (&'static crate::dissect::Protocol, i64)>,
}

impl<W: Write> Json<W> {
    pub fn new(output: W, converter: Arc<Converter>) -> Self {
        Self {
            findings: Findings::new(output, Arc::clone(&converter)),
            messages: Messages::new(SpillFile::default(), converter),
            unacknowledged: foldhash::HashMap::default(),
        }
    }
}

impl<W: Write> Writer for Json<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        if let Item::Message(entry) = item
            && entry.message.info.records > 0
            && entry.ack.frame().is_none()
        {
            self.unacknowledged.insert(entry.message.id(), (entry.message.info.protocol, entry.message.at().time_ns));
        }
        self.findings.write(item)?;
        self.messages.write(item)
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        self.findings.finish(summary)?;
        self.messages.0.drain()?;
        let Lists { messages, records } = &self.messages.0.sink;
        let mut list = List { output: &mut self.findings.output, has_items: false };
        messages.output.copy_to(&mut list.output)?;
        list.begin_next("records")?;
        // The records were written before their fates were known.
        for line in records.output.reader(0..records.output.len()).lines().skip(1) {
            let mut record: schema::Record<'_> = serde_json::from_str(line?.trim_end_matches(','))?;
            let fates = &summary.ledger.fates;
            convert::set_fate(&mut record, fates);
            if let Some(((protocol, sent_ns), (account, serial))) =
                self.unacknowledged.get(&record.message).zip(record.account.zip(record.serial))
            {
                record.reason = fates
                    .status_at(account, serial)
                    .reason(protocol, *sent_ns, fates.outcomes.get(&record.connection))
                    .map(schema::Text::public);
            }
            list.push(&record)?;
        }
        end_report(&mut list.output)
    }
}
