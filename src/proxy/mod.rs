//! Relays connections byte for byte, and reports them as stream events.
//!
//! Forwarding has a thread of its own and waits for nobody: analysis and the recorder each read
//! from a bounded [`tap::Tap`], and are told what they missed when they fall behind.

mod channel;
mod config;
mod dial;
mod fault;
mod feed;
mod listen;
mod observer;
mod record;
mod relay;
pub(crate) mod replay;
mod shared;
mod synthesize;
mod tap;
mod tls;
mod udp;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

pub(crate) use config::{Config, Upstream};
pub(crate) use dial::refuse_self_connection;
pub(crate) use fault::{Faults, Target};
pub(crate) use feed::ProxyFeed;
pub(crate) use record::Recording;
use tap::Tap;
pub(crate) use tls::{Tls, TlsFiles};
use tokio::sync::oneshot;

use crate::limits;

/// How long a recorder that is stuck on its file may hold up the end.
const RECORDER_PATIENCE: Duration = Duration::from_secs(10);

/// A running proxy.
pub(crate) struct Proxy {
    pub address: SocketAddr,
    pub udp_address: Option<SocketAddr>,
    pub open_connections: Arc<AtomicUsize>,
    stop: oneshot::Sender<()>,
    /// Disconnects when the forwarder and the recorder have ended.
    done: Receiver<()>,
}

impl Proxy {
    pub fn start(config: Config, recording: Option<Recording>) -> io::Result<(Self, ProxyFeed)> {
        raise_descriptor_limit();
        let listener = listen::bind(&config)?;
        let udp = config.udp.as_ref().map(|(address, _)| udp::bind(*address)).transpose()?;
        let (address, udp_address) =
            (listener.local_addr()?, udp.as_ref().map(std::net::UdpSocket::local_addr).transpose()?);
        config.upstream.refuse_loop(address)?;
        let (clock, analysis) = (tap::Clock::start(), Tap::new(limits::PROXY_ANALYSIS_BYTES));
        let (alive, done) = channel::<()>();
        let mut taps = vec![Arc::clone(&analysis)];
        if let Some(recording) = recording {
            let (recorder, tap, analysis, alive) =
                (recording.open()?, Tap::new(limits::PROXY_RECORDING_BYTES), Arc::clone(&analysis), alive.clone());
            taps.push(Arc::clone(&tap));
            std::thread::Builder::new().name("recorder".into()).spawn(move || {
                recorder.run(&tap, clock, &analysis);
                drop(alive);
            })?;
        }
        let (stop, stopped) = oneshot::channel();
        let open_connections = Arc::default();
        let (runtime, counter) =
            (tokio::runtime::Builder::new_current_thread().enable_all().build()?, Arc::clone(&open_connections));
        std::thread::Builder::new().name("forwarder".into()).spawn(move || {
            let shared = shared::Shared::new(config, address, observer::Hub::new(taps.clone(), clock), counter);
            tokio::task::LocalSet::new().block_on(&runtime, listen::serve(listener, udp, shared, stopped));
            runtime.shutdown_background();
            for tap in &taps {
                tap.close();
            }
            drop(alive);
        })?;
        Ok((Self { address, udp_address, open_connections, stop, done }, ProxyFeed::new(analysis, clock)))
    }

    /// Closes all connections and finishes the recording. The feed then ends.
    pub fn stop(self) {
        _ = self.stop.send(());
        _ = self.done.recv_timeout(RECORDER_PATIENCE);
    }
}

/// Each connection takes two descriptors, and the usual soft limit is 1024.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
