//! Reassembles a file on a thread of its own, ahead of the analysis.

use std::net::SocketAddr;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};

use prefetch_index::prefetch_index;

use super::file::Chunk;
use super::{Capture, Feed, Origin, OwnedStreamEventKind, Side, Stamp, Step, StreamEvent, StreamEventKind, StreamSink};
use crate::util::bytes::{head, tail};
use crate::util::pair::Pair;

/// Small enough that a batch is still in a cache when it is analysed.
const BATCH_BYTES: usize = 128 * 1024;
const BATCH_STRIDES: usize = 2048;

/// Where in its batch an event's bytes are.
#[derive(Clone, Copy)]
struct Place {
    start: u32,
    len: u32,
}

enum Stored {
    Data {
        from: Side,
        is_copy: bool,
        place: Place,
    },
    /// Its endpoints are the next of its batch.
    Datagram {
        is_whole: bool,
        is_copy: bool,
        place: Place,
    },
    Acknowledged(Side, u64),
    Rare(Box<OwnedStreamEventKind>),
}

#[derive(Default)]
struct Batch {
    events: Vec<(u64, Stamp, Stored)>,
    /// The part of the file that was being read. Most events' bytes are there, and need no copy.
    chunk: Chunk,
    copies: Vec<u8>,
    endpoints: Vec<Pair<SocketAddr>>,
    packets: u64,
    first_time_ns: Option<i64>,
}

impl Batch {
    fn keep(&mut self, bytes: &[u8]) -> (bool, Place) {
        let (start, len) = (bytes.as_ptr().addr().wrapping_sub(self.chunk.as_ptr().addr()), bytes.len() as u32);
        if start < self.chunk.len() {
            return (false, Place { start: start as u32, len });
        }
        let start = self.copies.len() as u32;
        self.copies.extend_from_slice(bytes);
        (true, Place { start, len })
    }
    fn bytes(&self, is_copy: bool, Place { start, len }: Place) -> &[u8] {
        head(tail(if is_copy { &self.copies } else { &self.chunk }, start as usize), len as usize)
    }
    fn push(&mut self, event: StreamEvent<'_>) {
        let stored = match event.kind {
            StreamEventKind::Data { from, bytes } => {
                let (is_copy, place) = self.keep(bytes);
                Stored::Data { from, is_copy, place }
            }
            StreamEventKind::Datagram { source, destination, bytes, is_whole } => {
                let (is_copy, place) = self.keep(bytes);
                self.endpoints.push(Pair(source, destination));
                Stored::Datagram { is_whole, is_copy, place }
            }
            StreamEventKind::Acknowledged { from, outstanding } => Stored::Acknowledged(from, outstanding),
            kind => Stored::Rare(Box::new(OwnedStreamEventKind::new(kind))),
        };
        self.events.push((event.stream, event.at, stored));
    }

    /// Reads on until it is full. Returns whether the capture has ended.
    fn fill(&mut self, capture: &mut Capture) -> bool {
        let is_shared = capture.chunk().map(|chunk| self.chunk = Chunk::clone(chunk)).is_some();
        for _ in 0..BATCH_STRIDES {
            if capture.stride(|event| self.push(event)) == Step::End {
                capture.finish(&mut |event| self.push(event));
                return true;
            }
            let is_past_chunk = capture.chunk().map_or(is_shared, |chunk| !Chunk::ptr_eq(chunk, &self.chunk));
            // The time of the first packet must come with the first batch.
            if is_past_chunk && capture.packets() > 0 || self.copies.len() >= BATCH_BYTES {
                break;
            }
        }
        false
    }

    /// Asks for an event's first bytes, which the other core has. The processor sees the rest of a long one coming.
    fn prefetch(&self, event: usize) {
        const CACHE_LINE: usize = 64;
        if let Some(&(.., Stored::Data { is_copy: false, place: Place { start, len }, .. })) = self.events.get(event) {
            let last = (len as usize).clamp(1, 5 * CACHE_LINE) - 1;
            for offset in [0, CACHE_LINE, 2 * CACHE_LINE, 3 * CACHE_LINE, 4 * CACHE_LINE, last] {
                prefetch_index(&*self.chunk, start as usize + offset.min(last));
            }
        }
    }

