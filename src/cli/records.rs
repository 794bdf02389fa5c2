//! `records`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::bail;
use clap::Args;

use super::args::{Analysis, Source, format_of};
use super::monitor::Monitor;
use super::status::warn;
use crate::report::{Key, RecordsFormat, RecordsJob, protect};

#[derive(Debug, Args)]
#[group(skip)]
#[command(after_help = "\
Examples:
  baseview records link.pcap -Y 'fate == lost' -o lost.csv
  baseview records link.pcap --by field.customer,hour
  baseview records link.pcap --by exporter --sum octets
  baseview records cmts.pcap -Y 'fate == lost' --format xdr -o documents/

A record's fate is `delivered` if any transmission of it was acknowledged, `lost` if provably none
was, and `unknown` where the capture does not tell.")]
pub struct Arguments {
    /// Print totals by these keys: exporter, address, name, protocol, fate, connection, hour, day, field.NAME
    #[arg(long, value_name = "KEY", value_delimiter = ',', value_parser = Key::parse)]
    by: Vec<Key>,
    /// Add up these fields too, although no load type says that they are usage
    #[arg(long, value_name = "FIELD", value_delimiter = ',')]
    sum: Vec<String>,
    /// The format (default: by the extension of PATH, else text)
    #[arg(long)]
    format: Option<RecordsFormat>,
    /// Write to this file, or several IPDR/XDR documents to this folder (default: standard output)
    #[arg(short, long, short_alias = 'w', value_name = "PATH")]
    output: Option<PathBuf>,
    /// Replace values, names and addresses by pseudonyms
    #[arg(long)]
    redact: bool,
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    analysis: Analysis,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let Arguments { by, sum: sums, format, output, redact, source, analysis } = arguments;
    let (mut input, filter, path) =
        (source.input()?, analysis.filter()?, output.filter(|path| path.as_os_str() != "-"));
    let format = format.unwrap_or_else(|| format_of(path.as_deref(), RecordsFormat::of_path, RecordsFormat::Text));
    if format == RecordsFormat::Xdr {
        if redact || !by.is_empty() || !sums.is_empty() {
            bail!("a document holds records as they were sent, so `--by`, `--sum` and `--redact` need another format");
        } else if path.is_none() && io::stdout().is_terminal() {
            bail!("IPDR/XDR is binary; name a file or a folder with `-o`");
        }
    }
    protect(&input.paths, path.as_deref())?;
    input.make_rereadable()?;
    let mut monitor = if path.is_some() { Monitor::new(false).catch_signals()? } else { Monitor::new(true) };
    let (job, is_interrupted) =
        (RecordsJob { format, by, sums, filter: filter.clone(), redact, path }, Arc::clone(&monitor.is_interrupted));
    let warnings = job.run(&input, &analysis.options(), &mut monitor, || is_interrupted.load(Ordering::Relaxed))?;
    monitor.finish(&filter);
    warnings.into_iter().for_each(warn);
    Ok(ExitCode::SUCCESS)
}
