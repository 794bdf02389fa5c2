//! One pass over an input: runs a feed through the analyzer, and hands the events to a consumer.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::live_incidents::{IncidentUpdate, LiveIncidents};
use super::summary::{EventCounts, Summary};
use crate::capture::{Feed, Step};
use crate::dissect::{Analyzer, Event, Note, Options};

/// How often consumers and observers hear of a running pass.
pub(super) const TICK: Duration = Duration::from_millis(50);

/// How far a pass over the input has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The bytes that have been read.
    pub bytes: u64,
    /// The size of the input; `None` for a pipe, an interface or a report.
    pub total_bytes: Option<u64>,
}

/// Accompanies an analysis. It may be called on any thread, and hears of each pass over the input anew.
pub trait Observer: Send + Sync {
    /// A remark on the capture, as soon as it is made.
    fn note(&self, _note: &Note) {}

    /// Called about twenty times a second. Breaking ends a live input in good order, and interrupts any other.
    fn progress(&self, _progress: Progress) -> ControlFlow<()> {
        ControlFlow::Continue(())
    }
}

/// Takes the events of a pass.
pub(crate) trait Consumer {
    /// The time of the first packet, before any event.
    fn begin(&mut self, _time_ns: i64) {}

    fn event(&mut self, event: Event<'_>);

    /// Otherwise the consumer may be spared [`Event::Message`] and [`Event::Acknowledgement`].
    fn wants_messages(&self) -> bool {
        true
    }

    /// An incident on a live input has begun or ended.
    fn incident(&mut self, _update: IncidentUpdate<'_>) {}

    /// A live input has paused.
    fn idle(&mut self) {}

    /// Called about twenty times a second. Returns whether to go on.
    fn tick(&mut self, _state: &PassState<'_>) -> bool {
        true
    }
}

/// Takes nothing, for a pass whose summary is all that is wanted.
impl Consumer for () {
    fn event(&mut self, _: Event<'_>) {}

    fn wants_messages(&self) -> bool {
        false
    }
}

impl<C: Consumer> Consumer for Option<C> {
    fn begin(&mut self, time_ns: i64) {
        if let Some(consumer) = self {
            consumer.begin(time_ns);
        }
    }

    fn event(&mut self, event: Event<'_>) {
        if let Some(consumer) = self {
            consumer.event(event);
        }
    }

    fn wants_messages(&self) -> bool {
        self.as_ref().is_some_and(Consumer::wants_messages)
    }

    fn incident(&mut self, update: IncidentUpdate<'_>) {
        if let Some(consumer) = self {
            consumer.incident(update);
        }
    }

    fn idle(&mut self) {
        if let Some(consumer) = self {
            consumer.idle();
        }
    }

    fn tick(&mut self, state: &PassState<'_>) -> bool {
        self.as_mut().is_none_or(|consumer| consumer.tick(state))
    }
}

impl<A: Consumer + ?Sized, B: Consumer + ?Sized> Consumer for (&mut A, &mut B) {
    fn begin(&mut self, time_ns: i64) {
        self.0.begin(time_ns);
        self.1.begin(time_ns);
    }

    fn event(&mut self, event: Event<'_>) {
        self.0.event(event);
        self.1.event(event);
    }

    fn wants_messages(&self) -> bool {
        self.0.wants_messages() || self.1.wants_messages()
    }

    fn incident(&mut self, update: IncidentUpdate<'_>) {
        self.0.incident(update);
        self.1.incident(update);
    }

    fn idle(&mut self) {
        self.0.idle();
        self.1.idle();
    }

    fn tick(&mut self, state: &PassState<'_>) -> bool {
        self.0.tick(state) && self.1.tick(state)
    }
}

/// What a consumer may ask of a running pass.
pub(crate) struct PassState<'a> {
    /// Whether events arrive as they happen.
    pub is_live: bool,
    pub packets: u64,
    pub(super) summarise: &'a dyn Fn() -> Summary,
}

impl PassState<'_> {
    /// The results so far, in which records that await their ACK are unknown. This takes long for a large fleet.
    pub fn summary(&self) -> Summary {
        (self.summarise)()
    }
}

/// A pass over a feed, which its owner takes step by step.
pub(crate) struct Pass {
    analyzer: Analyzer,
    counts: EventCounts,
    observer: Option<Arc<dyn Observer>>,
    has_begun: bool,
    last_tick: Instant,
    incidents: LiveIncidents,
    /// The observer has ended the pass before the end of the input.
    pub(super) is_interrupted: bool,
}

/// Hands an event to all who follow the pass.
pub(super) fn dispatch(
    event: Event<'_>,
    counts: &mut EventCounts,
    observer: Option<&dyn Observer>,
    consumer: &mut dyn Consumer,
) {
    counts.add(event);
    if let (Event::Note(note), Some(observer)) = (event, observer) {
        observer.note(note);
    }
    consumer.event(event);
}

fn with_input(mut summary: Summary, feed: &dyn Feed) -> Summary {
    summary.packets = feed.packets();
    summary.begin_ns = feed.first_time_ns();
    summary.origins = feed.origins().to_vec();
    summary
}

impl Pass {
    pub fn new(options: Options, observer: Option<Arc<dyn Observer>>, consumer: &dyn Consumer) -> Self {
        Self {
            analyzer: Analyzer::new(Options { omits_messages: !consumer.wants_messages(), ..options }),
            counts: EventCounts::default(),
            observer,
            has_begun: false,
            last_tick: Instant::now(),
            incidents: LiveIncidents::new(),
            is_interrupted: false,
        }
    }

