//! The arguments that several commands share.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{anyhow, bail};
use clap::Args;

use super::status::warn;
use crate::analysis::{Analysis, Definitions, protocol_index};
use crate::capture::Input;
use crate::dissect::{KeyLog, Options};
use crate::filter::Filter;
use crate::preferences::Preferences;

use crate::util::text::parse_duration;

// What to read.
#[derive(Debug, Args)]
#[command(next_help_heading = "Input")]
pub struct InputArguments {
    /// Captures or folders of them, read as one in time order, or one JSON report; `-` is standard input
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Read this capture, like FILE
    #[arg(short = 'r', long = "read-file", value_name = "FILE")]
    more_files: Vec<PathBuf>,
    /// Capture from a network interface (needs the `live` build feature)
    #[arg(short, long, value_name = "NAME", conflicts_with_all = ["files", "more_files"])]
    interface: Option<String>,
    /// Follow FILE as it grows, and the files that a rotation puts after it
    #[arg(long, conflicts_with = "interface")]
    tail: bool,
    /// Capture only the packets that pass this libpcap filter
    #[arg(short = 'f', long, value_name = "BPF")]
    capture_filter: Option<String>,
    /// Stop after this many packets
    #[arg(short = 'c', long, value_name = "N")]
    packet_count: Option<u64>,
    /// Accepted for tshark's sake; names are never resolved
    #[arg(short = 'n', action = clap::ArgAction::Count)]
    numeric: u8,
    #[arg(short = 'T', hide = true, value_name = "FORMAT", value_parser = output_type)]
    output_type: Option<String>,
}

impl InputArguments {
    pub fn input(self) -> anyhow::Result<Input> {
        let paths = [self.files, self.more_files].concat();
        match (&self.interface, &self.capture_filter) {
            (None, Some(_)) => bail!("`-f` filters what `-i` captures; to choose messages from a file, use `-Y`"),
            (None, _) if paths.is_empty() => {
                bail!("name a capture file, `-` for standard input, or an interface with `-i`")
            }
            _ if self.tail && paths.len() != 1 => {
                bail!("`--tail` follows one file; name the first that you want to see")
            }
            _ if paths.iter().any(|path| path.as_os_str() == "-")
                && std::io::IsTerminal::is_terminal(&std::io::stdin()) =>
            {
                bail!("standard input is a terminal; pipe a capture into `-`")
            }
            _ => Ok(Input {
                paths,
                interface: self.interface.map(|name| (name, self.capture_filter)),
                is_tail: self.tail,
                packet_limit: self.packet_count,
                ..Input::default()
            }),
        }
    }
}

// How to analyse it.
#[derive(Debug, Args)]
#[command(next_help_heading = "Analysis")]
pub struct AnalysisArguments {
    /// Show only the messages that pass this filter; all are still analysed
    #[arg(short = 'Y', long, value_name = "FILTER")]
    display_filter: Option<String>,
    /// Force a protocol on a port, as in `7000,crane` or `tcp.port==7000-7010,base-v3`
    #[arg(short, long, value_name = "PORT,PROTOCOL", value_parser = decode_as)]
    decode_as: Vec<ForcedProtocol>,
    /// How long an ACK or a response may take (default: 10s for BASE, 60s otherwise)
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    pub timeout: Option<Duration>,
    /// Decode records with the registrations and templates in this capture or JSON report
    #[arg(long, value_name = "FILE", value_parser = definitions)]
    definitions: Vec<Definitions>,
    /// Decrypt TLS with the secrets in this file, as `SSLKEYLOGFILE` gets them
    #[arg(long, value_name = "FILE", value_parser = key_log)]
    keylog: Option<KeyLog>,
}

impl AnalysisArguments {
    pub fn options(&self) -> Options {
        let mut options = Options {
            timeout: self.timeout,
            forced: self.decode_as.iter().flatten().cloned().collect(),
            key_log: self.keylog.clone().unwrap_or_default(),
            ..Options::default()
        };
        self.definitions.iter().for_each(|definitions| definitions.lend_to(&mut options));
        options
    }

