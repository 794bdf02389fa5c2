//! One export, from its input to its file.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::convert::Converter;
use super::formats::csv::Csv;
use super::formats::html::Html;
use super::formats::json::{Findings, Json, Messages};
use super::formats::ndjson::Ndjson;
use super::formats::pcapng::write_pcapng;
use super::{Detail, ExportOptions, Output, protect};
use crate::analysis::{Analysis, ReportOptions, Summary, Writer};
use crate::dissect::Fates;
use crate::filter::Filter;

/// The formats of `export`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    /// A report that stands alone
    Json,
    /// One event per line
    Ndjson,
    /// The usage records, one value per row
    Csv,
    /// One page for a reader who has no baseview
    Html,
    /// The packets of the chosen connections, with violations as comments
    Pcapng,
}

impl Format {
    pub fn of_path(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_lowercase().as_str() {
            "json" => Some(Self::Json),
            "ndjson" | "jsonl" => Some(Self::Ndjson),
            "csv" => Some(Self::Csv),
            "html" | "htm" => Some(Self::Html),
            "pcapng" => Some(Self::Pcapng),
            _ => None,
        }
    }

    /// A writer that takes everything in one pass. `fates` are the final ones, if they are known already.
    pub fn writer<'a>(
        self,
        output: impl Write + 'a,
        options: ExportOptions,
        filter: Filter,
        fates: Option<Arc<Fates>>,
    ) -> io::Result<Box<dyn Writer + 'a>> {
        self.writer_with(output, Arc::new(Converter::new(options, filter, fates)?))
    }

    fn writer_with<'a>(self, output: impl Write + 'a, converter: Arc<Converter>) -> io::Result<Box<dyn Writer + 'a>> {
        Ok(match self {
            Self::Json => Box::new(Json::new(output, converter)),
            Self::Html => Box::new(Html::new(output, converter)),
            Self::Ndjson => Box::new(Ndjson::new(output, converter)?),
            Self::Csv => Box::new(Csv::new(output, converter)?),
            Self::Pcapng => {
                let reason = "pcapng needs the packets, which a live input does not keep; record them with `-w`";
                return Err(io::Error::other(reason));
            }
        })
    }
}

/// What to export, and where to.
#[derive(Clone, Debug)]
pub(crate) struct Export {
    pub format: Format,
    pub options: ExportOptions,
    /// `None` for standard output.
    pub path: Option<PathBuf>,
}

impl Export {
    /// Refuses what must not be done, before anything is read or written.
    pub fn check(&self, inputs: &[PathBuf]) -> io::Result<()> {
        if self.format == Format::Pcapng && self.options.redact {
            let reason = "pcapng holds the packets as they were, so it cannot be redacted; use another format";
            return Err(io::Error::other(reason));
        }
        protect(inputs, self.path.as_deref())
    }

    /// An export to a file that fails or is interrupted leaves nothing behind.
    pub fn run(&self, analysis: Analysis) -> io::Result<Summary> {
        let (output, draft) = Output::create(self.path.as_deref())?;
        let summary = self.write(analysis, output)?;
        draft.commit().map(|()| summary)
    }

    fn write(&self, analysis: Analysis, mut output: impl Write) -> io::Result<Summary> {
        if self.format == Format::Pcapng {
            return self.copy_packets(analysis, output);
        }
        // HTML lists no records, so it needs no fates.
        let needs_survey = self.format != Format::Html && !analysis.is_live();
        let analysis = if needs_survey { analysis.surveyed()? } else { analysis.ready_for_filter()? };
        let (analysis, whole_timings) = match self.options.around_violations {
            Some(radius) => analysis.around_violations(radius).map(|(analysis, timings)| (analysis, Some(timings)))?,
            None => (analysis, None),
        };
        let converter = Converter::new(self.options, analysis.active_filter().clone(), analysis.fates())?;
        let converter = Arc::new(Converter { whole_timings, ..converter });
        let mut source = analysis.open_source(self.format != Format::Csv)?;
        if self.options.is_live {
            source.follow_clock();
        }
        if self.format != Format::Json || converter.fates.is_none() {
            return analysis.write(source, self.format.writer_with(output, converter)?.as_mut(), &mut ());
        }
        // Reading the input once more spares the temporary file the largest part of the report.
        let summary = analysis.write(source, &mut Findings::new(&mut output, Arc::clone(&converter)), &mut ())?;
        analysis.write(analysis.open_source(false)?, &mut Messages::new(output, converter), &mut ())?;
        Ok(summary)
    }

    fn copy_packets(&self, analysis: Analysis, output: impl Write) -> io::Result<Summary> {
        if analysis.is_report() {
            return Err(io::Error::other("a report holds no packets; export its capture instead"));
        }
        let analysis = analysis.rereadable()?.ready_for_filter()?;
        let (mut survey, summary) = analysis.survey_violations(true)?;
        if self.options.around_violations.is_some() {
            survey.keep_violations_only();
        }
        write_pcapng(analysis.input(), &survey, summary.packets, output)?;
        analysis.check_interruption()?;
        Ok(summary)
    }
}

impl Analysis {
    /// Writes a report that [`Analysis::open`] reads again, with each message's fields and bytes.
    ///
    /// # Errors
    /// If the input is no readable capture, or `output` fails.
    pub fn write_report(&self, output: impl Write, options: ReportOptions) -> io::Result<Summary> {
        let format = if options.ndjson { Format::Ndjson } else { Format::Json };
        let options = ExportOptions { redact: options.redact, detail: Detail::FULL, ..ExportOptions::default() };
        Export { format, options, path: None }.write(self.clone(), io::BufWriter::new(output))
    }
}
