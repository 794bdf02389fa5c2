//! `mock` and `test`.

use std::io::{self, IsTerminal, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4, ToSocketAddrs};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use clap::{Args, ValueEnum};

use super::args::{AnalysisArguments, duration};
use super::proxy::{RecordingArguments, listen_address, remote_address};
use super::service::Service;
use super::status::{FOUND, warn};
use super::view::Display;
use crate::peer::conformance::{Plan, Run, Scenario, Verdict, report};
use crate::peer::mock::{self, Device};
use crate::peer::{Endpoint, Profile, Role};
use crate::util::text::{count, suggest};

/// Without `--patience`, a test waits for so many timeouts, and at least so long.
const PATIENCE_TIMEOUTS: u32 = 5;
const LEAST_PATIENCE: Duration = Duration::from_secs(5);
const TEXT_WIDTH: usize = 80;

// Whom baseview plays, and where.
#[derive(Debug, Args)]
struct PeerArguments {
    /// The side to play
    #[arg(long = "as", value_name = "ROLE")]
    role: Role,
    /// Dial the other peer
    #[arg(long, value_name = "HOST:PORT", value_parser = remote_address, conflicts_with = "listen")]
    connect: Vec<String>,
    /// Wait for the other peer; a bare port is on loopback only
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    listen: Option<SocketAddr>,
    /// BASE's Peer Identifier (default: 1 for an agent)
    #[arg(long, value_name = "N", value_parser = identifier)]
    peer_id: Option<u32>,
    /// The session to start or to offer (default: start all, or offer 1)
    #[arg(long, value_name = "ID")]
    session: Vec<u8>,
    /// The address to give in CONNECT, if the peer expects another than the socket's
    #[arg(long, value_name = "IPV4:PORT")]
    announce: Option<SocketAddrV4>,
}

// The arguments of `mock`.
#[derive(Debug, Args)]
#[group(skip)]
#[command(after_help = "\
Examples:
  baseview mock --as engine --listen 5429
  baseview mock --as agent --connect localhost:5429 --exporters 100 --rate 50
  baseview mock --as exporter --connect primary:4737 --connect standby:4737

An exporter's collectors rank in the order of `--connect`, or else in that of their arrival.")]
pub struct MockArguments {
    #[command(flatten)]
    peer: PeerArguments,
    /// Records a second, from each exporter
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    rate: u32,
    /// Play so many exporters, or dial so many; those that listen take consecutive ports
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    exporters: u16,
    #[command(flatten)]
    recording: RecordingArguments,
    #[command(flatten)]
    analysis: AnalysisArguments,
    #[command(flatten)]
    display: Display,
}

// The arguments of `test`.
#[derive(Debug, Args)]
#[group(skip)]
#[command(after_help = "\
Examples:
  baseview test --as engine --listen 0.0.0.0:5429         Test an agent
  baseview test --as exporter --connect collector:4737    Test a collector
  baseview test --as engine --list

Test a peer that is not in service: it is sent made-up usage, or its real records are acknowledged and
dropped. On an agent, only the tester's own policies and accounts are changed. The exceptions are `reset`
and `start-and-stop`, if you name them.

Exit status: 0 no scenario failed; 1 one did; 2 bad usage, or the peer was never reached.")]
pub struct TestArguments {
    /// Run only these
    #[arg(value_name = "SCENARIO")]
    scenarios: Vec<String>,
    #[command(flatten)]
    peer: PeerArguments,
    /// List the scenarios, and run none
    #[arg(long)]
    list: bool,
    /// How long an ACK or a response may take (default: 10s for BASE, 60s otherwise)
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    timeout: Option<Duration>,
    /// How long to wait for a connection, a booking or a record (default: five timeouts)
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    patience: Option<Duration>,
    /// A customer that the device knows, to book in place of a made-up one
    #[arg(long, value_name = "VALUE")]
    key: Vec<String>,
    #[arg(
        long,
        value_name = "COMMAND",
        help = "A shell command that makes the customer $BASEVIEW_KEY use $BASEVIEW_AMOUNT"
    )]
    stimulus: Option<String>,
    /// Keep the captures of failures here (default: a new temporary folder)
    #[arg(long, value_name = "FOLDER")]
    captures: Option<PathBuf>,
    /// How to write the results
    #[arg(long, value_enum, default_value_t = Format::Text)]
    format: Format,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Format {
    Text,
    Json,
    Junit,
}

fn identifier(text: &str) -> Result<u32, String> {
    let number = text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u32::from_str_radix(digits, 16));
    number.map_err(|_| "write it like 256 or 0x100".to_owned())
}

fn resolve(target: &str) -> anyhow::Result<SocketAddr> {
    let addresses = target.to_socket_addrs().with_context(|| format!("cannot resolve {target}"))?;
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| anyhow!("{target} has no address"))
}

fn with_port_after(address: SocketAddr, offset: u16) -> anyhow::Result<SocketAddr> {
    let port = if address.port() == 0 { Some(0) } else { address.port().checked_add(offset) };
    Ok(SocketAddr::new(address.ip(), port.context("there are not so many ports behind that one")?))
}

impl PeerArguments {
    fn profile(&self, timeout: Option<Duration>) -> anyhow::Result<Profile> {
        let role = self.role;
        match (role.dials(), self.listen.is_some(), self.connect.is_empty()) {
            (Some(true), _, true) => bail!("the {} is the side that dials, so it needs `--connect`", role.name()),
            (Some(false), false, _) => bail!("the {} is the side that is dialled, so it needs `--listen`", role.name()),
            (None, false, true) => bail!("the {} needs `--connect` or `--listen`", role.name()),
            _ => {}
        }
        let timeout = timeout.unwrap_or(Duration::from_nanos(role.protocol().default_timeout_ns));
        let identifier = self.peer_id.unwrap_or(if role == Role::Engine { 0xe000_0001 } else { 1 });
        Ok(Profile {
            role,
            timeout,
            patience: timeout,
            identifier,
            sessions: self.session.clone(),
            announced: self.announce,
        })
    }
}

