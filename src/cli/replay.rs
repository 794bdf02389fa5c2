//! `replay`.

use std::io::{self, ErrorKind, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use clap::{ArgGroup, Args};

use super::args::{AnalysisArguments, InputArguments};
use super::follow::{choose, peer_named};
use super::proxy::{listen_address, remote_address};
use super::status::{FOUND, warn};
use crate::dissect::PROTOCOLS;
use crate::peer::replay::{Pace, play, read_scripts};
use crate::proxy::refuse_self_connection;
use crate::util::text::count;

/// How long a peer that was started at the same moment gets to begin listening.
const CONNECT_PATIENCE: Duration = Duration::from_secs(3);

// The arguments of `replay`.
#[derive(Debug, Args)]
#[group(skip)]
#[command(group(ArgGroup::new("peer").required(true).args(["connect", "listen"])), after_help = "\
Examples:
  baseview replay link.pcap --as engine --listen 5429
  baseview replay link.pcap --as agent --connect localhost:5429 --pace

A capture's connections are played one after the other. For each step the live peer gets the time that
it took in the capture, plus `--timeout`. Exit status 1 means that it departed from the capture.")]
pub struct Arguments {
    /// The side to play
    #[arg(long = "as", value_name = "ROLE", value_parser = roles())]
    role: String,
    /// Dial the live peer
    #[arg(long, value_name = "HOST:PORT", value_parser = remote_address)]
    connect: Option<String>,
    /// Wait for the live peer; a bare port is on loopback only
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    listen: Option<SocketAddr>,
    /// Play only the connection with this ID
    #[arg(long, value_name = "ID")]
    connection: Option<u32>,
    /// Keep the capture's pauses
    #[arg(long)]
    pace: bool,
    #[command(flatten)]
    source: InputArguments,
    #[command(flatten)]
    analysis: AnalysisArguments,
}

fn roles() -> clap::builder::PossibleValuesParser {
    let roles: std::collections::BTreeSet<_> =
        PROTOCOLS.iter().flat_map(|protocol| [protocol.peers.0, protocol.peers.1]).collect();
    clap::builder::PossibleValuesParser::new(roles)
}

fn connect(target: &str) -> anyhow::Result<TcpStream> {
    let started = Instant::now();
    loop {
        let genuine = |stream: TcpStream| {
            refuse_self_connection(&socket2::SockRef::from(&stream), stream.peer_addr()?).map(|()| stream)
        };
        match TcpStream::connect(target).and_then(genuine) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused && started.elapsed() < CONNECT_PATIENCE => {
                std::thread::sleep(Duration::from_millis(50));
            }
            result => return result.with_context(|| format!("cannot connect to {target}")),
        }
    }
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let Arguments { role, connect: target, listen, connection, pace, source, analysis } = arguments;
    let mut input = source.input()?;
    let mut connections = choose(&mut input, &analysis, connection)?;
    connections.retain(|connection| peer_named(&role, connection).is_some());
    let mut scripts = read_scripts(input.open(false)?, analysis.options(), connections);
    for (id, frame) in scripts.iter().filter_map(|script| Some((script.connection.id, script.broken_at?))) {
        warn(format_args!(
            "the capture misses data of connection {id} at frame {frame}, so it is played only up to there"
        ));
    }
    scripts.retain(|script| !script.is_empty());
    if scripts.is_empty() {
        bail!("the capture has no connection with a peer `{role}` that can be played from its start");
    }
    let listener = listen
        .map(|address| TcpListener::bind(address).with_context(|| format!("cannot listen on {address}")))
        .transpose()?;
    if let Some(listener) = &listener {
        warn(format_args!("listening on {}", listener.local_addr()?));
    }
    let mut departures = 0;
    for (script, own) in scripts.iter().filter_map(|script| Some((script, peer_named(&role, &script.connection)?))) {
        let socket = match &listener {
            Some(listener) => listener.accept()?.0,
            None => connect(target.as_deref().unwrap_or_default())?,
        };
        let id = script.connection.id;
        let before = departures;
        let timeout = analysis.timeout.unwrap_or(Duration::from_nanos(script.connection.protocol.default_timeout_ns));
        let (played, all) = play(script, own, socket, Pace { timeout, is_real_time: pace }, &mut |frame, what| {
            departures += 1;
            _ = writeln!(io::stdout(), "connection {id}, frame {frame}: {what}");
        })?;
        let verdict = if departures == before {
            "as captured".to_owned()
        } else {
            format!("with {}", count(departures - before, "departure"))
        };
        _ = writeln!(io::stdout(), "connection {id}: played {played} of {}, {verdict}", count(all as u64, "step"));
    }
    Ok(if departures > 0 { FOUND.into() } else { ExitCode::SUCCESS })
}
