//! Accompanies a run on the command line: progress, warnings and interruption.

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::status::{INTERRUPTED, warn};
use crate::capture::Feed;
use crate::capture::NoteKind;
use crate::dissect::{Analyzer, Event, Note};
use crate::filter::Filter;
use crate::report::Consumer;

/// A shorter run needs no progress bar.
const QUIET_START: Duration = Duration::from_millis(500);
/// The notes that mean that some of the input was not analysed.
const INCOMPLETE: [NoteKind; 13] = [
    NoteKind::RecordingHole,
    NoteKind::ReportPartial,
    NoteKind::Undecoded,
    NoteKind::SkippedFile,
    NoteKind::Interface,
    NoteKind::NoTimestamps,
    NoteKind::Truncated,
    NoteKind::Damaged,
    NoteKind::Unrecognised,
    NoteKind::LinkType,
    NoteKind::Tls,
    NoteKind::Dropped,
    NoteKind::RecordingFailed,
];

pub struct Monitor {
    pub is_interrupted: Arc<AtomicBool>,
    started: Instant,
    may_show_progress: bool,
    needs_recording: bool,
    bar: Option<ProgressBar>,
    /// Those given, so that a second pass does not repeat them. `None` if the output has them anyway.
    warnings: Option<Vec<String>>,
}

impl Monitor {
    /// `streams` says that standard output is written during the run.
    pub fn new(streams: bool) -> Self {
        let may_show_progress = io::stderr().is_terminal() && !(streams && io::stdout().is_terminal());
        Self {
            is_interrupted: Arc::default(),
            started: Instant::now(),
            may_show_progress,
            needs_recording: false,
            bar: None,
            warnings: Some(Vec::new()),
        }
    }

    pub fn without_warnings(self) -> Self {
        Self { warnings: None, ..self }
    }

    /// For a run whose only output is its recording.
    pub fn until_recording_fails(self) -> Self {
        Self { needs_recording: true, ..self }
    }

    /// From now on a signal ends the input, and only a second one the process.
    pub fn catch_signals(self) -> io::Result<Self> {
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register_conditional_shutdown(
                signal,
                INTERRUPTED.into(),
                Arc::clone(&self.is_interrupted),
            )?;
            signal_hook::flag::register(signal, Arc::clone(&self.is_interrupted))?;
        }
        Ok(self)
    }

    pub fn finish(self, filter: &Filter) {
        drop(self);
        filter.unknown_field().into_iter().for_each(warn);
    }
    fn heed(&mut self, note: &Note) {
        if let Some(given) = self.warnings.as_mut().filter(|given| {
            note.known_kind().is_some_and(|kind| INCOMPLETE.contains(&kind)) && !given.contains(&note.to_string())
        }) {
            given.push(note.to_string());
            self.is_interrupted.fetch_or(
                self.needs_recording && note.known_kind() == Some(NoteKind::RecordingFailed),
                Ordering::Relaxed,
            );
            self.bar.as_ref().map_or_else(|| warn(note), |bar| bar.suspend(|| warn(note)));
        }
    }
}

impl Consumer for Monitor {
    fn wants_messages(&self) -> bool {
        false
    }
    fn event(&mut self, event: Event<'_>) {
        if let Event::Note(note) = event {
            self.heed(note);
        }
    }

    fn tick(&mut self, feed: &dyn Feed, _: &Analyzer) -> bool {
        if self.may_show_progress && !feed.is_live() && self.started.elapsed() > QUIET_START {
            let bar = self.bar.get_or_insert_with(|| {
                let style =
                    ProgressStyle::with_template("{wide_bar} {decimal_bytes}/{decimal_total_bytes}, {eta} left")
                        .unwrap_or_else(|_| ProgressStyle::default_bar());
                ProgressBar::new(feed.origins().iter().filter_map(|origin| origin.size).sum())
                    .with_style(style)
                    .with_finish(ProgressFinish::AndClear)
            });
            bar.set_position(feed.origins().iter().map(|origin| origin.meter.bytes()).sum());
        }
        !self.is_interrupted.load(Ordering::Relaxed)
    }
}
