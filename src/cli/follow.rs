//! `follow`: the reassembled bytes of connections.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, anyhow, bail};
use clap::{ArgGroup, Args};
use foldhash::HashMap;

use super::args::{AnalysisArguments, InputArguments};
use super::monitor::Monitor;
use super::status::warn;
use crate::capture::{Feed, GapCause, Input, Side, Step, StreamEvent, StreamEventKind, Transport};
use crate::dissect::{Connection, Peer};
use crate::report::{Output, hex_line, is_same_file};
use crate::util::pair::Pair;
use crate::util::text::count;

/// Bytes wait in memory, so that any number of connections needs one descriptor.
const BUFFERED: usize = 8 << 20;

// The arguments of `follow`.
#[derive(Debug, Args)]
#[command(group(ArgGroup::new("which").required(true).args(["all", "connection"])), after_help = "\
Examples:
  baseview follow link.pcap --all -o streams
  baseview follow link.pcap --connection 2
  baseview follow link.pcap --connection 2 --from agent > agent.bin

A file is named STREAM-SOURCE-DESTINATION.bin, and holds each captured byte once, in order.")]
#[group(skip)]
pub struct Arguments {
    /// Every TCP connection, whatever its protocol; with `-Y`, those with a matching message
    #[arg(long, requires = "output")]
    all: bool,
    /// The connection with this ID, as a hex dump unless `-o` or `--from` is given
    #[arg(long, value_name = "ID")]
    connection: Option<u32>,
    /// Write one file per direction into this folder
    #[arg(short, long, value_name = "DIR")]
    output: Option<PathBuf>,
    /// Write the raw bytes of this peer to standard output
    #[arg(long, value_name = "ROLE", conflicts_with_all = ["all", "output"])]
    from: Option<String>,
    #[command(flatten)]
    source: InputArguments,
    #[command(flatten)]
    analysis: AnalysisArguments,
}

struct Direction {
    path: PathBuf,
    pending: Vec<u8>,
    is_created: bool,
}

struct Files<'a> {
    folder: &'a Path,
    inputs: &'a [PathBuf],
    open: HashMap<u64, Pair<Direction>>,
    pending: usize,
    created: u64,
}

impl Direction {
    /// Returns whether that created the file.
    fn flush(&mut self, inputs: &[PathBuf]) -> anyhow::Result<bool> {
        let bytes = std::mem::take(&mut self.pending);
        let is_new = !self.is_created;
        if bytes.is_empty() {
            return Ok(false);
        }
        if is_new && inputs.iter().any(|input| is_same_file(input, &self.path)) {
            bail!("{} is the input, which is never overwritten", self.path.display());
        }
        self.is_created = true;
        let file = std::fs::File::options().create(true).write(true).truncate(is_new).append(!is_new).open(&self.path);
        file.and_then(|mut file| file.write_all(&bytes))
            .with_context(|| format!("cannot write {}", self.path.display()))
            .map(|()| is_new)
    }
}

impl Files<'_> {
    fn add(&mut self, event: StreamEvent<'_>) -> anyhow::Result<()> {
        match event.kind {
            StreamEventKind::Open { initiator, responder, .. } => {
                let name = |end: SocketAddr| format!("{}.{}", end.ip().to_string().replace(':', "_"), end.port());
                let path = |from, to| self.folder.join(format!("{:04}-{}-{}.bin", event.stream, name(from), name(to)));
                let direction = |from, to| Direction { path: path(from, to), pending: Vec::new(), is_created: false };
                self.open.insert(event.stream, Pair(direction(initiator, responder), direction(responder, initiator)));
            }
            StreamEventKind::Data { from, bytes } => {
                self.open.entry(event.stream).and_modify(|both| both[from].pending.extend_from_slice(bytes));
                self.pending += bytes.len();
            }
            StreamEventKind::Close => {
                for mut direction in self.open.remove(&event.stream).into_iter().flat_map(|Pair(a, b)| [a, b]) {
                    self.created += u64::from(direction.flush(self.inputs)?);
                }
            }
            _ => {}
        }
        if self.pending > BUFFERED {
            self.pending = 0;
            for direction in self.open.values_mut().flat_map(|Pair(a, b)| [a, b]) {
                self.created += u64::from(direction.flush(self.inputs)?);
            }
        }
        Ok(())
    }
}

