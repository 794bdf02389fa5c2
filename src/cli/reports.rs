//! `check`, `stats` and `export`.

use std::io::{self, ErrorKind, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::bail;
use clap::{Args, ValueEnum};

use super::args::{Analysis, Source, format_of};
use super::manual::find_rule;
use super::monitor::Monitor;
use super::status::FOUND;
use super::view::DetailArguments;
use crate::capture::Input;
use crate::dissect::{Account, Options, Rule, Severity};
use crate::report::{Check, Detail, Export, Format, Gate, Output, Readable, Recipe, Selection, Stats};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Threshold {
    /// Errors
    Error,
    /// Errors and warnings
    Warning,
    /// Lost or missing records
    Loss,
}

#[derive(Debug, Args)]
#[command(
    after_help = "Examples:\n  baseview check link.pcap\n  baseview check link.pcap --timeout 30s --allow base.close.abrupt --fail-on error"
)]
pub struct CheckArguments {
    /// Neither list this rule nor fail on it; repeat it, or separate rules by commas
    #[arg(long, value_name = "RULE", value_delimiter = ',', value_parser = find_rule)]
    allow: Vec<&'static Rule>,
    /// What gives exit status 1; a severity and `loss` can be combined, as in `error,loss`
    #[arg(long, value_name = "WHAT", default_value = "warning", value_delimiter = ',')]
    fail_on: Vec<Threshold>,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    analysis: Analysis,
}

#[derive(Debug, Args)]
#[command(after_help = "Example:\n  baseview stats link.pcap -Y 'connection == 2'")]
pub struct StatsArguments {
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    analysis: Analysis,
}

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
    source: Source,
    #[command(flatten)]
    analysis: Analysis,
}

/// A live input has no end but the user's Ctrl-C, after which the result is still wanted.
fn monitor(input: &Input) -> io::Result<Monitor> {
    if input.is_live() { Monitor::new(false).catch_signals() } else { Ok(Monitor::new(false)) }
}

pub fn check(arguments: CheckArguments) -> anyhow::Result<ExitCode> {
    let mut input = arguments.source.input()?;
    let (filter, options) = (arguments.analysis.filter_for(&mut input)?, arguments.analysis.options());
    let (source, mut monitor, mut check) = (Readable::open(&input, false)?, monitor(&input)?, Check::default());
    let severities = [(Threshold::Warning, Severity::Warning), (Threshold::Error, Severity::Error)];
    let least = severities
        .into_iter()
        .find(|(threshold, _)| arguments.fail_on.contains(threshold))
        .map(|(_, severity)| severity);
    let mut gate = Gate::new(arguments.allow, least);
    let mut bystanders = (&mut gate, &mut monitor);
    let summary = if filter.is_empty() {
        source.drive(options.clone(), &mut (&mut check, &mut bystanders))?
    } else {
        source.write(&options, &mut check, Selection::matching(filter.clone()), &mut bystanders)?
    };
    monitor.finish(&filter);
    match check.print(&gate, &summary, &mut Output::stdout()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(
            if gate.has_failed()
                || arguments.fail_on.contains(&Threshold::Loss) && summary.ledger.accounts.iter().any(Account::has_loss)
            {
                FOUND.into()
            } else {
                ExitCode::SUCCESS
            },
        ),
    }
}

pub fn stats(arguments: StatsArguments) -> anyhow::Result<ExitCode> {
    let mut input = arguments.source.input()?;
    let (filter, options) = (
        arguments.analysis.filter_for(&mut input)?,
        Options { collect_announcements: true, skips_counters: true, ..arguments.analysis.options() },
    );
    let (source, mut monitor) = (Readable::open(&input, false)?, monitor(&input)?);
    source.write(&options, &mut Stats::new(Output::stdout()), Selection::matching(filter.clone()), &mut monitor)?;
    monitor.finish(&filter);
    Ok(ExitCode::SUCCESS)
}

pub fn export(arguments: ExportArguments) -> anyhow::Result<ExitCode> {
    let ExportArguments { format, output, redact, around_violations, detail, source, analysis } = arguments;
    let (mut input, path) = (source.input()?, output.filter(|path| path.as_os_str() != "-"));
    let (filter, format) = (
        analysis.filter_for(&mut input)?,
        format.unwrap_or_else(|| format_of(path.as_deref(), Format::of_path, Format::Json)),
    );
    let detail = if format == Format::Json { Detail::FULL } else { detail.into() };
    let mut export = Export {
        format,
        recipe: Recipe { filter: filter.clone(), around_violations, redact, detail, ..Recipe::default() },
        path,
    };
    export.check(&input.paths)?;
    if format == Format::Pcapng && export.path.is_none() && io::stdout().is_terminal() {
        bail!("pcapng is binary; name a file with `-o`, or redirect the output");
    }
    if export.reads_twice() {
        input.make_rereadable()?;
    }
    // A file must give the same lines through a pipe, so only an interface is taken to be live.
    export.recipe.is_live = format == Format::Ndjson && input.interface.is_some();
    let mut monitor = Monitor::new(export.path.is_none());
    if export.path.is_some() || input.is_live() {
        monitor = monitor.catch_signals()?;
    }
    let is_interrupted = Arc::clone(&monitor.is_interrupted);
    export.run(&input, &analysis.options(), &mut monitor, &is_interrupted)?;
    monitor.finish(&filter);
    Ok(ExitCode::SUCCESS)
}
