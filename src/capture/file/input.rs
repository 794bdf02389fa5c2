//! Reads input in chunks. What must be hashed, decompressed or waited for gets a thread of its own.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use sha2::{Digest, Sha256};

use super::compression::{Compression, decompress, read_magic};
use crate::util::bytes::head;
use crate::util::worker::Worker;

/// Small enough that a chunk is still in a cache when it is parsed.
const CHUNK_BYTES: usize = 128 * 1024;
/// How many chunks a reading thread may be ahead.
const CHUNKS_AHEAD: usize = 3;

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
        Some(crate::util::text::hex(&hash.finalize()))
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

/// One read of a reading thread.
struct Chunk {
    buffer: Vec<u8>,
    /// How many bytes were read. Zero means the end of the input.
    len: io::Result<usize>,
}

/// Where the bytes of a [`Window`] come from.
pub(crate) struct ChunkSource(Reading);

enum Reading {
    Direct(Metered),
    Threaded(Worker<Chunk>),
}

fn read_some(input: &mut impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    loop {
        match input.read(buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

impl ChunkSource {
    pub fn threaded(reader: Box<dyn Read + Send>, meter: Arc<Meter>) -> io::Result<Self> {
        let mut unopened = Some(Metered(reader, meter));
        let mut input: Box<dyn Read + Send> = Box::new(io::empty());
        let mut read = move |buffer: &mut [u8]| {
            // Finding the compression may wait for a pipe, so the thread does that too.
            if let Some(compressed) = unopened.take() {
                input = decompress(compressed)?;
            }
            let result = read_some(&mut input, buffer);
            if !matches!(result, Ok(1..)) {
                input = Box::new(io::empty());
            }
            result
        };
        let mut worker = Worker::spawn("reader", move |chunk: &mut Chunk| chunk.len = read(&mut chunk.buffer))?;
        for _ in 0..CHUNKS_AHEAD {
            worker.submit(Chunk { buffer: vec![0; CHUNK_BYTES], len: Ok(0) });
        }
        Ok(Self(Reading::Threaded(worker)))
    }

    /// Handing a chunk to another core costs as much as reading it, so a plain file gets no thread.
    pub fn of_file(mut file: File, meter: Arc<Meter>) -> io::Result<Self> {
        let is_plain = Compression::of(&read_magic(&mut file)?).is_none() && meter.hash.is_none();
        file.rewind()?;
        if is_plain {
            Ok(Self(Reading::Direct(Metered(Box::new(file), meter))))
        } else {
            Self::threaded(Box::new(file), meter)
        }
    }

    /// Reads up to a chunk into `room`. Returns `None` if nothing came within `patience`.
    fn read(&mut self, room: &mut [u8], patience: Option<Duration>) -> Option<io::Result<usize>> {
        match &mut self.0 {
            Reading::Direct(input) => Some(read_some(input, room)),
            Reading::Threaded(worker) => {
                let Chunk { buffer, len } = worker.collect_within(patience.unwrap_or(Duration::MAX))?;
                let copied = len.and_then(|len| head(&buffer, len).read(room));
                worker.submit(Chunk { buffer, len: Ok(0) });
                Some(copied)
            }
        }
    }
}

/// The unparsed bytes of one input.
pub(super) struct Window {
    /// The unparsed bytes lie from `start` to `end`.
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// The position of `start` in the decompressed input.
    offset: u64,
    source: ChunkSource,
}

impl Window {
    pub fn new(source: ChunkSource) -> Self {
        Self { buffer: Vec::new(), start: 0, end: 0, offset: 0, source }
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
        if self.start > 0 {
            self.buffer.copy_within(self.start..self.end, 0);
            self.end -= self.start;
            self.start = 0;
        }
        self.buffer.resize(self.end + CHUNK_BYTES, 0);
        match self.source.read(self.buffer.split_at_mut(self.end).1, patience) {
            None => Fill::Idle,
            Some(Err(error)) => Fill::Failed(error),
            Some(Ok(0)) => Fill::End,
            Some(Ok(len)) => {
                self.end += len;
                Fill::More
            }
        }
    }
}