    /// Runs to the end of the feed.
    pub fn run(mut self, feed: &mut dyn Feed, consumer: &mut dyn Consumer) -> Summary {
        while self.step(feed, consumer) {}
        self.finish(feed, consumer)
    }

    /// Analyses the feed's next events. Returns whether to go on.
    pub(super) fn step(&mut self, feed: &mut dyn Feed, consumer: &mut dyn Consumer) -> bool {
        let Self { analyzer, counts, observer, has_begun, .. } = self;
        let first_time_ns = feed.first_time_ns();
        let step = feed.step(&mut |event| {
            if !*has_begun {
                *has_begun = true;
                consumer.begin(first_time_ns.unwrap_or(event.at.time_ns));
            }
            analyzer.feed(event, |event| dispatch(event, counts, observer.as_deref(), consumer));
        });
        match step {
            Step::End => return false,
            Step::Idle => consumer.idle(),
            Step::Busy => {}
        }
        self.last_tick.elapsed() < TICK || self.tick(feed, consumer)
    }

    fn tick(&mut self, feed: &dyn Feed, consumer: &mut dyn Consumer) -> bool {
        self.last_tick = Instant::now();
        let origins = feed.origins();
        let progress = Progress {
            bytes: origins.iter().map(|origin| origin.meter.bytes()).sum(),
            total_bytes: origins.iter().map(|origin| origin.size).sum(),
        };
        self.is_interrupted = self.observer.as_ref().is_some_and(|observer| observer.progress(progress).is_break());
        if feed.is_live() {
            self.incidents.update(
                self.analyzer.now_ns(),
                || self.analyzer.ledger().incidents,
                |update| consumer.incident(update),
            );
        }
        let summarise = || with_input(self.counts.summary(self.analyzer.ledger()), feed);
        let state = PassState { is_live: feed.is_live(), packets: feed.packets(), summarise: &summarise };
        consumer.tick(&state) && !self.is_interrupted
    }

    /// Closes what is still open, and settles what still waits.
    pub(super) fn finish(self, feed: &mut dyn Feed, consumer: &mut dyn Consumer) -> Summary {
        let Self { mut analyzer, mut counts, observer, has_begun, .. } = self;
        if let Some(time_ns) = feed.first_time_ns().filter(|_| !has_begun) {
            consumer.begin(time_ns);
        }
        let mut sink = |event: Event<'_>| dispatch(event, &mut counts, observer.as_deref(), consumer);
        feed.finish(&mut |event| analyzer.feed(event, &mut sink));
        let announcements = analyzer.take_announcements();
        let definitions = analyzer.take_definitions();
        let ledger = analyzer.finish(&mut sink);
        let mut summary = with_input(counts.summary(ledger), feed);
        summary.announcements = announcements;
        summary.definitions = definitions;
        summary
    }
}
