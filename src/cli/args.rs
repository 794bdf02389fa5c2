//! The arguments that several commands share.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{anyhow, bail};
use clap::Args;

use crate::capture::Input;
use crate::dissect::{Options, PROTOCOLS};
use crate::filter::Filter;
use crate::text::{parse_duration, suggest};

#[derive(Debug, Args)]
#[command(next_help_heading = "Input")]
pub struct Source {
    /// Captures, read as one in time order; `-` is standard input
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Read this capture, like FILE
    #[arg(short = 'r', long = "read-file", value_name = "FILE")]
    more_files: Vec<PathBuf>,
    /// Capture from a network interface (needs the `live` build feature)
    #[arg(short, long, value_name = "NAME", conflicts_with_all = ["files", "more_files"])]
    interface: Option<String>,
    /// Capture only the packets that pass this libpcap filter
    #[arg(short = 'f', long, value_name = "BPF")]
    capture_filter: Option<String>,
    /// Stop after this many packets
    #[arg(short = 'c', long, value_name = "N")]
    packet_count: Option<u64>,
}

impl Source {
    pub fn input(self) -> anyhow::Result<Input> {
        let paths = [self.files, self.more_files].concat();
        match (&self.interface, &self.capture_filter) {
            (None, Some(_)) => bail!("`-f` filters what `-i` captures; to choose messages from a file, use `-Y`"),
            (None, _) if paths.is_empty() => {
                bail!("name a capture file, `-` for standard input, or an interface with `-i`")
            }
            _ if paths.iter().any(|path| path.as_os_str() == "-")
                && std::io::IsTerminal::is_terminal(&std::io::stdin()) =>
            {
                bail!("standard input is a terminal; pipe a capture into `-`")
            }
            _ => Ok(Input {
                paths,
                interface: self.interface.map(|name| (name, self.capture_filter)),
                packet_limit: self.packet_count,
                copies: Vec::new(),
            }),
        }
    }
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Analysis")]
pub struct Analysis {
    /// Show only the messages that pass this filter; all are still analysed
    #[arg(short = 'Y', long, value_name = "FILTER")]
    display_filter: Option<String>,
    /// Force a protocol on a port, as in `7000,crane` or `tcp.port==7000,base-v3`
    #[arg(short, long, value_name = "PORT,PROTOCOL", value_parser = decode_as)]
    decode_as: Vec<(u16, usize)>,
    /// How long an ACK or a response may take (default: 10s for BASE, 60s for CRANE)
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    pub timeout: Option<Duration>,
}

impl Analysis {
    pub fn options(&self) -> Options {
        Options { timeout: self.timeout, forced: self.decode_as.clone(), collect_announcements: false }
    }

    pub fn filter(&self) -> anyhow::Result<Filter> {
        let source = self.display_filter.as_deref().unwrap_or_default();
        Filter::parse(source).map_err(|error| anyhow!("bad filter: {}", error.explain(source)))
    }
}

pub fn duration(text: &str) -> Result<Duration, String> {
    parse_duration(text).and_then(|nanoseconds| {
        if nanoseconds == 0 { Err("it must be above zero".to_owned()) } else { Ok(Duration::from_nanos(nanoseconds)) }
    })
}

fn decode_as(text: &str) -> Result<(u16, usize), String> {
    let (port, name) = text.split_once(',').ok_or("write it like `7000,crane`")?;
    let port = ["tcp.port==", "sctp.port=="].iter().find_map(|prefix| port.strip_prefix(prefix)).unwrap_or(port);
    let names = || PROTOCOLS.iter().map(|protocol| protocol.name);
    let protocol = names()
        .position(|known| known.eq_ignore_ascii_case(name.trim()))
        .ok_or_else(|| format!("`{name}` is no protocol{}", suggest(name, names())))?;
    Ok((port.trim().parse().map_err(|_| format!("`{port}` is no port"))?, protocol))
}
