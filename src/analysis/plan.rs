//! Plans the passes over an input that an answer needs.
//!
//! A record's fate is known only when the input has ended, and its template may be sent only after it. So an answer
//! about single records first takes a **survey**: one pass that keeps the fates and the definitions. The later passes
//! read the same packets, and know both from the start.

use std::io;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::caveats::Caveat;
use super::collator::{Collator, Selection, WithoutMessages, Writer};
use super::pass::{Consumer, Observer};
use super::recorded::Recorded;
use super::source::InputSource;
use super::summary::Summary;
use super::timings::WholeTimings;
use super::violation_survey::ViolationSurvey;
use crate::capture::{GrowthGuard, Input};
use crate::dissect::{Fates, Options, PROTOCOLS};
use crate::filter::Filter;
use crate::util::text::suggest;

/// An input, and how to read it. Cloning is cheap.
#[derive(Clone)]
pub struct Analysis {
    input: Input,
    /// The content of the input, if that is a report.
    report: Option<Arc<Recorded>>,
    pub(super) options: Options,
    selection: Selection,
    pub(super) observer: Option<Arc<dyn Observer>>,
    /// The result of the survey, once it has been taken.
    survey: Option<Arc<Summary>>,
}

impl Analysis {
    /// Opens captures, and those in folders, as one input in time order; or one JSON or NDJSON report.
    /// `-` is standard input. Every answer reads the input anew, so a piped capture can give only one.
    ///
    /// # Errors
    /// If the input is a report that cannot be read. A faulty capture fails when an answer is asked for.
    pub fn open(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> io::Result<Self> {
        let paths = paths.into_iter().map(|path| path.as_ref().to_owned()).collect();
        Self::of_input(Input { paths, ..Input::default() }, Options::default())
    }

    pub(crate) fn of_input(input: Input, options: Options) -> io::Result<Self> {
        let report = Recorded::open(&input)?.map(Arc::new);
        let analysis = Self { input, report, options, selection: Selection::default(), observer: None, survey: None };
        Ok(analysis.filter(Filter::default()))
    }

    /// Limits what is listed or added up. Everything is still analysed.
    #[must_use]
    pub fn filter(mut self, mut filter: Filter) -> Self {
        if let Some(report) = self.report.as_ref().filter(|_| filter.context.annotations.is_empty()) {
            filter.context.annotations = report.annotations();
        }
        filter.context.fates = self.fates().unwrap_or_default();
        self.selection = Selection::matching(filter);
        self
    }

    /// Sets how long an ACK or a response may take. By default it is 10 s in BASE and 60 s otherwise.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = Some(timeout);
        self
    }

    /// Takes the connections on these ports for `base-v3`, `base-v1`, `crane` or `ipdr-sp`, whatever they look like.
    ///
    /// # Errors
    /// If there is no such protocol.
    pub fn decode_as(mut self, ports: RangeInclusive<u16>, protocol: &str) -> io::Result<Self> {
        self.options.forced.push((ports, protocol_index(protocol).map_err(io::Error::other)?));
        Ok(self)
    }

    /// Tells `observer` of notes and progress, and lets it interrupt.
    #[must_use]
    pub fn observer(mut self, observer: Arc<dyn Observer>) -> Self {
        self.observer = Some(observer);
        self
    }

    /// The ledger, the incidents and the count of violations.
    ///
    /// # Errors
    /// If the input is no readable capture.
    pub fn summary(&self) -> io::Result<Summary> {
        self.open_source(false)?.run(self.options.clone(), self.observer.clone(), &mut ())
    }

    pub(crate) fn input(&self) -> &Input {
        &self.input
    }

    pub(crate) fn options(&self) -> &Options {
        &self.options
    }

    pub(crate) fn active_filter(&self) -> &Filter {
        self.selection.filter()
    }

    pub(crate) fn is_report(&self) -> bool {
        self.report.is_some()
    }

    /// Whether the input arrives as it happens, and so can be read only once.
    pub(crate) fn is_live(&self) -> bool {
        self.report.is_none() && self.input.is_live()
    }

    /// The final fates, if they are known already.
    pub(crate) fn fates(&self) -> Option<Arc<Fates>> {
        let of_survey = || self.survey.as_ref().map(|survey| Arc::clone(&survey.ledger.fates));
        self.report.as_ref().map(|report| report.fates()).or_else(of_survey)
    }

    /// Opens the input for one pass. `hashing` has the SHA-256 of each file taken.
    pub(crate) fn open_source(&self, hashing: bool) -> io::Result<InputSource> {
        Ok(match &self.report {
            Some(report) => InputSource::Report(Arc::clone(report)),
            None => InputSource::Capture(Box::new(self.input.open(hashing).map_err(io::Error::other)?)),
        })
    }

    /// Fails if the observer wants the work to end.
    pub(crate) fn check_interruption(&self) -> io::Result<()> {
        let progress = super::Progress { bytes: 0, total_bytes: None };
        let is_interrupted = self.observer.as_ref().is_some_and(|observer| observer.progress(progress).is_break());
        if is_interrupted && !self.is_live() { Err(io::ErrorKind::Interrupted.into()) } else { Ok(()) }
    }

