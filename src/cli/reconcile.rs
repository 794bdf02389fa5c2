//! `reconcile`.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::bail;
use clap::Args;

use super::args::{AnalysisArguments, InputArguments};
use super::monitor::Monitor;
use super::status::{FOUND, warn};
use crate::capture::list_folders;
use crate::report::{DiscrepancyFormat, Output, protect, summary_lines, write_discrepancies};

// The arguments of `reconcile`.
#[derive(Debug, Args)]
#[group(skip)]
#[command(after_help = "\
Examples:
  baseview reconcile cmts.pcap --with /var/spool/ipdr/
  baseview reconcile link.pcap --with billing.csv --map Kunde=customer --format csv -o differences.csv

Exit status: 0 the files agree with the wire; 1 they differ; 2 they could not be compared.")]
pub struct Arguments {
    /// What was stored: CSV, NDJSON, IPDR XML or XDR, as files or folders, compressed or not
    #[arg(long, value_name = "PATH", required = true, num_args = 1..)]
    with: Vec<PathBuf>,
    /// The field that a column holds, if its name is another
    #[arg(long, value_name = "COLUMN=FIELD", value_parser = column_and_field)]
    map: Vec<(String, String)>,
    /// The format
    #[arg(long, default_value = "text")]
    format: DiscrepancyFormat,
    /// Write to this file (default: standard output)
    #[arg(short, long, value_name = "PATH")]
    output: Option<PathBuf>,
    #[command(flatten)]
    source: InputArguments,
    #[command(flatten)]
    analysis: AnalysisArguments,
}

fn column_and_field(text: &str) -> Result<(String, String), &'static str> {
    let (column, field) = text.rsplit_once('=').ok_or("write it like `Kunde=customer`")?;
    Ok((column.trim().to_owned(), field.trim().to_owned()))
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let Arguments { with, map, format, output, source, analysis } = arguments;
    let input = source.input()?;
    let path = output.filter(|path| path.as_os_str() != "-");
    let mut files: Vec<_> = list_folders(&with)?.into_iter().map(|listed| listed.path).collect();
    // A file that is named twice would double every record.
    let mut seen = std::collections::BTreeSet::new();
    files.retain(|file| seen.insert(file.canonicalize().unwrap_or_else(|_| file.clone())));
    if let Some(pipe) = files.iter().find(|file| file.exists() && !file.is_file()) {
        bail!("{} is read twice, so it must be a file", pipe.display());
    }
    protect(&[input.paths.as_slice(), &files].concat(), path.as_deref())?;
    let analysis = analysis.of(input)?.rereadable()?;
    if !analysis.active_filter().is_empty() {
        bail!("a filter would make the rows of all other records extra; choose from the result instead");
    }
    let monitor = Monitor::new(false).start(path.is_some())?;
    let result = analysis.observer(monitor.clone()).reconcile(&files, &map)?;
    monitor.finish(&result.summary, |_| false);
    if format != DiscrepancyFormat::Text || path.is_some() {
        summary_lines(&result).into_iter().for_each(warn);
    }
    let (output, draft) = Output::create(path.as_deref())?;
    match write_discrepancies(&result, format, output).and_then(|()| draft.commit()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(if result.differs { FOUND.into() } else { ExitCode::SUCCESS }),
    }
}
