//! Reads input in chunks. What must be hashed, decompressed or waited for gets a thread of its own.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, SyncSender, channel, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use sha2::{Digest, Sha256};

use super::compression::{Compression, decompress, read_magic};
use crate::util::bytes::head;

/// Small enough that a chunk is still in a cache when it is parsed.
const CHUNK: usize = 128 * 1024;
/// Room before each chunk for the unfinished packet of the previous one, which saves a copy.
const HEADROOM: usize = 16 * 1024;
const PAGE: usize = 4096;
const BUFFER: usize = HEADROOM + PAGE + CHUNK;
/// More chunks than can be under way to the analysis.
const RETIRED: usize = 16;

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

/// A buffer, and where its data is.
type Filled = (Vec<u8>, Range<usize>);

/// Bytes of an input, which stay as they are for as long as anyone holds them.
pub(crate) type Chunk = Arc<Vec<u8>>;

/// Where a window's bytes come from.
pub(crate) struct ChunkSource(Reading);

enum Reading {
    Direct(Metered),
    Threaded { chunks: Receiver<io::Result<Filled>>, spent: Sender<Vec<u8>> },
}

impl ChunkSource {
    pub fn threaded(reader: Box<dyn Read + Send>, meter: Arc<Meter>) -> io::Result<Self> {
        let ((send, chunks), (spent, reusable)) = (sync_channel(2), channel());
        crate::util::system::spawn("reader", move || {
            if let Err(error) = read_chunks(Metered(reader, meter), &send, &reusable) {
                _ = send.send(Err(error));
            }
        })?;
        Ok(Self(Reading::Threaded { chunks, spent }))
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

    fn next(&mut self, spare: Option<Vec<u8>>, patience: Option<Duration>) -> Result<Filled, Fill> {
        match &mut self.0 {
            Reading::Direct(input) => read_chunk(input.1.bytes(), input, spare).map_err(Fill::Failed)?.ok_or(Fill::End),
            Reading::Threaded { chunks, spent } => {
                spare.map(|spare| spent.send(spare));
                let received = match patience {
                    Some(patience) => chunks.recv_timeout(patience),
                    None => chunks.recv().map_err(RecvTimeoutError::from),
                };
                match received {
                    Ok(filled) => filled.map_err(Fill::Failed),
                    Err(RecvTimeoutError::Timeout) => Err(Fill::Idle),
                    Err(RecvTimeoutError::Disconnected) => Err(Fill::End),
                }
            }
        }
    }
}

/// The unparsed bytes of one input.
pub(super) struct Window {
    chunk: Chunk,
    start: usize,
    end: usize,
    /// The position of `start` in the decompressed input.
    offset: u64,
    supply: ChunkSource,
    /// Earlier chunks, the oldest first. Each is used again once nobody else holds it.
    retired: VecDeque<Chunk>,
}

impl Window {
    pub fn new(supply: ChunkSource) -> Self {
        Self { chunk: Chunk::default(), start: 0, end: 0, offset: 0, supply, retired: VecDeque::new() }
    }

    pub fn chunk(&self) -> &Chunk {
        &self.chunk
    }

    pub fn bytes(&self) -> &[u8] {
        self.chunk.get(self.start..self.end).unwrap_or_default()
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Returns the next `len` bytes and moves past them.
    pub fn take(&mut self, len: usize) -> &[u8] {
        let start = self.start;
        self.start = self.end.min(start + len);
        self.offset += (self.start - start) as u64;
        self.chunk.get(start..self.start).unwrap_or_default()
    }

    fn spare(&mut self) -> Option<Vec<u8>> {
        let is_free = |oldest: &Chunk| Arc::strong_count(oldest) == 1 || self.retired.len() > RETIRED;
        self.retired.front().filter(|oldest| is_free(oldest))?;
        Arc::into_inner(self.retired.pop_front()?)
    }

    /// Appends the next chunk, waiting at most `patience` if given.
    pub fn fill(&mut self, patience: Option<Duration>) -> Fill {
        let spare = self.spare();
        let (mut buffer, data) = match self.supply.next(spare, patience) {
            Ok(filled) => filled,
            Err(outcome) => return outcome,
        };
        let rest = self.bytes();
        let start = data.start.checked_sub(rest.len());
        let spent =
            if let Some((start, room)) = start.and_then(|start| Some((start, buffer.get_mut(start..data.start)?))) {
                room.copy_from_slice(rest);
                (self.start, self.end) = (start, data.end);
                std::mem::replace(&mut self.chunk, Arc::new(buffer))
            } else {
                let joined = Arc::make_mut(&mut self.chunk);
                joined.truncate(self.end);
                joined.drain(..self.start);
                joined.extend_from_slice(buffer.get(data).unwrap_or_default());
                (self.start, self.end) = (0, joined.len());
                Arc::new(buffer)
            };
        if spent.len() == BUFFER {
            self.retired.push_back(spent);
        }
        Fill::More
    }
}

/// `position` is that of the next byte in its file. `None` at the end of the input.
fn read_chunk(position: u64, input: &mut impl Read, spare: Option<Vec<u8>>) -> io::Result<Option<Filled>> {
    let mut buffer = spare.unwrap_or_else(|| vec![0; BUFFER]);
    // Some processors copy three times slower between different places in a page.
    let start = HEADROOM + (position as usize).wrapping_sub(buffer.as_ptr().addr()) % PAGE;
    loop {
        match input.read(buffer.get_mut(start..start + CHUNK).unwrap_or_default()) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result.map(|len| (len > 0).then_some((buffer, start..start + len))),
        }
    }
}

fn read_chunks(input: Metered, send: &SyncSender<io::Result<Filled>>, reusable: &Receiver<Vec<u8>>) -> io::Result<()> {
    let (meter, mut input) = (Arc::clone(&input.1), decompress(input)?);
    while let Some(filled) = read_chunk(meter.bytes(), &mut input, reusable.try_recv().ok())? {
        if send.send(Ok(filled)).is_err() {
            break;
        }
    }
    Ok(())
}
