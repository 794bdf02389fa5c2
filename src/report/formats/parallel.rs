//! Turns messages into text on several threads, and hands the text back in order.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};

use crate::dissect::{Ack, Message, Stored};
use crate::filter::Entry;
use crate::report::schema;
use crate::report::schema::convert::Converter;

/// The message bytes in a batch. Its text is up to thirty times that.
const BATCH_BYTES: usize = 16 * 1024;
/// What a message costs in text beyond its bytes, in the same measure.
const MESSAGE_COST: usize = 32;
/// More than this would only wait for the analysis.
const MAX_WORKERS: usize = 4;
const BATCHES_PER_WORKER: usize = 3;

/// Finished text.
#[derive(Default)]
pub(crate) struct Page {
    pub main: Vec<u8>,
    /// For a format that lists the records after all messages.
    pub records: Vec<u8>,
}

/// How a format writes a message and each of its records.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    pub message: fn(&mut Page, &Converter, &Message<'_>, Ack) -> io::Result<()>,
    pub record: fn(&mut Page, &Message<'_>, schema::Record<'_>) -> io::Result<()>,
}

pub(crate) trait Tray {
    fn put(&mut self, page: &Page) -> io::Result<()>;
}

enum Piece {
    Message(Stored, Ack),
    Text(Vec<u8>),
}

#[derive(Default)]
struct Batch {
    pieces: Vec<Piece>,
    page: Page,
}

#[derive(Clone)]
struct Setter {
    converter: Arc<Converter>,
    layout: Layout,
}

impl Setter {
    /// `after_record` may empty the page.
    fn set(
        &self,
        Batch { pieces, page }: &mut Batch,
        mut after_record: impl FnMut(&mut Page) -> io::Result<()>,
    ) -> io::Result<()> {
        for piece in pieces {
            match piece {
                Piece::Text(text) => page.main.append(text),
                Piece::Message(stored, ack) => {
                    let message = stored.get();
                    (self.layout.message)(page, &self.converter, &message, *ack)?;
                    for record in &mut message.records() {
                        (self.layout.record)(page, &message, self.converter.record(&message, *ack, record))?;
                        after_record(page)?;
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
    fn spawn(setter: Setter) -> io::Result<Self> {
        let ((todo, batches), (results, done)) = (channel::<Batch>(), channel());
        std::thread::Builder::new().name("press".to_owned()).spawn(move || {
            batches
                .into_iter()
                .try_for_each(|mut batch| results.send(setter.set(&mut batch, |_| Ok(())).map(|()| batch)).ok())
        })?;
        Ok(Self { todo, done })
    }
}

fn stopped() -> io::Error {
    io::Error::other("an internal error stopped the export")
}

fn deliver(page: &mut Page, tray: &mut impl Tray) -> io::Result<()> {
    tray.put(page)?;
    page.main.clear();
    page.records.clear();
    Ok(())
}

pub(crate) struct Press<T> {
    pub tray: T,
    setter: Setter,
    batch: Batch,
    batch_bytes: usize,
    /// Started for the first full batch, so that a small input or a quiet link needs none.
    workers: Option<Vec<Worker>>,
    /// The worker of each batch under way, oldest first.
    turns: VecDeque<usize>,
}

impl<T: Tray> Press<T> {
    pub fn new(tray: T, converter: Arc<Converter>, layout: Layout) -> Self {
        let (setter, batch, turns) = (Setter { converter, layout }, Batch::default(), VecDeque::new());
        Self { tray, setter, batch, batch_bytes: 0, workers: None, turns }
    }

    pub fn message(&mut self, entry: &Entry<'_>) -> io::Result<()> {
        self.add(Piece::Message(Stored::new(&entry.message), entry.ack), MESSAGE_COST + entry.message.bytes().len())
    }

    /// Puts finished text in its place among the messages.
    pub fn text(&mut self, text: Vec<u8>) -> io::Result<()> {
        self.add(Piece::Text(text), MESSAGE_COST)
    }

    fn add(&mut self, piece: Piece, cost: usize) -> io::Result<()> {
        self.batch.pieces.push(piece);
        self.batch_bytes += cost;
        match self.batch_bytes {
            ..BATCH_BYTES => Ok(()),
            // A huge message is written as it is set, and never while others are.
            _ if cost > 4 * BATCH_BYTES => self.drain(),
            _ => self.dispatch(),
        }
    }

    fn dispatch(&mut self) -> io::Result<()> {
        let workers = self.workers.get_or_insert_with(|| {
            let count = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_WORKERS);
            (0..count).map_while(|_| Worker::spawn(self.setter.clone()).ok()).collect()
        });
        let Some(turn) = self.turns.back().map_or(0, |last| last + 1).checked_rem(workers.len()) else {
            return self.drain();
        };
        let is_full = self.turns.len() >= BATCHES_PER_WORKER * workers.len();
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
        deliver(&mut batch.page, &mut self.tray)?;
        Ok(Some(batch))
    }

    /// Delivers all that was added.
    pub fn drain(&mut self) -> io::Result<()> {
        while self.collect()?.is_some() {}
        self.setter.set(&mut self.batch, |page| deliver(page, &mut self.tray))?;
        self.batch.pieces.clear();
        self.batch_bytes = 0;
        deliver(&mut self.batch.page, &mut self.tray)
    }
}

/// Takes the pages of a format that is written in one piece.
pub(crate) struct Stream<W>(pub W);

impl<W: io::Write> Tray for Stream<W> {
    fn put(&mut self, page: &Page) -> io::Result<()> {
        self.0.write_all(&page.main)
    }
}

impl<W: io::Write> Press<Stream<W>> {
    pub fn flush(&mut self) -> io::Result<()> {
        self.drain()?;
        self.tray.0.flush()
    }
}
