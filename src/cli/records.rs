//! `records`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::bail;
use clap::Args;

use super::args::{AnalysisArguments, InputArguments, format_of};
use super::monitor::{Monitor, bears_on_totals};
use super::status::warn;
use crate::analysis::{Grouping, Key};
use crate::report::{RecordsFormat, RecordsJob, protect};

// The arguments of `records`.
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
    /// Share each record's usage among the hours that it covers
    #[arg(long, requires = "by")]
    spread: bool,
    /// The format (default: by the extension of PATH, else text)
    #[arg(long)]
    format: Option<RecordsFormat>,
    /// Write to this file, or several IPDR/XDR documents to this folder (default: standard output)
    #[arg(short, long, short_alias = 'w', value_name = "PATH")]
    output: Option<PathBuf>,
    /// In IPDR/XDR, give base type IDs only, since IPDR.org's reader rejects derived ones
    #[arg(long)]
    base_types: bool,
    /// Replace values, names and addresses by pseudonyms
    #[arg(long)]
    redact: bool,
    #[command(flatten)]
    source: InputArguments,
    #[command(flatten)]
    analysis: AnalysisArguments,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let Arguments { by, sum: sums, spread, format, output, base_types, redact, source, analysis } = arguments;
    let input = source.input()?;
    let path = output.filter(|path| path.as_os_str() != "-");
    let format = format.unwrap_or_else(|| format_of(path.as_deref(), RecordsFormat::of_path, RecordsFormat::Text));
    if format == RecordsFormat::Xdr {
        if redact || !by.is_empty() || !sums.is_empty() {
            bail!("a document holds records as they were sent, so `--by`, `--sum` and `--redact` need another format");
        } else if path.is_none() && io::stdout().is_terminal() {
            bail!("IPDR/XDR is binary; name a file or a folder with `-o`");
        }
    }
    if base_types && format != RecordsFormat::Xdr {
        bail!("`--base-types` needs `--format xdr`");
    }
    protect(&input.paths, path.as_deref())?;
    let analysis = analysis.of(input)?.rereadable()?;
    let monitor = Monitor::new(path.is_none()).start(path.is_some())?;
    let grouping = Grouping::by_keys(by).summing(sums.iter().map(String::as_str));
    let grouping = if spread { grouping.spreading() } else { grouping };
    let (summary, warnings) =
        RecordsJob { format, grouping, redact, base_types, path }.run(&analysis.observer(monitor.clone()))?;
    monitor.finish(&summary, bears_on_totals);
    warnings.into_iter().for_each(warn);
    Ok(ExitCode::SUCCESS)
}
