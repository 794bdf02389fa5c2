//! Keeps the events of all streams in the order of their packets.
//!
//! A stream that waits for a missing packet delivers late. Without this, a peer's next connection
//! would be judged before the end of its last.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::event::StreamSink;
use super::{OwnedStreamEventKind, Stamp, StreamEvent, StreamEventKind};
use crate::capture::NoteKind;
use crate::limits;

/// No event is kept back for longer, whatever still waits.
const LONGEST_NS: u64 = 5_000_000_000;

/// Holds later events back while a stream waits for a hole to be filled.
#[derive(Default)]
pub(super) struct Sequencer {
    /// The frame from which on each waiting stream may yet deliver.
    waits: BTreeSet<(u64, u64)>,
    /// By place, then by arrival.
    queue: BTreeMap<(u64, u64), (u64, Stamp, OwnedStreamEventKind)>,
    /// The latest place of each stream in the queue, since its own order must hold.
    places: HashMap<u64, u64>,
    arrivals: u64,
    cost: usize,
    streams: u64,
    /// Streams that turned out to be part of another. Collected only on request.
    pub merges: Option<Vec<(u64, u64)>>,
}

impl Sequencer {
    /// Whether events can pass straight through.
    pub fn is_idle(&self) -> bool {
        self.waits.is_empty() && self.queue.is_empty()
    }
}

/// Where the stream layer's events go.
pub(super) struct EventSink<'a, 's> {
    pub sequencer: &'a mut Sequencer,
    pub sink: &'a mut StreamSink<'s>,
}

impl EventSink<'_, '_> {
    pub fn new_stream(&mut self) -> u64 {
        self.sequencer.streams += 1;
        self.sequencer.streams
    }

    pub fn merged(&mut self, stream: u64, into: u64) {
        self.sequencer.merges.iter_mut().for_each(|merges| merges.push((stream, into)));
    }

    pub fn emit(&mut self, stream: u64, at: Stamp, kind: StreamEventKind<'_>) {
        if self.sequencer.is_idle() {
            (self.sink)(StreamEvent { stream, at, kind });
        } else {
            self.enqueue(stream, at, kind);
        }
    }

    fn enqueue(&mut self, stream: u64, at: Stamp, kind: StreamEventKind<'_>) {
        let sequencer = &mut *self.sequencer;
        let kind = OwnedStreamEventKind::new(kind);
        let place = sequencer.places.entry(stream).or_default();
        *place = at.frame.max(*place);
        sequencer.arrivals += 1;
        sequencer.cost += kind.cost();
        sequencer.queue.insert((*place, sequencer.arrivals), (stream, at, kind));
    }

    /// Reports a note about the whole capture.
    pub fn note(&mut self, at: Stamp, kind: NoteKind, text: &str) {
        self.emit(0, at, StreamEventKind::Note { kind: kind.name(), text, detail: None });
    }

    /// Changes the frame from which on `stream` holds up the others. `since` remembers it.
    pub fn wait(&mut self, stream: u64, since: &mut Option<u64>, frame: Option<u64>) {
        if *since != frame {
            if let Some(earlier) = std::mem::replace(since, frame) {
                self.sequencer.waits.remove(&(earlier, stream));
            }
            self.sequencer.waits.extend(frame.map(|frame| (frame, stream)));
        }
    }

    /// Passes on the events before which nothing can come any more.
    pub fn release(&mut self, now: Stamp) {
        let sequencer = &mut *self.sequencer;
        while let Some(first) = sequencer.queue.first_entry() {
            let place = first.key().0;
            let (_, at, _) = first.get();
            let is_blocked = sequencer.waits.first().is_some_and(|(frame, _)| *frame <= place);
            if is_blocked && sequencer.cost < limits::SEQUENCED_BYTES && now.since(*at) < LONGEST_NS {
                return;
            }
            let (stream, at, kind) = first.remove();
            if sequencer.places.get(&stream) == Some(&place)
                && (sequencer.queue.is_empty() || matches!(kind.get(), StreamEventKind::Close))
            {
                sequencer.places.remove(&stream);
            }
            sequencer.cost -= kind.cost();
            (self.sink)(StreamEvent { stream, at, kind: kind.get() });
        }
    }
}