/// The endpoints of the mock's device with this index.
fn endpoints(peer: &PeerArguments, index: u16, exporters: u16) -> anyhow::Result<Vec<Endpoint>> {
    if let Some(address) = peer.listen {
        return Ok(vec![Endpoint::listen(with_port_after(address, index)?)?]);
    }
    let dial = |target: &String| {
        let target = resolve(target)?;
        if !peer.role.exports() {
            return Ok(Endpoint::Dial { target: with_port_after(target, index)?, source: None });
        }
        // Collectors tell exporters apart by their address, and loopback has one for each.
        let has_addresses = exporters > 1 && target.ip().is_loopback() && target.is_ipv4();
        let source = IpAddr::V4(Ipv4Addr::from_bits(Ipv4Addr::new(127, 1, 0, 1).to_bits() + u32::from(index)));
        Ok(Endpoint::Dial { target, source: has_addresses.then_some(source) })
    };
    peer.connect.iter().map(dial).collect()
}

pub fn mock(arguments: MockArguments) -> anyhow::Result<ExitCode> {
    let MockArguments { peer, rate, exporters, recording, analysis, display } = arguments;
    let mut profile = peer.profile(analysis.timeout)?;
    // A peer that gave up at the very timeout would never see an ACK that the analysis calls just in time.
    profile.patience += profile.timeout / 4;
    let device_count = if peer.listen.is_some() && !peer.role.exports() { 1 } else { exporters };
    let device = |index: u16| {
        let profile = Profile { identifier: profile.identifier.wrapping_add(index.into()), ..profile.clone() };
        Ok(Device { profile, endpoints: endpoints(&peer, index, exporters)?, rate })
    };
    let devices = (0..device_count).map(device).collect::<anyhow::Result<Vec<_>>>()?;
    let address =
        devices.iter().flat_map(|device| &device.endpoints).next().context("there is no address")?.address()?;
    let place = format!("{} {address}", if peer.listen.is_some() { "listening on" } else { "dialling" });
    let service = Service {
        work: mock::work(devices),
        recording: recording.into_recording(),
        title: format!("mock {}, {place}", peer.role.name()),
        announcement: format!(
            "{place}; playing {} of {}",
            count(device_count.into(), peer.role.name()),
            peer.role.protocol().name
        ),
        tls: None,
        faults: None,
        reuses_port: false,
    };
    super::service::run(service, analysis, display)
}

fn choose(role: Role, names: &[String]) -> anyhow::Result<Vec<&'static Scenario>> {
    let known: Vec<_> = Scenario::all(role).map(Scenario::name).collect();
    let named = |name: &String| {
        let hint = || suggest(name, known.iter().map(String::as_str));
        Scenario::all(role)
            .find(|scenario| scenario.name() == *name)
            .ok_or_else(|| anyhow!("the {} has no scenario `{name}`{}", role.name(), hint()))
    };
    if names.is_empty() { Ok(Scenario::all(role).collect()) } else { names.iter().map(named).collect() }
}

fn plan(arguments: TestArguments) -> anyhow::Result<Plan> {
    let TestArguments { scenarios, peer, timeout, patience, key, stimulus, captures, .. } = arguments;
    let mut profile = peer.profile(timeout)?;
    profile.patience = patience.unwrap_or((profile.timeout * PATIENCE_TIMEOUTS).max(LEAST_PATIENCE));
    let mut endpoints = endpoints(&peer, 0, 1)?;
    let endpoint =
        endpoints.pop().filter(|_| endpoints.is_empty()).context("a test has one peer, so give `--connect` once")?;
    if peer.listen.is_some() {
        warn(format_args!("listening on {}", endpoint.address()?));
    }
    Ok(Plan { profile, endpoint, is_by_name: !scenarios.is_empty(), keys: key, stimulus, captures })
}

pub fn test(arguments: TestArguments) -> anyhow::Result<ExitCode> {
    let role = arguments.peer.role;
    let format = arguments.format;
    let scenarios = choose(role, &arguments.scenarios)?;
    let mut out = io::stdout();
    if arguments.list {
        for scenario in scenarios {
            writeln!(out, "{}  ({})\n    {}", scenario.name(), scenario.reference(role), scenario.claim)?;
        }
        return Ok(ExitCode::SUCCESS);
    }
    let mut run = Run::new(plan(arguments)?)?;
    let mut findings = Vec::new();
    for (number, scenario) in (1..).zip(&scenarios) {
        show_progress(&format!("{number}/{} {} …", scenarios.len(), scenario.name()));
        let finding = run.play(scenario);
        show_progress("");
        let finding = finding.map_err(|reason| anyhow!(reason))?;
        if format == Format::Text {
            out.write_all(report::paragraph(&finding, TEXT_WIDTH).as_bytes())?;
        }
        findings.push(finding);
    }
    if run.has_left_traces() {
        warn("policies or accounts of the tester's may be left on the agent");
    }
    let ending = match format {
        Format::Text => report::summary(&findings),
        Format::Json => report::json(role, &findings),
        Format::Junit => report::junit(role, &findings),
    };
    out.write_all(ending.as_bytes())?;
    Ok(if findings.iter().any(|finding| finding.result == Verdict::Fail) { FOUND.into() } else { ExitCode::SUCCESS })
}

/// Replaces the terminal's last line.
fn show_progress(text: &str) {
    if io::stderr().is_terminal() {
        _ = write!(io::stderr(), "\r\x1b[K{text}");
    }
}