    /// Passes on its events, which leaves it empty.
    fn replay(&mut self, mut sink: impl FnMut(StreamEvent<'_>)) {
        let mut endpoints = self.endpoints.iter();
        for (index, &(stream, at, ref stored)) in self.events.iter().enumerate() {
            self.prefetch(index + 8);
            let event = |kind| StreamEvent { stream, at, kind };
            match *stored {
                Stored::Data { from, is_copy, place } => {
                    sink(event(StreamEventKind::Data { from, bytes: self.bytes(is_copy, place) }));
                }
                Stored::Acknowledged(from, outstanding) => {
                    sink(event(StreamEventKind::Acknowledged { from, outstanding }));
                }
                Stored::Datagram { is_whole, is_copy, place } => {
                    if let Some(&Pair(source, destination)) = endpoints.next() {
                        sink(event(StreamEventKind::Datagram {
                            source,
                            destination,
                            bytes: self.bytes(is_copy, place),
                            is_whole,
                        }));
                    }
                }
                Stored::Rare(ref rare) => sink(event(rare.get())),
            }
        }
        self.chunk = Chunk::default();
        self.events.clear();
        self.endpoints.clear();
        self.copies.clear();
        self.copies.shrink_to(2 * BATCH_BYTES);
    }
}

/// Returns whether anyone still listens. Waking this thread would cost the analysis a system call for each batch, so
/// it naps instead, unless the wait is long.
fn hand_over(mut batch: Batch, send: &SyncSender<Batch>) -> bool {
    const NAP: std::time::Duration = std::time::Duration::from_micros(100);
    for _ in 0..8 {
        match send.try_send(batch) {
            Err(std::sync::mpsc::TrySendError::Full(same)) => batch = same,
            result => return result.is_ok(),
        }
        std::thread::sleep(NAP);
    }
    send.send(batch).is_ok()
}

fn reassemble(mut capture: Capture, send: &SyncSender<Batch>, spent: &Receiver<Batch>) {
    let mut has_ended = false;
    while !has_ended {
        let mut batch = spent.try_recv().unwrap_or_default();
        has_ended = batch.fill(&mut capture);
        (batch.packets, batch.first_time_ns) = (capture.packets(), capture.first_time_ns());
        has_ended |= !hand_over(batch, send);
    }
}

pub(crate) struct ReassemblyThread {
    batches: Receiver<Batch>,
    spent: Sender<Batch>,
    thread: Option<std::thread::JoinHandle<()>>,
    /// The batch that the next step passes on, if it has been fetched.
    next: Option<Batch>,
    origins: Vec<Origin>,
    packets: u64,
    first_time_ns: Option<i64>,
}

impl ReassemblyThread {
    pub fn start(capture: Capture) -> std::io::Result<Self> {
        let ((send, batches), (spent, reusable), origins) = (sync_channel(4), channel(), capture.origins().to_vec());
        let thread = std::thread::Builder::new()
            .name("reassembly".into())
            .spawn(move || reassemble(capture, &send, &reusable))?;
        // The time of the first packet must be known before the first event.
        let next: Option<Batch> = batches.recv().ok();
        let first_time_ns = next.as_ref().and_then(|batch| batch.first_time_ns);
        Ok(Self { batches, spent, thread: Some(thread), next, origins, packets: 0, first_time_ns })
    }
}

impl Feed for ReassemblyThread {
    fn step(&mut self, sink: &mut StreamSink<'_>) -> Step {
        self.step_inline(sink)
    }
    fn step_inline(&mut self, sink: impl FnMut(StreamEvent<'_>)) -> Step {
        let Some(mut batch) = self.next.take().or_else(|| self.batches.recv().ok()) else {
            // A failure there must not pass for the end of the capture.
            if let Some(Err(panic)) = self.thread.take().map(std::thread::JoinHandle::join) {
                std::panic::resume_unwind(panic);
            }
            return Step::End;
        };
        (self.packets, self.first_time_ns) = (batch.packets, batch.first_time_ns);
        batch.replay(sink);
        _ = self.spent.send(batch);
        Step::Busy
    }

    fn finish(&mut self, _: &mut StreamSink<'_>) {}

    fn packets(&self) -> u64 {
        self.packets
    }

    fn first_time_ns(&self) -> Option<i64> {
        self.first_time_ns
    }

    fn origins(&self) -> &[Origin] {
        &self.origins
    }
}
