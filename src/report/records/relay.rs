//! Hands the messages that hold records to another thread, so that decoding them does not hold up the analysis.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};

use foldhash::HashMap;

use crate::capture::Feed;
use crate::dissect::{Ack, Analyzer, Connection, Decoder, Event, Message, MessageInfo};
use crate::filter::Entry;
use crate::report::Consumer;

const BATCH_BYTES: usize = 96 * 1024;

enum Piece {
    Began(i64),
    Opened(Box<Connection>),
    Closed(u32),
    /// For the connection's messages from here on. Counting a reference for each would be slow across threads.
    Decoder(u32, Arc<dyn Decoder>),
    /// Its bytes are the next so many of its batch.
    Message(MessageInfo, usize),
}

#[derive(Default)]
struct Batch {
    pieces: Vec<Piece>,
    bytes: Vec<u8>,
}

pub(super) struct Relay {
    batch: Batch,
    /// The last that was passed on for each connection.
    decoders: HashMap<u32, Arc<dyn Decoder>>,
    todo: SyncSender<Batch>,
    spent: Receiver<Batch>,
    is_abandoned: bool,
}

impl Relay {
    /// Runs `analyse`, while `visit` sees each message with records on another thread.
    pub fn run<T>(
        analyse: impl FnOnce(&mut Self) -> io::Result<T>,
        visit: impl FnMut(&Entry<'_>) -> io::Result<()> + Send,
    ) -> io::Result<T> {
        let ((todo, batches), (reusable, spent)) = (sync_channel(4), channel());
        std::thread::scope(|scope| {
            let worker = std::thread::Builder::new()
                .name("records".to_owned())
                .spawn_scoped(scope, move || receive(&batches, &reusable, visit))?;
            let mut relay =
                Self { batch: Batch::default(), decoders: HashMap::default(), todo, spent, is_abandoned: false };
            let result = analyse(&mut relay);
            relay.flush();
            drop(relay);
            worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(result)
        })
    }

    fn flush(&mut self) {
        let batch = std::mem::replace(&mut self.batch, self.spent.try_recv().unwrap_or_default());
        self.is_abandoned |= self.todo.send(batch).is_err();
    }

    fn message(&mut self, Message { info, bytes, decoder }: Message<'_>) {
        if !self.decoders.get(&info.connection).is_some_and(|known| Arc::ptr_eq(known, decoder)) {
            self.decoders.insert(info.connection, Arc::clone(decoder));
            self.batch.pieces.push(Piece::Decoder(info.connection, Arc::clone(decoder)));
        }
        self.batch.pieces.push(Piece::Message(*info, bytes.len()));
        self.batch.bytes.extend_from_slice(bytes);
    }
}

impl Consumer for Relay {
    fn begin(&mut self, time_ns: i64) {
        self.batch.pieces.push(Piece::Began(time_ns));
    }
    fn event(&mut self, event: Event<'_>) {
        match event {
            Event::Opened(connection) => self.batch.pieces.push(Piece::Opened(Box::new(connection.clone()))),
            Event::Closed(connection) => {
                self.decoders.remove(&connection.id);
                self.batch.pieces.push(Piece::Closed(connection.id));
            }
            Event::Message(message) if message.info.records > 0 => self.message(message),
            _ => return,
        }
        if self.batch.bytes.len() + self.batch.pieces.len() * size_of::<Piece>() >= BATCH_BYTES {
            self.flush();
        }
    }

    fn tick(&mut self, _: &dyn Feed, _: &Analyzer) -> bool {
        !self.is_abandoned
    }
}

fn receive(
    batches: &Receiver<Batch>,
    reusable: &Sender<Batch>,
    mut visit: impl FnMut(&Entry<'_>) -> io::Result<()>,
) -> io::Result<()> {
    let (mut open, mut begin_ns) = (HashMap::<u32, (Box<Connection>, Option<Arc<dyn Decoder>>)>::default(), 0);
    for mut batch in batches {
        let mut rest = batch.bytes.as_slice();
        for piece in batch.pieces.drain(..) {
            match piece {
                Piece::Began(time_ns) => begin_ns = time_ns,
                Piece::Opened(connection) => _ = open.insert(connection.id, (connection, None)),
                Piece::Closed(connection) => _ = open.remove(&connection),
                Piece::Decoder(connection, decoder) => {
                    _ = open.entry(connection).and_modify(|(_, own)| *own = Some(decoder));
                }
                Piece::Message(info, len) => {
                    let bytes = rest.split_off(..len).unwrap_or_default();
                    let Some((connection, Some(decoder))) = open.get(&info.connection) else { continue };
                    let (message, elapsed_ns) =
                        (Message { info: &info, bytes, decoder }, info.at.time_ns.saturating_sub(begin_ns));
                    visit(&Entry {
                        message,
                        connection,
                        ack: Ack::Unknown,
                        violations: &[],
                        transaction: None,
                        elapsed_ns,
                    })?;
                }
            }
        }
        batch.bytes.clear();
        batch.bytes.shrink_to(2 * BATCH_BYTES);
        _ = reusable.send(batch);
    }
    Ok(())
}
