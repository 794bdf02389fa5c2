//! Turns messages into text on several threads, and hands the text back in order.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use crate::dissect::{Ack, Message, OwnedMessage, Record, RecordBuffer};
use crate::filter::Entry;
use crate::report::convert::Converter;
use crate::util::worker::Worker;

/// The message bytes in a batch. Its text is up to thirty times that.
const BATCH_BYTES: usize = 32 * 1024;
/// What a message costs in text beyond its bytes, in the same measure.
const MESSAGE_COST: usize = 32;
const BATCHES_PER_WORKER: usize = 3;
/// More than this would only wait for the analysis.
const MAX_WORKERS: usize = 4;

/// Finished text.
#[derive(Default)]
pub(crate) struct Chunk {
    pub main: Vec<u8>,
    /// For a format that lists the records after all messages.
    pub records: Vec<u8>,
}

/// One transmission of a record.
pub(crate) struct Transmission<'a> {
    pub message: &'a Message<'a>,
    pub ack: Ack,
    /// The record's place in the message.
    pub index: usize,
    pub record: &'a Record,
}

/// How a format writes a message and each of its records.
#[derive(Clone, Copy)]
pub(crate) struct Encoding {
    pub message: fn(&mut Chunk, &Converter, &Message<'_>, Ack) -> io::Result<()>,
    pub record: fn(&mut Chunk, &Converter, &Transmission<'_>) -> io::Result<()>,
}

/// Takes finished text.
pub(crate) trait ChunkSink {
    fn put(&mut self, chunk: &Chunk) -> io::Result<()>;
}

enum Piece {
    /// With whether each record is wanted, unless all are.
    Message(OwnedMessage, Ack, Vec<bool>),
    Text(Vec<u8>),
}

#[derive(Default)]
struct Batch {
    pieces: Vec<Piece>,
    chunk: Chunk,
    error: Option<io::Error>,
}

struct Encoder {
    converter: Arc<Converter>,
    encoding: Encoding,
    records: RecordBuffer,
}

impl Encoder {
    fn new(converter: Arc<Converter>, encoding: Encoding) -> Self {
        Self { converter, encoding, records: RecordBuffer::default() }
    }

    /// `after_record` may empty the chunk.
    fn encode(
        &mut self,
        batch: &mut Batch,
        mut after_record: impl FnMut(&mut Chunk) -> io::Result<()>,
    ) -> io::Result<()> {
        let chunk = &mut batch.chunk;
        for piece in &mut batch.pieces {
            match piece {
                Piece::Text(text) => chunk.main.append(text),
                Piece::Message(owned, ack, chosen) => {
                    let message = &owned.get();
                    (self.encoding.message)(chunk, &self.converter, message, *ack)?;
                    let records = message.decode_records(&mut self.records).iter().enumerate();
                    for (index, record) in records.filter(|(index, _)| chosen.get(*index) != Some(&false)) {
                        (self.encoding.record)(
                            chunk,
                            &self.converter,
                            &Transmission { message, ack: *ack, index, record },
                        )?;
                        after_record(chunk)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Pseudonyms are numbered in the order of their appearance, so a redacted report is written by one thread.
    fn spawn_workers(&self) -> Vec<Worker<Batch>> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let count = if self.converter.options.redact { 0 } else { cores.min(MAX_WORKERS) };
        let spawn = |_| {
            let mut encoder = Self::new(Arc::clone(&self.converter), self.encoding);
            Worker::spawn("encoder", move |batch: &mut Batch| batch.error = encoder.encode(batch, |_| Ok(())).err())
                .ok()
        };
        (0..count).map_while(spawn).collect()
    }
}

fn deliver(chunk: &mut Chunk, sink: &mut impl ChunkSink) -> io::Result<()> {
    sink.put(chunk)?;
    chunk.main.clear();
    chunk.records.clear();
    Ok(())
}

/// Encodes what it is given, and puts the text into `sink` in the same order.
pub(crate) struct ParallelEncoder<Sink> {
    pub sink: Sink,
    encoder: Encoder,
    batch: Batch,
    batch_bytes: usize,
    /// The workers start for the first full batch, so that a small input or a quiet link needs none.
    workers: Option<Vec<Worker<Batch>>>,
    /// The worker of each batch under way, oldest first.
    turns: VecDeque<usize>,
}

impl<Sink: ChunkSink> ParallelEncoder<Sink> {
    pub fn new(sink: Sink, converter: Arc<Converter>, encoding: Encoding) -> Self {
        Self {
            sink,
            encoder: Encoder::new(converter, encoding),
            batch: Batch::default(),
            batch_bytes: 0,
            workers: None,
            turns: VecDeque::new(),
        }
    }

    pub fn message(&mut self, entry: &Entry<'_>) -> io::Result<()> {
        self.some_records(entry, Vec::new())
    }

    pub fn some_records(&mut self, entry: &Entry<'_>, chosen: Vec<bool>) -> io::Result<()> {
        let cost =
            MESSAGE_COST + entry.message.bytes().len().max(usize::from(entry.message.info.records) * MESSAGE_COST);
        self.add(Piece::Message(OwnedMessage::new(&entry.message), entry.ack, chosen), cost)
    }

    /// Puts finished text in its place among the messages.
    pub fn text(&mut self, text: Vec<u8>) -> io::Result<()> {
        self.add(Piece::Text(text), MESSAGE_COST)
    }

    fn add(&mut self, piece: Piece, cost: usize) -> io::Result<()> {
        self.batch.pieces.push(piece);
        self.batch_bytes += cost;
        if self.batch_bytes < BATCH_BYTES {
            return Ok(());
        }
        // A huge message is written as it is encoded, and never while others are.
        if cost > 4 * BATCH_BYTES { self.drain() } else { self.dispatch() }
    }

    fn worker(&mut self, turn: usize) -> Option<&mut Worker<Batch>> {
        self.workers.as_mut()?.get_mut(turn)
    }

    fn dispatch(&mut self) -> io::Result<()> {
        let workers = self.workers.get_or_insert_with(|| self.encoder.spawn_workers()).len();
        let Some(turn) = self.turns.back().map_or(0, |last| last + 1).checked_rem(workers) else { return self.drain() };
        let emptied = if self.turns.len() >= BATCHES_PER_WORKER * workers { self.collect()? } else { None };
        let batch = std::mem::replace(&mut self.batch, emptied.unwrap_or_default());
        if let Some(worker) = self.worker(turn) {
            worker.submit(batch);
        }
        self.turns.push_back(turn);
        self.batch_bytes = 0;
        Ok(())
    }

    /// Delivers the oldest batch under way, and returns it empty for reuse.
    fn collect(&mut self) -> io::Result<Option<Batch>> {
        let Some(mut batch) = self.turns.pop_front().and_then(|turn| self.worker(turn)?.collect()) else {
            return Ok(None);
        };
        if let Some(error) = batch.error.take() {
            return Err(error);
        }
        batch.pieces.clear();
        deliver(&mut batch.chunk, &mut self.sink)?;
        Ok(Some(batch))
    }

    /// Delivers all that was added.
    pub fn drain(&mut self) -> io::Result<()> {
        while self.collect()?.is_some() {}
        self.encoder.encode(&mut self.batch, |chunk| deliver(chunk, &mut self.sink))?;
        self.batch.pieces.clear();
        self.batch_bytes = 0;
        deliver(&mut self.batch.chunk, &mut self.sink)
    }
}

/// Takes the chunks of a format that is written in one piece.
pub(crate) struct Stream<W>(pub W);

impl<W: io::Write> ChunkSink for Stream<W> {
    fn put(&mut self, chunk: &Chunk) -> io::Result<()> {
        self.0.write_all(&chunk.main)
    }
}

impl<W: io::Write> ParallelEncoder<Stream<W>> {
    pub fn flush(&mut self) -> io::Result<()> {
        self.drain()?;
        self.sink.0.flush()
    }
}
