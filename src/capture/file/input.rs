//! Reads, hashes and decompresses input on a thread of its own.

use std::io::{self, Read};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, SyncSender, channel, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use sha2::{Digest, Sha256};

use super::compression::decompress;
use crate::bytes::{head, tail};

/// Small enough that a chunk is still in a cache when it is parsed.
const CHUNK: usize = 256 * 1024;
/// Room before each chunk for the unfinished packet of the previous one, which saves a copy.
const HEADROOM: usize = 16 * 1024;

/// How much of one input was read, and its hash.
#[derive(Debug, Default)]
pub(crate) struct Meter {
    bytes: AtomicU64,
    hash: Option<Mutex<Sha256>>,
    has_ended: AtomicBool,
}

impl Meter {
    pub fn new(hashing: bool) -> Arc<Self> {
        Arc::new(Self {
            bytes: AtomicU64::new(0),
            hash: hashing.then(Mutex::default),
            has_ended: AtomicBool::new(false),
        })
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    /// The SHA-256 of the input, once all of it was read.
    pub fn sha256(&self) -> Option<String> {
        let hash = self
            .hash
            .as_ref()
            .filter(|_| self.has_ended.load(Ordering::Acquire))?
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone();
        Some(crate::text::hex(&hash.finalize()))
    }
}

struct Metered(Box<dyn Read + Send>, Arc<Meter>);

impl Read for Metered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(buffer)?;
        self.1.bytes.fetch_add(len as u64, Ordering::Relaxed);
        if let Some(hash) = &self.1.hash {
            hash.lock().unwrap_or_else(PoisonError::into_inner).update(head(buffer, len));
        }
        if len == 0 && !buffer.is_empty() {
            self.1.has_ended.store(true, Ordering::Release);
        }
        Ok(len)
    }
}

/// The outcome of asking for more input.
pub(super) enum Fill {
    More,
    Idle,
    End,
    Failed(io::Error),
}

/// A buffer with its headroom, and where its data ends.
type Chunk = (Vec<u8>, usize);

/// The unparsed bytes of one input.
pub(super) struct Window {
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// The position of `start` in the decompressed input.
    offset: u64,
    chunks: Receiver<io::Result<Chunk>>,
    spent: Sender<Vec<u8>>,
}

impl Window {
    pub fn new(reader: Box<dyn Read + Send>, meter: Arc<Meter>) -> io::Result<Self> {
        let (send, chunks) = sync_channel(4);
        let (spent, reusable) = channel();
        std::thread::Builder::new().name("reader".into()).spawn(move || {
            if let Err(error) = read_chunks(Metered(reader, meter), &send, &reusable) {
                _ = send.send(Err(error));
            }
        })?;
        Ok(Self { buffer: Vec::new(), start: 0, end: 0, offset: 0, chunks, spent })
    }

    pub fn bytes(&self) -> &[u8] {
        self.buffer.get(self.start..self.end).unwrap_or_default()
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Returns the next `len` bytes and moves past them.
    pub fn take(&mut self, len: usize) -> &[u8] {
        let start = self.start;
        self.start = self.end.min(start + len);
        self.offset += (self.start - start) as u64;
        self.buffer.get(start..self.start).unwrap_or_default()
    }

    /// Appends the next chunk, waiting at most `patience` if given.
    pub fn fill(&mut self, patience: Option<Duration>) -> Fill {
        let received = match patience {
            Some(patience) => self.chunks.recv_timeout(patience),
            None => self.chunks.recv().map_err(RecvTimeoutError::from),
        };
        let (mut chunk, end) = match received {
            Ok(Ok(chunk)) => chunk,
            Ok(Err(error)) => return Fill::Failed(error),
            Err(RecvTimeoutError::Timeout) => return Fill::Idle,
            Err(RecvTimeoutError::Disconnected) => return Fill::End,
        };
        let rest = self.bytes();
        let start = HEADROOM.checked_sub(rest.len());
        if let Some((start, room)) = start.and_then(|start| Some((start, chunk.get_mut(start..HEADROOM)?))) {
            room.copy_from_slice(rest);
            std::mem::swap(&mut self.buffer, &mut chunk);
            (self.start, self.end) = (start, end);
        } else {
            self.buffer.truncate(self.end);
            self.buffer.drain(..self.start);
            self.buffer.extend_from_slice(tail(head(&chunk, end), HEADROOM));
            (self.start, self.end) = (0, self.buffer.len());
        }
        if chunk.len() == HEADROOM + CHUNK {
            _ = self.spent.send(chunk);
        }
        Fill::More
    }
}

fn read_chunks(input: Metered, send: &SyncSender<io::Result<Chunk>>, reusable: &Receiver<Vec<u8>>) -> io::Result<()> {
    let mut input = decompress(input)?;
    loop {
        let mut buffer = reusable.try_recv().unwrap_or_else(|_| vec![0; HEADROOM + CHUNK]);
        let len = match input.read(buffer.get_mut(HEADROOM..).unwrap_or_default()) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            result => result?,
        };
        if len == 0 || send.send(Ok((buffer, HEADROOM + len))).is_err() {
            return Ok(());
        }
    }
}
