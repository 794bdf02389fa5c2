//! Turns messages into text on several threads, and hands the text back in order.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};

use crate::dissect::{Ack, Message, OwnedMessage, Record, Records};
use crate::filter::Entry;
use crate::report::schema::convert::Converter;
use crate::report::schema::encode::Scratch;

/// The message bytes in a batch. Its text is up to thirty times that.
const BATCH_BYTES: usize = 16 * 1024;
/// After so many connections a batch is a quarter of that, since a fleet needs the memory itself.
const FLEET: u32 = 2048;
/// What a message costs in text beyond its bytes, in the same measure.
const MESSAGE_COST: usize = 32;
/// More than this would only wait for the analysis.
const MAX_WORKERS: usize = 4;

/// Finished text.
#[derive(Default)]
pub(crate) struct Chunk {
    pub main: Vec<u8>,
    /// For a format that lists the records after all messages.
    pub records: Vec<u8>,
}

/// How a format writes a message and each of its records.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    pub message: fn(&mut Chunk, &Converter, &Message<'_>, Ack, &mut Scratch),
    pub record: fn(&mut Chunk, &Converter, &Message<'_>, Ack, &Record, &mut Scratch),
    /// More keep the workers busier, and take half a megabyte each.
    pub batches_per_worker: usize,
}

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
}

struct Encoder {
    converter: Arc<Converter>,
    layout: Layout,
    scratch: Scratch,
    records: Records,
}

impl Encoder {
    fn new(converter: Arc<Converter>, layout: Layout) -> Self {
        Self { converter, layout, scratch: Scratch::default(), records: Records::default() }
    }

    /// `after_record` may empty the chunk.
    fn encode(
        &mut self,
        Batch { pieces, chunk }: &mut Batch,
        mut after_record: impl FnMut(&mut Chunk) -> io::Result<()>,
    ) -> io::Result<()> {
        for piece in pieces {
            match piece {
                Piece::Text(text) => chunk.main.append(text),
                Piece::Message(stored, ack, chosen) => {
                    let message = stored.get();
                    (self.layout.message)(chunk, &self.converter, &message, *ack, &mut self.scratch);
                    let records = message.decode_records(&mut self.records).iter().enumerate();
                    for (_, record) in records.filter(|(index, _)| chosen.get(*index) != Some(&false)) {
                        (self.layout.record)(chunk, &self.converter, &message, *ack, record, &mut self.scratch);
                        after_record(chunk)?;
                    }
                }
            }
        }
        Ok(())
    }
}

struct Worker {
    todo: Sender<Batch>,
    done: Receiver<io::Result<Batch>>,
}

impl Worker {
    fn spawn(mut encoder: Encoder) -> io::Result<Self> {
        let ((todo, batches), (results, done)) = (channel::<Batch>(), channel());
        std::thread::Builder::new().name("encoder".to_owned()).spawn(move || {
            batches
                .into_iter()
                .try_for_each(|mut batch| results.send(encoder.encode(&mut batch, |_| Ok(())).map(|()| batch)).ok())
        })?;
        Ok(Self { todo, done })
    }
}

fn stopped() -> io::Error {
    io::Error::other("an internal error stopped the export")
}

fn deliver(chunk: &mut Chunk, sink: &mut impl ChunkSink) -> io::Result<()> {
    sink.put(chunk)?;
    chunk.main.clear();
    chunk.records.clear();
    Ok(())
}

pub(crate) struct ParallelEncoder<T> {
    pub sink: T,
    encoder: Encoder,
    batch: Batch,
    batch_bytes: usize,
    is_fleet: bool,
    /// Started for the first full batch, so that a small input or a quiet link needs none.
    workers: Option<Vec<Worker>>,
    /// The worker of each batch under way, oldest first.
    turns: VecDeque<usize>,
}

impl<T: ChunkSink> ParallelEncoder<T> {
    pub fn new(sink: T, converter: Arc<Converter>, layout: Layout) -> Self {
        let (encoder, batch, turns) = (Encoder::new(converter, layout), Batch::default(), VecDeque::new());
        Self { sink, encoder, batch, batch_bytes: 0, is_fleet: false, workers: None, turns }
    }

    pub fn message(&mut self, entry: &Entry<'_>) -> io::Result<()> {
        self.some_records(entry, Vec::new())
    }

    pub fn some_records(&mut self, entry: &Entry<'_>, chosen: Vec<bool>) -> io::Result<()> {
        self.is_fleet |= entry.connection.id >= FLEET;
        self.add(
            Piece::Message(OwnedMessage::new(&entry.message), entry.ack, chosen),
            MESSAGE_COST + entry.message.bytes().len(),
        )
    }

    /// Puts finished text in its place among the messages.
    pub fn text(&mut self, text: Vec<u8>) -> io::Result<()> {
        self.add(Piece::Text(text), MESSAGE_COST)
    }

    fn add(&mut self, piece: Piece, cost: usize) -> io::Result<()> {
        self.batch.pieces.push(piece);
        self.batch_bytes += cost;
        if self.batch_bytes < if self.is_fleet { BATCH_BYTES / 4 } else { BATCH_BYTES } {
            return Ok(());
        }
        // A huge message is written as it is encoded, and never while others are.
        if cost > 4 * BATCH_BYTES { self.drain() } else { self.dispatch() }
    }

    fn dispatch(&mut self) -> io::Result<()> {
        let workers = self.workers.get_or_insert_with(|| {
            let count = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_WORKERS);
            let Encoder { converter, layout, .. } = &self.encoder;
            (0..count).map_while(|_| Worker::spawn(Encoder::new(Arc::clone(converter), *layout)).ok()).collect()
        });
        let Some(turn) = self.turns.back().map_or(0, |last| last + 1).checked_rem(workers.len()) else {
            return self.drain();
        };
        let is_full = self.turns.len() >= self.encoder.layout.batches_per_worker * workers.len();
        let next = if is_full { self.collect()? } else { None };
        let batch = std::mem::replace(&mut self.batch, next.unwrap_or_default());
        self.worker(turn)?.todo.send(batch).map_err(|_| stopped())?;
        self.turns.push_back(turn);
        self.batch_bytes = 0;
        Ok(())
    }

    fn worker(&self, turn: usize) -> io::Result<&Worker> {
        self.workers.iter().flatten().nth(turn).ok_or_else(stopped)
    }

    /// Delivers the oldest batch under way, and returns it empty for reuse.
    fn collect(&mut self) -> io::Result<Option<Batch>> {
        let Some(turn) = self.turns.pop_front() else { return Ok(None) };
        let mut batch = self.worker(turn)?.done.recv().map_err(|_| stopped())??;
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
