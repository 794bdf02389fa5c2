//! Runs a feed through the analyzer.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::capture::{Feed, Origin, Step};
use crate::dissect::{Analyzer, Announcement, Definitions, Event, Ledger, Options};

const TICK: Duration = Duration::from_millis(50);

/// What is known when the input has ended.
#[derive(Debug, Default)]
pub(crate) struct Summary {
    pub ledger: Ledger,
    pub packets: u64,
    pub origins: Vec<Origin>,
    pub announcements: BTreeSet<Announcement>,
    pub definitions: Definitions,
}

pub(crate) trait Consumer {
    /// The time of the first packet, before any event.
    fn begin(&mut self, _time_ns: i64) {}
    fn event(&mut self, event: Event<'_>);
    /// Otherwise it may be spared [`Event::Message`] and [`Event::Acknowledgement`].
    fn wants_messages(&self) -> bool {
        true
    }

    /// A live input has paused.
    fn idle(&mut self) {}
    /// Called about twenty times a second. Returns whether to go on.
    fn tick(&mut self, _feed: &dyn Feed, _analyzer: &Analyzer) -> bool {
        true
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

    fn idle(&mut self) {
        self.0.idle();
        self.1.idle();
    }

    fn tick(&mut self, feed: &dyn Feed, analyzer: &Analyzer) -> bool {
        self.0.tick(feed, analyzer) && self.1.tick(feed, analyzer)
    }
}

pub(crate) fn drive(feed: &mut dyn Feed, options: Options, consumer: &mut dyn Consumer) -> Summary {
    let mut analyzer = Analyzer::new(Options { omits_messages: !consumer.wants_messages(), ..options });
    let (mut has_begun, mut ticked) = (false, Instant::now());
    loop {
        let first_time_ns = if has_begun { None } else { feed.first_time_ns() };
        let step = feed.step(&mut |event| {
            if !has_begun {
                has_begun = true;
                consumer.begin(first_time_ns.unwrap_or(event.at.time_ns));
            }
            analyzer.feed(event, |event| consumer.event(event));
        });
        match step {
            Step::End => break,
            Step::Idle => consumer.idle(),
            Step::Busy => {}
        }
        if ticked.elapsed() >= TICK {
            ticked = Instant::now();
            if !consumer.tick(feed, &analyzer) {
                break;
            }
        }
    }
    if let Some(time_ns) = feed.first_time_ns().filter(|_| !has_begun) {
        consumer.begin(time_ns);
    }
    feed.finish(&mut |event| analyzer.feed(event, |event| consumer.event(event)));
    let (announcements, definitions) = (analyzer.take_announcements(), analyzer.take_definitions());
    let ledger = analyzer.finish(|event| consumer.event(event));
    Summary { ledger, packets: feed.packets(), origins: feed.origins().to_vec(), announcements, definitions }
}

impl<C: Consumer> Consumer for Option<C> {
    fn event(&mut self, event: Event<'_>) {
        if let Some(consumer) = self {
            consumer.event(event);
        }
    }

    fn wants_messages(&self) -> bool {
        self.as_ref().is_some_and(C::wants_messages)
    }

    fn tick(&mut self, feed: &dyn Feed, analyzer: &Analyzer) -> bool {
        self.as_mut().is_none_or(|consumer| consumer.tick(feed, analyzer))
    }
}
