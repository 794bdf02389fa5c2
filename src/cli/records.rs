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
use crate::report::{Arrangement, Output, RecordsFormat, RecordsJob, Sort, list_fields, protect};
use crate::util::system::screen_size;

// The arguments of `records`.
#[derive(Debug, Args)]
#[group(skip)]
#[command(after_help = "\
Examples:
  baseview records link.pcap -Y 'fate == lost' -o lost.csv
  baseview records link.pcap --by field.customer,hour
  baseview records cmts.pcap --by CmMacAddr --top 10
  baseview records link.pcap --by exporter --sum octets
  baseview records cmts.pcap -Y 'fate == lost' --format xdr -o documents/

A record's fate is `delivered` if any transmission of it was acknowledged, `lost` if provably none
was, and `unknown` where the capture does not tell.")]
pub struct Arguments {
    /// Print totals by these keys: exporter, address, name, protocol, fate, connection, minute, hour, day, month, or a field
    #[arg(long, value_name = "KEY", value_delimiter = ',', value_parser = Key::parse)]
    by: Vec<Key>,
    /// Add up these fields too, although no load type says that they are usage
    #[arg(long, value_name = "FIELD", value_delimiter = ',')]
    sum: Vec<String>,
    /// Count the different values of this key in each total
    #[arg(long, value_name = "KEY", value_parser = Key::parse)]
    distinct: Option<Key>,
    /// Sort by this column: numbers largest first and text from A, unless `:asc` or `:desc` follows
    #[arg(long, value_name = "COLUMN", value_parser = Sort::parse)]
    sort: Option<Sort>,
    /// Write only the first rows; of totals, those with the most usage
    #[arg(long, value_name = "N")]
    top: Option<usize>,
    /// Write only these columns of a table or of CSV, in this order
    #[arg(long, value_name = "COLUMN", value_delimiter = ',')]
    columns: Vec<String>,
    /// Share each record's usage among the hours or minutes that it covers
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
    let Arguments {
        by,
        sum: sums,
        distinct,
        sort,
        top,
        columns,
        spread,
        format,
        output,
        base_types,
        redact,
        source,
        analysis,
    } = arguments;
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
    if format == RecordsFormat::Xdr && (sort.is_some() || top.is_some() || distinct.is_some()) {
        bail!("a document holds records as they were sent, so `--sort`, `--top` and `--distinct` need another format");
    }
    if !columns.is_empty() && !matches!(format, RecordsFormat::Text | RecordsFormat::Csv) {
        bail!("`--columns` needs a table or CSV");
    }
    let width = screen_size().filter(|_| path.is_none() && format == RecordsFormat::Text).map(|(width, _)| width);
    let arrangement = Arrangement { sort, top, columns, width };
    if base_types && format != RecordsFormat::Xdr {
        bail!("`--base-types` needs `--format xdr`");
    }
    protect(&input.paths, path.as_deref())?;
    let analysis = analysis.of(input)?.rereadable()?;
    let monitor = Monitor::new(path.is_none()).start(path.is_some())?;
    let grouping = Grouping::by_keys(by).summing(sums.iter().map(String::as_str));
    let grouping = if spread { grouping.spreading() } else { grouping };
    let grouping = distinct.into_iter().fold(grouping, Grouping::counting);
    let (summary, warnings) = RecordsJob { format, grouping, arrangement, redact, base_types, path }
        .run(&analysis.observer(monitor.clone()))?;
    monitor.finish(&summary, bears_on_totals);
    warnings.into_iter().for_each(warn);
    Ok(ExitCode::SUCCESS)
}

// The arguments of `fields`.
#[derive(Debug, Args)]
#[group(skip)]
pub struct FieldsArguments {
    #[command(flatten)]
    source: InputArguments,
    #[command(flatten)]
    analysis: AnalysisArguments,
}

pub fn fields(arguments: FieldsArguments) -> anyhow::Result<ExitCode> {
    let analysis = arguments.analysis.of(arguments.source.input()?)?.rereadable()?;
    let monitor = Monitor::new(true).start(false)?;
    let summary = list_fields(&analysis.observer(monitor.clone()), &mut Output::stdout())?;
    monitor.finish(&summary, bears_on_totals);
    Ok(ExitCode::SUCCESS)
}
