//! An input that is open for one pass.

use std::io;
use std::sync::Arc;

use super::pass::{Consumer, Observer, Pass};
use super::recorded::Recorded;
use super::summary::Summary;
use crate::capture::{Capture, Feed, Origin, ReassemblyThread};
use crate::dissect::Options;

/// Packets to analyse, or a report that has the results already.
pub(crate) enum InputSource {
    Capture(Box<Capture>),
    /// The proxy.
    Feed(Box<dyn Feed>),
    Report(Arc<Recorded>),
}

/// A file is reassembled on a second core. A live input must not wait for a batch to fill.
pub(super) fn feed_of(capture: Box<Capture>) -> io::Result<Box<dyn Feed>> {
    Ok(if capture.is_live() { capture } else { Box::new(ReassemblyThread::start(*capture)?) })
}

impl InputSource {
    /// Lets time pass while a live input is quiet, so that a missing answer is reported when it is overdue.
    pub fn follow_clock(&mut self) {
        if let Self::Capture(capture) = self {
            capture.follow_clock();
        }
    }

    pub fn origins(&self) -> Vec<Origin> {
        match self {
            Self::Capture(capture) => capture.origins().to_vec(),
            Self::Feed(feed) => feed.origins().to_vec(),
            Self::Report(_) => Vec::new(),
        }
    }

    /// Hands every event to `consumer`.
    pub fn run(
        self,
        options: Options,
        observer: Option<Arc<dyn Observer>>,
        consumer: &mut dyn Consumer,
    ) -> io::Result<Summary> {
        let mut feed = match self {
            Self::Capture(capture) => feed_of(capture)?,
            Self::Feed(feed) => feed,
            Self::Report(report) => return report.replay(observer.as_deref(), consumer),
        };
        let mut pass = Pass::new(options, observer, consumer);
        while pass.step(feed.as_mut(), consumer) {}
        if pass.is_interrupted && !feed.is_live() {
            return Err(io::ErrorKind::Interrupted.into());
        }
        Ok(pass.finish(feed.as_mut(), consumer))
    }
}