fn dump(event: StreamEvent<'_>, connection: &Connection, offsets: &mut Pair<u64>, out: &mut Output) -> io::Result<()> {
    let role = |side: Side| connection.protocol.peers[connection.peer_on(side)];
    match event.kind {
        StreamEventKind::Data { from, bytes } => {
            writeln!(out, "{}, frame {}", role(from), event.at.frame)?;
            bytes.chunks(16).try_for_each(|line| {
                offsets[from] += line.len() as u64;
                writeln!(out, "  {}", hex_line(offsets[from] - line.len() as u64, line))
            })
        }
        StreamEventKind::Gap { from, len, cause } if cause != GapCause::OneSided => {
            writeln!(out, "{}: {} not captured", role(from), len.map_or("data".to_owned(), |len| count(len, "byte")))
        }
        _ => Ok(()),
    }
}

/// Shows the events of the `chosen` streams, or of all TCP streams, to `write`.
fn read(
    input: &Input,
    chosen: Option<&BTreeSet<u64>>,
    mut write: impl FnMut(StreamEvent<'_>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut capture = input.open(false)?;
    // Chosen streams must be numbered as they were by the analysis.
    if chosen.is_none() && !capture.is_live() {
        capture.be_patient();
    }
    let monitor = Monitor::new(false).start(capture.is_live())?;
    let failure = std::cell::RefCell::new(None);
    let mut sink = |event: StreamEvent<'_>| match event.kind {
        StreamEventKind::Note { text, .. } if chosen.is_none() => warn(text),
        StreamEventKind::Open { transport, .. } if chosen.is_none() && transport != Transport::Tcp => {}
        _ if failure.borrow().is_none() && chosen.is_none_or(|chosen| chosen.contains(&event.stream)) => {
            *failure.borrow_mut() = write(event).err();
        }
        _ => {}
    };
    while capture.step(&mut sink) != Step::End && failure.borrow().is_none() && !monitor.is_interrupted() {}
    capture.finish(&mut sink);
    failure.into_inner().map_or(Ok(()), Err)
}

/// The connections that pass the filter and, if one is named, are that one.
pub fn choose(input: &mut Input, analysis: &AnalysisArguments, id: Option<u32>) -> anyhow::Result<Vec<Connection>> {
    input.make_rereadable()?;
    let analysis = analysis.of(input.clone())?.observer(Monitor::new(false).start(false)?);
    if analysis.is_report() {
        bail!("a report holds no packets; name its capture instead");
    }
    let (survey, _) = analysis.ready_for_filter()?.survey_violations(true)?;
    let mut chosen = survey.chosen;
    chosen.retain(|connection| connection.transport != Transport::Udp && id.is_none_or(|id| id == connection.id));
    chosen.sort_by_key(|connection| connection.first.frame);
    match id {
        Some(id) if chosen.is_empty() => {
            bail!("there is no TCP or SCTP connection {id}; `baseview stats` lists the connections")
        }
        _ => Ok(chosen),
    }
}

/// The peer that a role names in a connection's protocol.
pub fn peer_named(role: &str, connection: &Connection) -> Option<Peer> {
    Peer::BOTH.into_iter().find(|peer| connection.protocol.peers[*peer].eq_ignore_ascii_case(role))
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let mut input = arguments.source.input()?;
    let is_everything = arguments.all && arguments.analysis.filter()?.is_empty();
    let connections =
        if is_everything { Vec::new() } else { choose(&mut input, &arguments.analysis, arguments.connection)? };
    let chosen = (!is_everything).then(|| connections.iter().map(|connection| connection.stream).collect());
    if let Some(folder) = &arguments.output {
        let mut files = Files { folder, inputs: &input.paths, open: HashMap::default(), pending: 0, created: 0 };
        std::fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
        read(&input, chosen.as_ref(), |event| files.add(event))?;
        writeln!(io::stdout(), "wrote {} to {}", count(files.created, "file"), folder.display())?;
    } else if let Some(connection) = connections.first() {
        let Pair(exporter, collector) = connection.protocol.peers;
        let named = |role: &String| {
            peer_named(role, connection)
                .ok_or_else(|| anyhow!("the peers of this connection are `{exporter}` and `{collector}`"))
        };
        let only = arguments.from.as_ref().map(named).transpose()?;
        let mut out = Output::stdout();
        let mut offsets = Pair::default();
        read(&input, chosen.as_ref(), |event| match (only, event.kind) {
            (None, _) => Ok(dump(event, connection, &mut offsets, &mut out)?),
            (Some(peer), StreamEventKind::Data { from, bytes }) if connection.peer_on(from) == peer => {
                Ok(out.write_all(bytes)?)
            }
            _ => Ok(()),
        })?;
        out.flush()?;
    }
    Ok(ExitCode::SUCCESS)
}
