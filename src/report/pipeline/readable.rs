//! What a command reads: packets to analyse, or a report that has the results already.

use std::io;

use super::{Collator, Consumer, Selection, Summary, Writer, drive};
use crate::capture::{Capture, Feed, Input, Origin, ReassemblyThread};
use crate::dissect::Options;
use crate::filter::{Annotations, Filter};
use crate::report::recorded::Recorded;

pub(crate) enum Readable {
    Capture(Box<Capture>),
    /// The proxy, or a capture that is being read ahead.
    Feed(Box<dyn Feed>),
    Report(Box<Recorded>),
}

impl Readable {
    pub fn open(input: &Input, hashing: bool) -> io::Result<Self> {
        match Recorded::open(input)? {
            Some(report) => Ok(Self::Report(Box::new(report))),
            None => input.open(hashing).map(Self::capture).map_err(io::Error::other),
        }
    }

    pub fn capture(capture: Capture) -> Self {
        Self::Capture(Box::new(capture))
    }

    pub fn follow_clock(&mut self) {
        if let Self::Capture(capture) = self {
            capture.follow_clock();
        }
    }

    pub fn annotations(&self) -> Annotations {
        if let Self::Report(report) = self { report.annotations() } else { Annotations::default() }
    }

    pub fn origins(&self) -> Vec<Origin> {
        match self {
            Self::Capture(capture) => capture.origins().to_vec(),
            Self::Feed(feed) => feed.origins().to_vec(),
            Self::Report(_) => Vec::new(),
        }
    }

    pub fn drive(self, options: Options, consumer: &mut dyn Consumer) -> io::Result<Summary> {
        Ok(match self {
            Self::Capture(mut capture) if capture.is_live() => drive(capture.as_mut(), options, consumer),
            Self::Capture(capture) => drive(&mut ReassemblyThread::start(*capture)?, options, consumer),
            Self::Feed(mut feed) => drive(feed.as_mut(), options, consumer),
            Self::Report(report) => report.replay(consumer),
        })
    }

    /// Writes what is selected. The `bystander` sees every event.
    pub fn write(
        self,
        options: &Options,
        writer: &mut dyn Writer,
        selection: Selection,
        bystander: &mut dyn Consumer,
    ) -> io::Result<Summary> {
        let mut collator = Collator::new(writer, selection);
        let summary = self.drive(options.clone(), &mut (&mut collator, bystander))?;
        collator.finish(&summary).map(|()| summary)
    }
}

/// Reads the input once beforehand, if the filter asks for what only its end can tell.
pub(crate) fn prepare(
    filter: &mut Filter,
    input: &mut Input,
    options: &Options,
    monitor: &mut dyn Consumer,
) -> io::Result<()> {
    if filter.needs_fates() || filter.names_exporter() && !input.is_live() {
        input.make_rereadable().map_err(io::Error::other)?;
        filter.context.fates = Readable::open(input, false)?.drive(options.clone(), monitor)?.ledger.fates;
    }
    if filter.source().contains("marked") {
        filter.context.annotations = Recorded::open(input)?.map(|report| report.annotations()).unwrap_or_default();
    }
    Ok(())
}
