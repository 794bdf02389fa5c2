//! Any source of stream events: a capture, or the proxy.

use std::sync::Arc;

use super::{Meter, StreamSink};

/// One file, pipe or interface that a capture reads.
#[derive(Clone, Debug)]
pub(crate) struct Origin {
    pub name: String,
    pub meter: Arc<Meter>,
    /// The size of a regular file.
    pub size: Option<u64>,
}

/// What a feed did when it was asked for more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Busy,
    /// A live input has nothing for now: the moment to flush.
    Idle,
    End,
}

/// Gives stream events a few at a time, so that its owner can do other work between.
pub(crate) trait Feed: Send {
    /// Passes on the next events. A live feed returns within a fraction of a second.
    fn step(&mut self, sink: &mut StreamSink<'_>) -> Step;

    /// Closes the streams that are still open.
    fn finish(&mut self, sink: &mut StreamSink<'_>);
    fn packets(&self) -> u64;
    fn first_time_ns(&self) -> Option<i64>;
    fn origins(&self) -> &[Origin];

    /// Whether events arrive as they happen.
    fn is_live(&self) -> bool {
        self.origins().iter().any(|origin| origin.size.is_none())
    }
}
