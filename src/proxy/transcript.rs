//! The traffic of a short run, for a caller that analyses it between its own steps and records it only afterwards.

use std::io;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::feed::ProxyFeed;
use super::health::Health;
use super::observer::Hub;
use super::record::{Recorder, Recording};
use super::tap::{Clock, Tap};
use crate::capture::StreamSink;
use crate::limits;

/// Holds what its hub is told.
pub(crate) struct Transcript {
    pub hub: Rc<Hub>,
    feed: ProxyFeed,
    analysis: Arc<Tap>,
    recording: Arc<Tap>,
}

impl Transcript {
    pub fn new() -> Self {
        let clock = Clock::start();
        let analysis = Tap::new(limits::PROXY_ANALYSIS_BYTES);
        let recording = Tap::new(limits::PROXY_RECORDING_BYTES);
        let hub = Hub::new(vec![Arc::clone(&analysis), Arc::clone(&recording)], clock, Arc::<Health>::default());
        Self { hub, feed: ProxyFeed::new(Arc::clone(&analysis), clock), analysis, recording }
    }

    /// Passes on the events since the last call.
    pub fn catch_up(&mut self, sink: &mut StreamSink<'_>) {
        self.feed.take_ready(sink);
    }

    /// Writes all traffic as pcapng, to a new file.
    pub fn save(&self, path: &Path) -> io::Result<()> {
        let recording = Recording { path: path.to_owned(), may_replace: true, ..Recording::default() };
        let recorder = Recorder::open(recording, Arc::clone(&self.hub.health), Arc::clone(&self.analysis))?;
        self.recording.close();
        recorder.run(&self.recording, self.hub.clock);
        match self.hub.health.recording_failures.load(Ordering::Relaxed) {
            0 => Ok(()),
            _ => Err(io::Error::other(format!("{} could not be written", path.display()))),
        }
    }
}
