//! Since when the capture as a whole has demonstrably been watching.

use crate::capture::{GapCause, NoteKind, StreamEventKind};

/// A longer silence may be a missing file, or a capture that was stopped and started again.
const SILENCE_NS: u64 = 5_000_000_000;

/// The latest times at which the capture ran, lost packets, or may have paused.
#[derive(Debug)]
pub(crate) struct CaptureContinuity {
    /// The events come from packets, so that silence is ambiguous and the transport's ACKs show.
    pub is_capture: bool,
    /// The latest time at which the capture ran.
    now_ns: i64,
    /// The latest time at which packets are known to have been lost.
    loss_ns: i64,
    /// The end of the latest silence for which nothing vouches.
    silence_ns: i64,
    /// Something could not be decoded, which may be any connection.
    pub has_undecoded: bool,
}

impl Default for CaptureContinuity {
    fn default() -> Self {
        Self { is_capture: false, now_ns: i64::MIN, loss_ns: i64::MIN, silence_ns: i64::MIN, has_undecoded: false }
    }
}

impl CaptureContinuity {
    pub fn observe(&mut self, kind: &StreamEventKind<'_>, time_ns: i64) {
        if time_ns > self.now_ns {
            if time_ns.abs_diff(self.now_ns) > SILENCE_NS && self.is_capture && !matches!(kind, StreamEventKind::Clock)
            {
                self.silence_ns = time_ns;
            }
            self.now_ns = time_ns;
        }
        match kind {
            StreamEventKind::SourceBegan => self.is_capture = true,
            // The dropped packets may be later than the last one that was captured.
            StreamEventKind::Dropped { .. } => self.loss_ns = self.now_ns.saturating_add(1),
            StreamEventKind::Gap { cause: GapCause::Missed | GapCause::Overrun, .. } => self.loss_ns = self.now_ns,
            StreamEventKind::Undecoded => self.note_undecoded(),
            StreamEventKind::Note { kind, .. }
                if matches!(NoteKind::from_name(kind), Some(NoteKind::Damaged | NoteKind::SkippedFile)) =>
            {
                self.note_undecoded();
            }
            _ => {}
        }
    }

    fn note_undecoded(&mut self) {
        self.loss_ns = self.now_ns;
        self.has_undecoded = true;
    }

    /// Whether anything shows that packets were lost after `time_ns`.
    pub fn has_loss_since(&self, time_ns: i64) -> bool {
        self.loss_ns > time_ns
    }

    /// Whether all that was sent after `time_ns` is in the capture, as far as anything can show.
    pub fn is_unbroken_since(&self, time_ns: i64) -> bool {
        self.loss_ns.max(self.silence_ns) <= time_ns
    }

    /// Until when, after `time_ns`, nothing shows that packets were lost.
    pub fn lossless_until(&self, time_ns: i64) -> i64 {
        if self.has_loss_since(time_ns) { time_ns } else { self.now_ns.max(time_ns) }
    }

    /// Until when a connection whose last packet came at `time_ns` is known to have been silent.
    pub fn silent_until(&self, time_ns: i64) -> i64 {
        if self.is_unbroken_since(time_ns) { self.now_ns.max(time_ns) } else { time_ns }
    }
}
