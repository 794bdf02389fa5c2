//! The proxy's traffic as stream events.

use std::sync::Arc;

use super::tap::{Batch, Clock, Event, Kind, Tap};
use crate::capture::{
    Feed, GapCause, Meter, NoteKind, Origin, Stamp, Step, StreamEvent, StreamEventKind, StreamSink, Transport,
};
use crate::util::pair::Pair;

const CLOCK_PERIOD_NS: i64 = 100_000_000;

/// The feed from which the analysis reads what the proxy has relayed.
pub(crate) struct ProxyFeed {
    tap: Arc<Tap>,
    clock: Clock,
    batch: Batch,
    origins: [Origin; 1],
    first_time_ns: Option<i64>,
    frames: u64,
    told_time_ns: i64,
    was_behind: bool,
}

fn note(kind: NoteKind, detail: &[u8]) -> Option<StreamEventKind<'_>> {
    let (kind, text) = crate::capture::recorded_note(kind.name())?;
    Some(StreamEventKind::Note {
        kind: kind.name(),
        text,
        detail: str::from_utf8(detail).ok().filter(|detail| !detail.is_empty()),
    })
}

fn convert<'a>(event: &Event, payload: &'a [u8]) -> Option<StreamEventKind<'a>> {
    Some(match event.kind {
        Kind::Open(ref ends) => {
            StreamEventKind::Open { transport: Transport::Tcp, initiator: ends.0, responder: ends.1, handshake: true }
        }
        Kind::Data(from) => StreamEventKind::Data { from, bytes: payload },
        // More may be skipped before the next event, so the length would mislead.
        Kind::Skipped(from, _) => StreamEventKind::Gap { from, len: None, cause: GapCause::Overrun },
        Kind::Received(_) => return None,
        Kind::Shutdown { from, reset } => StreamEventKind::Shutdown { from, reset },
        Kind::Close => StreamEventKind::Close,
        Kind::Datagram(ref ends) => {
            let Pair(source, destination) = **ends;
            StreamEventKind::Datagram { source, destination, bytes: payload, is_whole: true }
        }
        Kind::Injected => StreamEventKind::Injected(str::from_utf8(payload).ok()?),
        Kind::Refused(ref refusal) => note(refusal.1, payload)?,
        Kind::Ending(kind) => note(kind, payload)?,
        Kind::Note(kind) => {
            let (text, detail) = str::from_utf8(payload).ok()?.split_once('\n')?;
            StreamEventKind::Note { kind: kind.name(), text, detail: Some(detail).filter(|detail| !detail.is_empty()) }
        }
    })
}

impl ProxyFeed {
    pub(super) fn new(tap: Arc<Tap>, clock: Clock) -> Self {
        let origins = [Origin { name: "proxy".to_owned(), meter: Meter::new(false), size: None }];
        Self {
            tap,
            clock,
            batch: Batch::default(),
            origins,
            first_time_ns: None,
            frames: 0,
            told_time_ns: 0,
            was_behind: false,
        }
    }

    /// Passes on what has come, without waiting and without telling the time.
    pub(super) fn take_ready(&mut self, sink: &mut StreamSink<'_>) {
        self.tap.exchange_after(std::time::Duration::ZERO, &mut self.batch, self.clock);
        self.pass_on(sink);
    }

    /// Returns the moment up to which the batch reaches.
    fn pass_on(&mut self, sink: &mut StreamSink<'_>) -> Stamp {
        let mut is_behind = self.batch.dropped > 0;
        for (event, payload) in self.batch.iter() {
            self.first_time_ns.get_or_insert(event.at.time_ns);
            self.frames = self.frames.max(event.at.frame + event.kind.frames().saturating_sub(1));
            is_behind |= matches!(event.kind, Kind::Skipped(..));
            if let Some(kind) = convert(event, payload) {
                sink(StreamEvent { stream: event.stream, at: event.at, kind });
            }
        }
        let at = Stamp { frame: self.frames, time_ns: self.batch.until_ns };
        if is_behind && !self.was_behind {
            let text = "analysis fell behind and skipped traffic; all of it was forwarded";
            sink(StreamEvent {
                stream: 0,
                at,
                kind: StreamEventKind::Note { kind: NoteKind::ProxyBehind.name(), text, detail: None },
            });
        }
        self.was_behind = is_behind;
        at
    }
}

impl Feed for ProxyFeed {
    fn step(&mut self, sink: &mut StreamSink<'_>) -> Step {
        self.tap.exchange(&mut self.batch, self.clock);
        let at = self.pass_on(sink);
        // Times count from the first packet, so the clock is silent until then.
        if self.first_time_ns.is_some() && (at.time_ns - self.told_time_ns >= CLOCK_PERIOD_NS || self.batch.is_last) {
            self.told_time_ns = at.time_ns;
            sink(StreamEvent { stream: 0, at, kind: StreamEventKind::Clock });
        }
        if self.batch.is_last { Step::End } else { Step::Idle }
    }

    fn finish(&mut self, _: &mut StreamSink<'_>) {}

    fn packets(&self) -> u64 {
        self.frames
    }

    fn first_time_ns(&self) -> Option<i64> {
        self.first_time_ns
    }

    fn origins(&self) -> &[Origin] {
        &self.origins
    }
}
