//! `proxy`.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use clap::{ArgGroup, Args};

use super::args::{AnalysisArguments, duration};
use super::service::Service;
use super::status::warn;
use super::view::Display;
use crate::proxy::{Config, Fault, Faults, Proxy, Recording, Reloadable, Target, TlsFiles, Upstream};
use crate::util::text::parse_size;

// The arguments of `proxy`.
#[derive(Debug, Args)]
#[group(skip)]
#[command(group(ArgGroup::new("target").required(true).args(["upstream", "transparent"])), after_help = "\
Examples:
  baseview proxy --listen 0.0.0.0:5429 --upstream engine.example:5429 -w link.pcapng
  baseview proxy --listen 7000 --upstream router.example:7000 --udp
  baseview proxy --listen 5429 --upstream engine.example:5429 --drop ack:7

The peer that dials connects to --listen: the agent in BASE, the server (collector) in CRANE.")]
pub struct Arguments {
    /// Accept connections on ADDRESS:PORT; a bare port is on loopback only
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    listen: SocketAddr,
    /// Relay them to this address
    #[arg(long, value_name = "HOST:PORT", value_parser = remote_address)]
    upstream: Option<String>,
    /// Relay each to where it was going before nftables diverted it (Linux)
    #[arg(long)]
    transparent: bool,
    /// Give upstream connections this firewall mark, to exempt them from that rule (Linux)
    #[arg(long, value_name = "N")]
    mark: Option<u32>,
    /// Also relay UDP, for CRANE's version exchange: on the same ports, or on this one
    #[arg(long, value_name = "PORT", conflicts_with = "transparent", num_args = 0..=1, default_missing_value = "0")]
    udp: Option<u16>,
    /// Let the upstream see the dialling peer's address instead of the proxy's (Linux)
    #[arg(long)]
    keep_source: bool,
    /// Expect a PROXY protocol header from each dialler, and take its address from that
    #[arg(long)]
    accept_proxy: bool,
    /// Send the upstream a PROXY protocol header with the dialler's address
    #[arg(long, value_name = "VERSION", num_args = 0..=1, default_missing_value = "2", value_parser = clap::value_parser!(u8).range(1..=2))]
    send_proxy: Option<u8>,
    /// Share the port with the proxy that this one replaces, which SIGUSR1 then drains
    #[arg(long)]
    reuse_port: bool,
    /// Close a connection that is silent for this long (default: never)
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    idle_timeout: Option<Duration>,
    #[command(flatten)]
    recording: RecordingArguments,
    #[command(flatten)]
    tls: TlsArguments,
    #[command(flatten)]
    faults: FaultArguments,
    #[command(flatten)]
    analysis: AnalysisArguments,
    #[command(flatten)]
    display: Display,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Recording", group(ArgGroup::new("rotation").multiple(true)))]
pub struct RecordingArguments {
    /// Record to a new pcapng file that only you can read
    #[arg(short, long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// Let the recording replace files
    #[arg(long, requires = "write")]
    force: bool,
    /// Go on in NAME.1.pcapng, NAME.2.pcapng and so on whenever a file reaches this size
    #[arg(long, value_name = "SIZE", requires = "write", value_parser = parse_size, group = "rotation")]
    rotate_size: Option<u64>,
    /// Likewise whenever a file spans this time
    #[arg(long, value_name = "DURATION", requires = "write", value_parser = duration, group = "rotation")]
    rotate_time: Option<Duration>,
    /// Delete the oldest files, so that this many remain
    #[arg(long, value_name = "N", requires = "rotation")]
    keep: Option<NonZeroUsize>,
    /// Go on with the recording if it exists
    #[arg(long, requires = "write", conflicts_with = "force")]
    append: bool,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "TLS")]
struct TlsArguments {
    /// Accept TLS with this certificate chain
    #[arg(long, value_name = "PEM", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "PEM", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Demand a client certificate from one of these authorities
    #[arg(long, value_name = "PEM", requires = "tls_cert")]
    tls_client_ca: Option<PathBuf>,
    /// Speak TLS to the upstream, and verify it; the options below imply this
    #[arg(long)]
    upstream_tls: bool,
    /// Trust these authorities instead of the system's
    #[arg(long, value_name = "PEM")]
    upstream_ca: Option<PathBuf>,
    /// Expect this name in its certificate instead of HOST
    #[arg(long, value_name = "NAME")]
    upstream_name: Option<String>,
    /// Present this client certificate chain
    #[arg(long, value_name = "PEM", requires = "upstream_key")]
    upstream_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "PEM", requires = "upstream_cert")]
    upstream_key: Option<PathBuf>,
    /// Do not verify the upstream's certificate
    #[arg(long, conflicts_with = "upstream_ca")]
    upstream_insecure: bool,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Faults, to test a peer's recovery")]
