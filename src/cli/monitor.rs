//! Accompanies a run on the command line: progress, warnings and interruption.

use std::io::{self, IsTerminal};
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use foldhash::HashSet;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::status::{INTERRUPTED, warn};
use crate::analysis::{Caveat, CaveatKind, Observer, Progress, Summary};
use crate::capture::{Consequence, NoteKind};
use crate::dissect::Note;

/// A shorter run needs no progress bar.
const QUIET_START: Duration = Duration::from_millis(500);

/// What the user sees on standard error while an analysis runs.
pub struct Monitor {
    is_interrupted: Arc<AtomicBool>,
    started: Instant,
    may_show_progress: bool,
    needs_recording: bool,
    bar: OnceLock<ProgressBar>,
    /// The warnings that were given, so that a later pass does not repeat them. `None` if the output has them anyway.
    warnings: Option<Mutex<HashSet<String>>>,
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
            bar: OnceLock::new(),
            warnings: Some(Mutex::default()),
        }
    }

    pub fn without_warnings(self) -> Self {
        Self { warnings: None, ..self }
    }

    /// For a run whose only output is its recording.
    pub fn until_recording_fails(self) -> Self {
        Self { needs_recording: true, ..self }
    }

    /// If it `catches_signals`, a signal from now on ends the input, and only a second one the process.
    pub fn start(self, catches_signals: bool) -> io::Result<Arc<Self>> {
        for signal in [SIGINT, SIGTERM].into_iter().filter(|_| catches_signals) {
            signal_hook::flag::register_conditional_shutdown(
                signal,
                INTERRUPTED.into(),
                Arc::clone(&self.is_interrupted),
            )?;
            signal_hook::flag::register(signal, Arc::clone(&self.is_interrupted))?;
        }
        Ok(Arc::new(self))
    }

    pub fn is_interrupted(&self) -> bool {
        self.is_interrupted.load(Ordering::Relaxed)
    }

    pub fn clear_progress(&self) {
        if let Some(bar) = self.bar.get() {
            bar.finish_and_clear();
        }
    }

    /// Tells of the caveats that `is_relevant` chooses, unless a warning has said as much.
    pub fn finish(&self, summary: &Summary, is_relevant: impl Fn(&Caveat) -> bool) {
        self.clear_progress();
        let warnings = self.warnings.as_ref().map(|given| given.lock().unwrap_or_else(PoisonError::into_inner));
        let was_said = |caveat: &Caveat| {
            caveat.kind == CaveatKind::UnreadInput
                && warnings.iter().any(|given| given.iter().any(|warning| warning.starts_with(&caveat.to_string())))
        };
        summary.caveats().iter().filter(|caveat| is_relevant(caveat) && !was_said(caveat)).for_each(warn);
    }
}

/// The caveats for an output that shows totals. The user has just typed the filter, and needs no word of it.
pub fn bears_on_totals(caveat: &Caveat) -> bool {
    caveat.kind != CaveatKind::Filter
}

/// The caveats for an output that shows no total, or that has the others in it.
pub fn is_mistake(caveat: &Caveat) -> bool {
    caveat.kind == CaveatKind::UnknownField
}

impl Observer for Monitor {
    fn note(&self, note: &Note) {
        let has_recording_failed = note.known_kind() == Some(NoteKind::RecordingFailed);
        self.is_interrupted.fetch_or(self.needs_recording && has_recording_failed, Ordering::Relaxed);
        let is_warning =
            has_recording_failed || matches!(note.consequence(), Consequence::Warning | Consequence::UnreadInput);
        if let Some(given) = self.warnings.as_ref().filter(|_| is_warning)
            && given.lock().unwrap_or_else(PoisonError::into_inner).insert(note.to_string())
        {
            self.bar.get().map_or_else(|| warn(note), |bar| bar.suspend(|| warn(note)));
        }
    }

    fn progress(&self, progress: Progress) -> ControlFlow<()> {
        if let Some(total_bytes) = progress.total_bytes
            && self.may_show_progress
            && self.started.elapsed() > QUIET_START
        {
            let bar = self.bar.get_or_init(|| {
                let style =
                    ProgressStyle::with_template("{wide_bar} {decimal_bytes}/{decimal_total_bytes}, {eta} left")
                        .unwrap_or_else(|_| ProgressStyle::default_bar());
                ProgressBar::new(total_bytes).with_style(style).with_finish(ProgressFinish::AndClear)
            });
            bar.set_position(progress.bytes);
        }
        if self.is_interrupted() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}
