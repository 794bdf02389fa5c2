//! Reassembles a file on a thread of its own, ahead of the analysis.

use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};

use super::{Capture, Feed, Origin, OwnedKind, Side, Stamp, Step, StreamEvent, StreamEventKind, StreamSink};
use crate::pair::Pair;

/// Small enough that a batch is still in a cache when it is analysed.
const BATCH_BYTES: usize = 192 * 1024;
const BATCH_PACKETS: usize = 2048;

/// A stream event whose bytes are the next so many of its batch.
enum Stored {
    Data(Side, u32),
    Datagram(Box<Pair<std::net::SocketAddr>>, u32, bool),
    Acknowledged(Side, u64),
    Rare(Box<OwnedKind>),
}

#[derive(Default)]
struct Batch {
    events: Vec<(u64, Stamp, Stored)>,
    bytes: Vec<u8>,
    packets: u64,
    first_time_ns: Option<i64>,
}

impl Batch {
    #[inline]
    fn push(&mut self, event: StreamEvent<'_>) {
        let mut keep = |bytes: &[u8]| {
            self.bytes.extend_from_slice(bytes);
            bytes.len() as u32
        };

        let stored = match event.kind {
            StreamEventKind::Data { from, bytes } => Stored::Data(from, keep(bytes)),
            StreamEventKind::Datagram { source, destination, bytes, is_whole } => {
                Stored::Datagram(Box::new(Pair(source, destination)), keep(bytes), is_whole)
            }
            StreamEventKind::Acknowledged { from, outstanding } => Stored::Acknowledged(from, outstanding),
            kind => Stored::Rare(Box::new(OwnedKind::new(kind))),
        };
        self.events.push((event.stream, event.at, stored));
    }

    fn replay(&self, sink: &mut StreamSink<'_>) {
        let mut rest = self.bytes.as_slice();
        for (stream, at, stored) in &self.events {
            let mut next = |len: &u32| rest.split_off(..*len as usize).unwrap_or_default();
            let kind = match stored {
                Stored::Data(from, len) => StreamEventKind::Data { from: *from, bytes: next(len) },
                Stored::Datagram(ends, len, is_whole) => StreamEventKind::Datagram {
                    source: ends.0,
                    destination: ends.1,
                    bytes: next(len),
                    is_whole: *is_whole,
                },
                Stored::Acknowledged(from, outstanding) => {
                    StreamEventKind::Acknowledged { from: *from, outstanding: *outstanding }
                }
                Stored::Rare(rare) => rare.get(),
            };
            sink(StreamEvent { stream: *stream, at: *at, kind });
        }
    }
}

fn reassemble(mut capture: Capture, send: &SyncSender<Batch>, spent: &Receiver<Batch>) {
    let mut has_ended = false;
    while !has_ended {
        let mut batch = spent.try_recv().unwrap_or_default();
        batch.events.clear();
        batch.bytes.clear();
        batch.bytes.shrink_to(2 * BATCH_BYTES);
        for _ in 0..BATCH_PACKETS {
            has_ended = capture.step(&mut |event| batch.push(event)) == Step::End;
            if has_ended || batch.bytes.len() >= BATCH_BYTES {
                break;
            }
        }
        if has_ended {
            capture.finish(&mut |event| batch.push(event));
        }
        (batch.packets, batch.first_time_ns) = (capture.packets(), capture.first_time_ns());
        has_ended |= send.send(batch).is_err();
    }
}

pub(super) struct Ahead {
    batches: Receiver<Batch>,
    spent: Sender<Batch>,
    thread: Option<std::thread::JoinHandle<()>>,
    /// The batch that the next step passes on, if it has been fetched.
    next: Option<Batch>,
    origins: Vec<Origin>,
    packets: u64,
    first_time_ns: Option<i64>,
}

impl Ahead {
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

impl Feed for Ahead {
    fn step(&mut self, sink: &mut StreamSink<'_>) -> Step {
        let Some(batch) = self.next.take().or_else(|| self.batches.recv().ok()) else {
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
