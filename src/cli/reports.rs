//! `check`, `stats` and `export`.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::bail;
use clap::{Args, ValueEnum};

use super::args::{AnalysisArguments, InputArguments, format_of};
use super::manual::find_rule;
use super::monitor::{Monitor, bears_on_totals, is_mistake};
use super::status::FOUND;
use super::view::DetailArguments;
use crate::analysis::Analysis;
use crate::dissect::{Rule, Severity};
use crate::report::{Check, Detail, Export, ExportOptions, Format, Output, Stats, screenful};
use crate::util::system::screen_size;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Threshold {
    /// Errors
    Error,
    /// Errors and warnings
    Warning,
    /// Lost or missing records
    Loss,
    /// Records whose fate is unknown, or that the capture may have missed
    Unknown,
    /// Usage that is probably wrong
    Anomaly,
}

// The arguments of `check`.
#[derive(Debug, Args)]
#[command(
    after_help = "Examples:\n  baseview check link.pcap\n  baseview check link.pcap --timeout 30s --allow base.close.abrupt --fail-on error"
)]
pub struct CheckArguments {
    /// Neither list this rule nor fail on it; repeat it, or separate rules by commas
    #[arg(long, value_name = "RULE", value_delimiter = ',', value_parser = find_rule)]
    allow: Vec<&'static Rule>,
    /// What gives exit status 1; several can be combined, as in `error,loss,unknown`
    #[arg(long, value_name = "WHAT", default_value = "warning", value_delimiter = ',')]
    fail_on: Vec<Threshold>,
    /// Print everything, although it does not fit the terminal
    #[arg(short, long)]
    all: bool,
    #[command(flatten)]
    source: InputArguments,
    #[command(flatten)]
    analysis: AnalysisArguments,
}

// The arguments of `stats`.
#[derive(Debug, Args)]
#[command(after_help = "Example:\n  baseview stats link.pcap -Y 'connection == 2'")]
pub struct StatsArguments {
    #[command(flatten)]
    source: InputArguments,
    #[command(flatten)]
    analysis: AnalysisArguments,
}

// The arguments of `export`.
#[derive(Debug, Args)]
#[command(after_help = "\
Examples:
  baseview export link.pcap --around-violations 5 --redact -o report.json
  baseview export link.pcap --format ndjson | jq 'select(.event == \"record\")'
  baseview export link.pcap --redact -o report.html
  baseview export link.pcap -Y 'connection == 2' -o one.pcapng

JSON always holds field trees and bytes. `-V` and `-x` add them to NDJSON.
CSV has every transmission; for lost usage, use `baseview records -Y 'fate == lost'`.")]
pub struct ExportArguments {
    /// The format (default: by the extension of PATH, else json)
    #[arg(long)]
    format: Option<Format>,
    /// Write to this file, which appears whole or not at all (default: standard output)
    #[arg(short, long, short_alias = 'w', value_name = "PATH")]
    output: Option<PathBuf>,
    /// Replace values, free text and addresses by pseudonyms, and leave out raw bytes
    #[arg(long)]
    redact: bool,
    /// Keep only each violation, N messages of its connection either side, and the handshake
    #[arg(long, value_name = "N")]
    around_violations: Option<u64>,
    #[command(flatten)]
    detail: DetailArguments,
    #[command(flatten)]
    source: InputArguments,
    #[command(flatten)]
    analysis: AnalysisArguments,
}

/// A live input has no end but the user's Ctrl-C, after which the result is still wanted.
fn monitored(analysis: Analysis) -> io::Result<(Analysis, Arc<Monitor>)> {
    let monitor = Monitor::new(false).start(analysis.is_live())?;
    Ok((analysis.observer(monitor.clone()).ready_for_filter()?, monitor))
}

pub fn check(arguments: CheckArguments) -> anyhow::Result<ExitCode> {
    let (analysis, monitor) = monitored(arguments.analysis.of(arguments.source.input()?)?)?;
    let mut check = Check::new(arguments.allow);
    let summary = analysis.write(analysis.open_source(false)?, &mut check, &mut ())?;
    monitor.finish(&summary, is_mistake);
    let has_failed = arguments.fail_on.iter().any(|threshold| match threshold {
        Threshold::Error => check.finds(Severity::Error, &summary),
        Threshold::Warning => check.finds(Severity::Warning, &summary),
        Threshold::Loss => summary.has_loss(),
        Threshold::Unknown => summary.has_unknown(),
        Threshold::Anomaly => !summary.anomalies().is_empty(),
    });
    let mut text = Vec::new();
    check.print(&summary, &mut text)?;
    if let Some((width, height)) = screen_size().filter(|_| !arguments.all) {
        text = screenful(&String::from_utf8_lossy(&text), width, height).into_bytes();
    }
    let mut output = Output::stdout();
    match output.write_all(&text).and_then(|()| output.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(if has_failed { FOUND.into() } else { ExitCode::SUCCESS }),
    }
}

pub fn stats(arguments: StatsArguments) -> anyhow::Result<ExitCode> {
    let (analysis, monitor) = monitored(arguments.analysis.of(arguments.source.input()?)?)?;
    let analysis = analysis.collecting_announcements();
    let summary = analysis.write(analysis.open_source(false)?, &mut Stats::new(Output::stdout()), &mut ())?;
    monitor.finish(&summary, bears_on_totals);
    Ok(ExitCode::SUCCESS)
}

pub fn export(arguments: ExportArguments) -> anyhow::Result<ExitCode> {
    let ExportArguments { format, output, redact, around_violations, detail, source, analysis } = arguments;
    let input = source.input()?;
    let path = output.filter(|path| path.as_os_str() != "-");
    let format = format.unwrap_or_else(|| format_of(path.as_deref(), Format::of_path, Format::Json));
    let detail = if format == Format::Json { Detail::FULL } else { detail.into() };
    // A file must give its messages in the same order through a pipe, so only an interface is taken to be live.
    let is_live = format == Format::Ndjson && input.interface.is_some();
    let export = Export { format, options: ExportOptions { around_violations, redact, detail, is_live }, path };
    export.check(&input.paths)?;
    if format == Format::Pcapng && export.path.is_none() && io::stdout().is_terminal() {
        bail!("pcapng is binary; name a file with `-o`, or redirect the output");
    }
    let analysis = analysis.of(input)?;
    let monitor = Monitor::new(export.path.is_none()).start(export.path.is_some() || analysis.is_live())?;
    let is_from_report = analysis.is_report();
    let summary = export.run(analysis.observer(monitor.clone()))?;
    // The other formats have their caveats in them, or show no total.
    monitor.finish(&summary, if format == Format::Csv || is_from_report { bears_on_totals } else { is_mistake });
    Ok(ExitCode::SUCCESS)
}