struct FaultArguments {
    /// Drop `ack`, a message type or `ack-of-TYPE`: every one, or with `:N` the Nth on a connection
    #[arg(long, value_name = "WHAT[:N]", value_parser = Target::parse)]
    drop: Vec<Target>,
    /// Delay them, and all behind them, as in `ack:3=12s`
    #[arg(long, value_name = "WHAT[:N]=DURATION", value_parser = Fault::parse_delay)]
    delay: Vec<Fault>,
    /// Reset a connection after this many messages
    #[arg(long, value_name = "N")]
    cut_after: Option<NonZeroU64>,
    /// Forward in writes of at most this many bytes
    #[arg(long, value_name = "BYTES")]
    slice: Option<NonZeroUsize>,
    /// Let numbered faults strike every connection, not only the first to get that far
    #[arg(long)]
    repeat_faults: bool,
    /// Let the viewer switch faults on and off, with the key `!`
    #[arg(long)]
    live_faults: bool,
}

pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let resolved = || text.to_socket_addrs().ok()?.min_by_key(SocketAddr::is_ipv6);
    let bare = text.parse().ok().map(|port: u16| (Ipv4Addr::LOCALHOST, port).into());
    bare.or_else(resolved).ok_or_else(|| "write it like 5429, 0.0.0.0:5429 or [::]:5429".to_owned())
}

pub fn remote_address(text: &str) -> Result<String, String> {
    match text.rsplit_once(':') {
        None if text.parse::<u16>().is_ok() => Ok(format!("{}:{text}", Ipv4Addr::LOCALHOST)),
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => Ok(text.to_owned()),
        _ => Err("write it like engine.example:5429 or [2001:db8::1]:5429".to_owned()),
    }
}

impl RecordingArguments {
    pub fn into_recording(self) -> Option<Recording> {
        Some(Recording {
            path: self.write?,
            may_replace: self.force,
            appends: self.append,
            rotate_bytes: self.rotate_size,
            rotate_time: self.rotate_time,
            kept_files: self.keep.map(NonZeroUsize::get),
        })
    }
}

impl From<TlsArguments> for TlsFiles {
    fn from(tls: TlsArguments) -> Self {
        let upstream = tls.upstream_tls
            || tls.upstream_insecure
            || tls.upstream_ca.is_some()
            || tls.upstream_name.is_some()
            || tls.upstream_cert.is_some();
        let identity = tls.tls_cert.zip(tls.tls_key);
        let upstream_identity = tls.upstream_cert.zip(tls.upstream_key);
        Self {
            identity,
            client_ca: tls.tls_client_ca,
            upstream,
            upstream_ca: tls.upstream_ca,
            upstream_identity,
            upstream_name: tls.upstream_name,
            upstream_insecure: tls.upstream_insecure,
        }
    }
}

impl From<FaultArguments> for Faults {
    fn from(arguments: FaultArguments) -> Self {
        let drops = arguments.drop.into_iter().map(Fault::Drop);
        let mut faults = Self::new(drops.chain(arguments.delay).chain(arguments.cut_after.map(Fault::Cut)).collect());
        faults.slice = arguments.slice;
        faults.repeats = arguments.repeat_faults;
        faults.is_live = arguments.live_faults;
        faults
    }
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let Arguments {
        listen,
        upstream,
        mark,
        udp,
        idle_timeout,
        keep_source,
        accept_proxy,
        send_proxy,
        reuse_port,
        recording,
        tls,
        faults,
        analysis,
        display,
        ..
    } = arguments;
    let target = upstream.clone().unwrap_or_else(|| "each connection's original destination".to_owned());
    let udp =
        udp.zip(upstream.as_deref().and_then(|upstream| upstream.rsplit_once(':'))).map(
            |(port, (host, _))| match port {
                0 => (listen, target.clone()),
                _ => (SocketAddr::new(listen.ip(), port), format!("{host}:{port}")),
            },
        );
    if tls.upstream_cert.is_some() && tls.tls_client_ca.is_none() && !listen.ip().is_loopback() {
        warn(format_args!(
            "anyone who can reach {listen} gets the identity of `--upstream-cert`; `--tls-client-ca` would demand their own"
        ));
    }
    let config = Config {
        listen,
        upstream: upstream.map_or(Upstream::Original, Upstream::Fixed),
        udp,
        mark,
        idle_timeout,
        reuses_port: reuse_port,
        keeps_source: keep_source,
        accepts_proxy_header: accept_proxy,
        sent_proxy_header: send_proxy,
        tls: Arc::new(Reloadable::load(tls.into())?),
        faults: Arc::new(faults.into()),
    };
    let tls = Some(Arc::clone(&config.tls));
    let faults = config.faults.is_live.then(|| Arc::clone(&config.faults));
    let Proxy { address, udp_address, work } = Proxy::bind(config)?;
    let datagrams = udp_address.map(|address| format!(", and on UDP {address}")).unwrap_or_default();
    let service = Service {
        work,
        recording: recording.into_recording(),
        title: format!("proxy {address} → {target}"),
        announcement: format!("listening on {address}{datagrams}; relaying to {target}"),
        tls,
        faults,
        reuses_port: reuse_port,
    };
    super::service::run(service, analysis, display)
}
