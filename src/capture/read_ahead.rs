//! Reassembles a file on a thread of its own, ahead of the analysis.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;

use super::{Capture, Feed, Origin, OwnedStreamEventKind, Side, Stamp, Step, StreamEvent, StreamEventKind, StreamSink};
use crate::util::worker::Worker;

/// Small enough that a batch is still in a cache when it is analysed.
const BATCH_BYTES: usize = 128 * 1024;
/// Packets that give no event end a batch too, so that progress is shown.
const BATCH_STRIDES: usize = 256;
const BATCHES_AHEAD: usize = 8;

/// An event of a [`Batch`]. The frequent kinds keep their bytes in the batch, which spares an allocation for each.
enum BatchedKind {
    Data {
        from: Side,
        bytes: Range<usize>,
    },
    Acknowledged {
        from: Side,
        outstanding: u64,
    },
    /// The endpoints are the next two of the batch.
    Datagram {
        bytes: Range<usize>,
        is_whole: bool,
    },
    Other(Box<OwnedStreamEventKind>),
}

/// Consecutive stream events, and how far the capture had come after them.
#[derive(Default)]
struct Batch {
    /// Each event has its stream and its packet.
    events: Vec<(u64, Stamp, BatchedKind)>,
    bytes: Vec<u8>,
    /// The source and the destination of each datagram.
    endpoints: Vec<(SocketAddr, SocketAddr)>,
    packets: u64,
    first_time_ns: Option<i64>,
    is_last: bool,
}

impl Batch {
    fn keep(&mut self, bytes: &[u8]) -> Range<usize> {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(bytes);
        start..self.bytes.len()
    }

    fn push(&mut self, event: StreamEvent<'_>) {
        let kind = match event.kind {
            StreamEventKind::Data { from, bytes } => BatchedKind::Data { from, bytes: self.keep(bytes) },
            StreamEventKind::Acknowledged { from, outstanding } => BatchedKind::Acknowledged { from, outstanding },
            StreamEventKind::Datagram { source, destination, bytes, is_whole } => {
                self.endpoints.push((source, destination));
                BatchedKind::Datagram { bytes: self.keep(bytes), is_whole }
            }
            kind => BatchedKind::Other(Box::new(OwnedStreamEventKind::new(kind))),
        };
        self.events.push((event.stream, event.at, kind));
    }

    /// Replaces the events by the capture's next ones.
    fn fill(&mut self, capture: &mut Capture) {
        self.events.clear();
        self.endpoints.clear();
        self.bytes.clear();
        self.bytes.shrink_to(4 * BATCH_BYTES);
        for _ in 0..BATCH_STRIDES {
            self.is_last = capture.stride(|event| self.push(event)) == Step::End;
            if self.is_last {
                capture.finish(&mut |event| self.push(event));
            }
            if self.is_last || self.bytes.len() + size_of_val(self.events.as_slice()) >= BATCH_BYTES {
                break;
            }
        }
        self.packets = capture.packets();
        self.first_time_ns = capture.first_time_ns();
    }

    fn replay(&self, sink: &mut StreamSink<'_>) {
        let bytes_at = |range: &Range<usize>| self.bytes.get(range.clone()).unwrap_or_default();
        let mut endpoints = self.endpoints.iter();
        for &(stream, at, ref kind) in &self.events {
            let kind = match *kind {
                BatchedKind::Data { from, ref bytes } => StreamEventKind::Data { from, bytes: bytes_at(bytes) },
                BatchedKind::Acknowledged { from, outstanding } => StreamEventKind::Acknowledged { from, outstanding },
                BatchedKind::Datagram { ref bytes, is_whole } => {
                    let Some(&(source, destination)) = endpoints.next() else { continue };
                    StreamEventKind::Datagram { source, destination, bytes: bytes_at(bytes), is_whole }
                }
                BatchedKind::Other(ref other) => other.get(),
            };
            sink(StreamEvent { stream, at, kind });
        }
    }
}

/// A capture that a second core reads and reassembles.
/// Without it, `records --by` takes 1.2 times as long on a fleet of BASE agents, and 1.4 times on CRANE clients.
pub(crate) struct ReassemblyThread {
    worker: Worker<Batch>,
    /// The batch that the next step passes on. It is `None` after the last.
    next: Option<Batch>,
    origins: Vec<Origin>,
    packets: u64,
    first_time_ns: Option<i64>,
}

impl ReassemblyThread {
    pub fn start(capture: Capture) -> io::Result<Self> {
        let origins = capture.origins().to_vec();
        let mut unfinished = Some(capture);
        let mut worker = Worker::spawn("reassembly", move |batch: &mut Batch| {
            if let Some(capture) = &mut unfinished {
                batch.fill(capture);
                unfinished.take_if(|_| batch.is_last);
            }
        })?;
        (0..BATCHES_AHEAD).for_each(|_| worker.submit(Batch::default()));
        // The time of the first packet must be known before the first event.
        let next = worker.collect();
        let first_time_ns = next.as_ref().and_then(|batch| batch.first_time_ns);
        Ok(Self { worker, next, origins, packets: 0, first_time_ns })
    }
}

impl Feed for ReassemblyThread {
    fn step(&mut self, sink: &mut StreamSink<'_>) -> Step {
        let Some(batch) = self.next.take() else { return Step::End };
        self.packets = batch.packets;
        self.first_time_ns = batch.first_time_ns;
        batch.replay(sink);
        if !batch.is_last {
            self.worker.submit(batch);
            self.next = self.worker.collect();
        }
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