    /// Copies a pipe to a temporary file.
    pub(crate) fn rereadable(mut self) -> io::Result<Self> {
        if self.report.is_none() {
            self.input.make_rereadable().map_err(io::Error::other)?;
        }
        Ok(self)
    }

    /// Takes the survey, unless the fates are known already.
    pub(crate) fn surveyed(self) -> io::Result<Self> {
        if self.fates().is_some() {
            return Ok(self);
        }
        let mut analysis = self.rereadable()?;
        let skips_counters = analysis.options.skips_counters && !analysis.active_filter().names_anomaly();
        let options = Options { skips_counters, ..analysis.options.clone() };
        let mut survey = analysis.open_source(false)?.run(options, analysis.observer.clone(), &mut ())?;
        Arc::make_mut(&mut analysis.options.definitions).add_hindsight(std::mem::take(&mut survey.definitions));
        analysis.options.omits_ledger = true;
        analysis.input.growth_guard = Some(GrowthGuard::after(&survey.origins, survey.packets));
        analysis.survey = Some(Arc::new(survey));
        let filter = analysis.active_filter().clone();
        Ok(analysis.filter(filter))
    }

    /// Takes the survey if the filter asks for what only the end of the input can tell.
    pub(crate) fn ready_for_filter(self) -> io::Result<Self> {
        let filter = self.active_filter();
        if filter.needs_fates() || filter.names_exporter() && !self.is_live() { self.surveyed() } else { Ok(self) }
    }

    /// Finds the violations and the connections that pass the filter.
    pub(crate) fn survey_violations(&self, wants_comments: bool) -> io::Result<(ViolationSurvey, Summary)> {
        let mut survey = ViolationSurvey::new(self.active_filter().clone(), wants_comments);
        let mut summary =
            self.clone().filter(Filter::default()).write(self.open_source(false)?, &mut survey, &mut ())?;
        summary.add_caveats(Caveat::of_filter(self.active_filter()));
        Ok((survey, summary))
    }

    /// Narrows the selection to each violation and `radius` messages either side. Also returns the latencies of the
    /// whole input, which the narrowed passes no longer see.
    pub(crate) fn around_violations(self, radius: u64) -> io::Result<(Self, WholeTimings)> {
        let mut analysis = self.surveyed()?;
        let (mut survey, _) = analysis.survey_violations(false)?;
        let timings = survey.take_timings();
        analysis.selection = Selection::around(survey, radius, analysis.active_filter().clone());
        Ok((analysis, timings))
    }

    /// Has the summary list what the peers announced.
    pub(crate) fn collecting_announcements(mut self) -> Self {
        self.options.collect_announcements = true;
        self
    }

    /// Completes the summary of a later pass with what the survey found, and with the caveats of the filter.
    pub(super) fn complete(&self, later: Summary) -> Summary {
        let mut summary = match &self.survey {
            Some(survey) => {
                let mut summary = Summary::clone(survey);
                // The ledger is that of the survey, and so is the count of the records that the ledger has no usage for.
                summary.add_caveats(
                    later.caveats().iter().filter(|caveat| caveat.kind != super::CaveatKind::Undecoded).cloned(),
                );
                summary.origins = later.origins;
                summary.announcements = later.announcements;
                summary
            }
            None => later,
        };
        summary.add_caveats(Caveat::of_filter(self.active_filter()));
        summary
    }

    /// Hands what is selected of `source` to `writer`. `companion` sees every event.
    pub(crate) fn write(
        &self,
        source: InputSource,
        writer: &mut dyn Writer,
        companion: &mut dyn Consumer,
    ) -> io::Result<Summary> {
        let run = |consumer: &mut dyn Consumer| {
            source.run(self.options.clone(), self.observer.clone(), &mut (consumer, companion))
        };
        let summary = if self.selection.is_everything() && !writer.wants_messages() {
            let mut consumer = WithoutMessages::new(writer);
            let summary = run(&mut consumer)?;
            consumer.finish().map(|()| summary)?
        } else {
            let mut collator = Collator::new(writer, self.selection.clone());
            let mut summary = run(&mut collator)?;
            summary.add_caveats(collator.finish()?);
            summary
        };
        let summary = self.complete(summary);
        writer.finish(&summary)?;
        Ok(summary)
    }
}

/// The place of the protocol with this name among all.
pub(crate) fn protocol_index(name: &str) -> Result<usize, String> {
    let names = || PROTOCOLS.iter().map(|protocol| protocol.name);
    let index = names().position(|known| known.eq_ignore_ascii_case(name.trim()));
    index.ok_or_else(|| format!("`{name}` is no protocol{}", suggest(name, names())))
}

impl std::fmt::Debug for Analysis {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Analysis").field("input", &self.input).finish_non_exhaustive()
    }
}
