//! Relays connections byte for byte, and reports them as stream events.
//!
//! Forwarding has a thread of its own and waits for nobody: analysis and the recorder each read
//! from a bounded [`tap::Tap`], and are told what they missed when they fall behind.

mod channel;
mod config;
mod dial;
mod fault;
mod feed;
mod health;
mod listen;
mod observer;
mod record;
mod relay;

mod shared;
mod socket;
mod tap;
mod tls;
mod udp;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::Duration;

pub(crate) use config::{Config, Upstream};
pub(crate) use dial::refuse_self_connection;
pub(crate) use fault::{Faults, Target};
pub(crate) use feed::ProxyFeed;
pub(crate) use health::Health;
use listen::Order;
pub(crate) use record::Recording;
use tap::Tap;
pub(crate) use tls::{Reloadable, TlsFiles};
use tokio::sync::watch;

use crate::limits;

/// How long a recorder that is stuck on its file may hold up the end.
const RECORDER_PATIENCE: Duration = Duration::from_secs(5);

/// A running proxy.
pub(crate) struct Proxy {
    pub address: SocketAddr,
    pub udp_address: Option<SocketAddr>,
    pub health: Arc<Health>,
    analysis: Arc<Tap>,
    orders: watch::Sender<Order>,
    /// Disconnects when the forwarder and the recorder have ended.
    done: Receiver<()>,
}

impl Proxy {
    /// `on_end` is called once the last connection is closed, after [`Self::drain`] or [`Self::stop`].
    pub fn start(
        config: Config,
        recording: Option<Recording>,
        on_end: impl FnOnce() + Send + 'static,
    ) -> io::Result<(Self, ProxyFeed)> {
        raise_descriptor_limit();
        socket::check_privileges(&config)?;
        let listener = listen::bind(&config)?;
        let udp = config.udp.as_ref().map(|(address, _)| udp::bind(*address, config.reuses_port)).transpose()?;
        let address = listener.local_addr()?;
        let udp_address = udp.as_ref().map(std::net::UdpSocket::local_addr).transpose()?;
        config.upstream.refuse_loop(address)?;
        let clock = tap::Clock::start();
        let analysis = Tap::new(limits::PROXY_ANALYSIS_BYTES);
        let health = Arc::new(Health { has_recording: recording.is_some(), ..Health::default() });
        let (alive, done) = channel::<()>();
        let mut taps = vec![Arc::clone(&analysis)];
        let mut recorder = None;
        if let Some(recording) = recording {
            let writer = record::Recorder::open(recording, Arc::clone(&health), Arc::clone(&analysis))?;
            let tap = Tap::new(limits::PROXY_RECORDING_BYTES);
            taps.push(Arc::clone(&tap));
            recorder =
                Some(std::thread::Builder::new().name("recorder".into()).spawn(move || writer.run(&tap, clock))?);
        }
        let (orders, ordered) = watch::channel(Order::Serve);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let own_health = Arc::clone(&health);
        std::thread::Builder::new().name("forwarder".into()).spawn(move || {
            let hub = observer::Hub::new(taps.clone(), clock, Arc::clone(&own_health));
            let shared = shared::Shared::new(config, address, hub, own_health);
            tokio::task::LocalSet::new().block_on(&runtime, listen::serve(listener, udp, shared, ordered));
            runtime.shutdown_background();
            on_end();
            // The analysis ends last, so that it hears of the recorder's troubles.
            taps.iter().skip(1).for_each(|tap| tap.close());
            recorder.map(std::thread::JoinHandle::join);
            for tap in &taps {
                tap.close();
            }
            drop(alive);
        })?;
        Ok((
            Self { address, udp_address, health, analysis: Arc::clone(&analysis), orders, done },
            ProxyFeed::new(analysis, clock),
        ))
    }

    /// Stops accepting, and serves the open connections to their end.
    pub fn drain(&self) {
        _ = self.orders.send(Order::Drain);
    }

    /// Closes all connections and finishes the recording. The feed then ends. Returns whether no write failed.
    pub fn stop(self) -> bool {
        _ = self.orders.send(Order::Stop);
        let has_ended = self.done.recv_timeout(RECORDER_PATIENCE) != Err(RecvTimeoutError::Timeout);
        self.analysis.close();
        has_ended && self.health.recording_failures.load(Ordering::Relaxed) == 0
    }
}

/// Each connection takes two descriptors, and the usual soft limit is 1024.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