    /// The analysis of `input` that these arguments ask for.
    pub fn of(&self, input: Input) -> anyhow::Result<Analysis> {
        let filter = self.filter()?;
        Ok(Analysis::of_input(input, self.options())?.filter(filter))
    }

    pub fn filter(&self) -> anyhow::Result<Filter> {
        let source = self.display_filter.as_deref().unwrap_or_default();
        let source = &if source.contains('@') {
            Preferences::load().expand(source).map_err(|reason| anyhow!("bad filter: {reason}"))?
        } else {
            source.to_owned()
        };
        Filter::parse(source).map_err(|error| anyhow!("bad filter: {}", error.explain(source)))
    }
}

pub fn duration(text: &str) -> Result<Duration, String> {
    parse_duration(text).and_then(|nanoseconds| {
        if nanoseconds == 0 { Err("it must be above zero".to_owned()) } else { Ok(Duration::from_nanos(nanoseconds)) }
    })
}

fn key_log(path: &str) -> Result<KeyLog, String> {
    KeyLog::open(path.as_ref()).map_err(|error| error.to_string())
}

/// Ports with an index into the protocols. It is `None` for VXLAN, which is recognised on any port.
type ForcedProtocol = Option<(RangeInclusive<u16>, usize)>;

fn decode_as(text: &str) -> Result<ForcedProtocol, String> {
    let (port, name) = text.split_once(',').ok_or("write it like `7000,crane`")?;
    let port = match port.split_once('=') {
        Some((layer, port)) if ["tcp.port", "sctp.port", "udp.port"].contains(&layer.trim()) => {
            port.trim_start_matches('=')
        }
        Some((layer, _)) => {
            return Err(format!("`{layer}` selects nothing here; write it like `tcp.port==7000,crane`"));
        }
        None => port,
    };
    let number = |text: &str| text.trim().parse::<u16>().ok();
    // tshark takes a first and a last port, or a first and a count.
    let ports = match (port.split_once('-'), port.split_once(':')) {
        (Some((first, last)), _) => number(first).zip(number(last)),
        (_, Some((first, count))) => number(first)
            .zip(number(count))
            .and_then(|(first, count)| Some((first, first.checked_add(count.checked_sub(1)?)?))),
        _ => number(port).map(|port| (port, port)),
    };
    let (first, last) =
        ports.filter(|(first, last)| first <= last).ok_or_else(|| format!("`{port}` is no port or range of ports"))?;
    Ok(if name.eq_ignore_ascii_case("vxlan") { None } else { Some((first..=last, protocol_index(name)?)) })
}

fn output_type(name: &str) -> Result<String, String> {
    let advice = match name {
        "json" | "jsonraw" | "pdml" => "`baseview export --format json`",
        "ek" => "`--format ndjson`",
        "fields" => "`baseview export --format csv`",
        _ => "`--format text` or `--format ndjson`",
    };
    Err(format!("baseview has `--format` in place of tshark's `-T`; use {advice}"))
}

fn definitions(path: &str) -> std::io::Result<Definitions> {
    Definitions::read(path)
}

/// The format that an output's name asks for. An extension that names none is not passed over in silence.
pub fn format_of<F: clap::ValueEnum>(path: Option<&Path>, known: fn(&Path) -> Option<F>, otherwise: F) -> F {
    let format = path.and_then(known);
    if let Some((extension, default)) =
        path.and_then(Path::extension).filter(|_| format.is_none()).zip(otherwise.to_possible_value())
    {
        let names: Vec<_> = F::value_variants()
            .iter()
            .filter_map(|format| Some(format.to_possible_value()?.get_name().to_owned()))
            .collect();
        let extension = extension.display();
        let default = default.get_name();
        let names = names.join(", ");
        warn(format_args!("`.{extension}` names no format, so this is written as {default}; `--format` takes {names}"));
    }
    format.unwrap_or(otherwise)
}
