//! Runs sockets on a thread of their own, and hands their traffic to the analysis and the recorder.

use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::Duration;

use tokio::sync::watch;

use super::feed::ProxyFeed;
use super::health::Health;
use super::observer::Hub;
use super::record::{Recorder, Recording};
use super::tap::{Clock, Tap};
use crate::limits;

/// How long a recorder that is stuck on its file may hold up the end.
const RECORDER_PATIENCE: Duration = Duration::from_secs(5);

/// What the sockets' thread is told to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Serve,
    /// Accept nothing more, and end with the last connection.
    Drain,
    Stop,
}

/// Serves sockets until it is ordered to end, and tells the hub of their traffic.
pub(crate) type Work = Box<dyn FnOnce(Rc<Hub>, watch::Receiver<Order>) -> Pin<Box<dyn Future<Output = ()>>> + Send>;

/// A station whose recording is open, and whose sockets are not served yet.
pub(crate) struct Prepared {
    health: Arc<Health>,
    analysis: Arc<Tap>,
    recorder: Option<Recorder>,
}

/// A running proxy or mock peer.
pub(crate) struct Station {
    pub health: Arc<Health>,
    analysis: Arc<Tap>,
    orders: watch::Sender<Order>,
    /// Disconnects when the sockets' thread and the recorder have ended.
    done: Receiver<()>,
}

impl Prepared {
    /// If the recording is a named pipe, this waits for its reader.
    pub fn new(recording: Option<Recording>) -> io::Result<Self> {
        raise_descriptor_limit();
        let analysis = Tap::new(limits::PROXY_ANALYSIS_BYTES);
        let health = Arc::new(Health { has_recording: recording.is_some(), ..Health::default() });
        let open = |recording| Recorder::open(recording, Arc::clone(&health), Arc::clone(&analysis));
        let recorder = recording.map(open).transpose()?;
        Ok(Self { health, analysis, recorder })
    }

    /// `on_end` is called once the last connection is closed, after [`Station::drain`] or [`Station::stop`].
    pub fn start(self, work: Work, on_end: impl FnOnce() + Send + 'static) -> io::Result<(Station, ProxyFeed)> {
        let Self { health, analysis, recorder } = self;
        let clock = Clock::start();
        let (alive, done) = channel::<()>();
        let mut taps = vec![Arc::clone(&analysis)];
        let mut recorder_thread = None;
        if let Some(recorder) = recorder {
            let tap = Tap::new(limits::PROXY_RECORDING_BYTES);
            taps.push(Arc::clone(&tap));
            let thread = std::thread::Builder::new().name("recorder".into());
            recorder_thread = Some(thread.spawn(move || recorder.run(&tap, clock))?);
        }
        let (orders, ordered) = watch::channel(Order::Serve);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let own_health = Arc::clone(&health);
        std::thread::Builder::new().name("forwarder".into()).spawn(move || {
            let hub = Hub::new(taps.clone(), clock, own_health);
            tokio::task::LocalSet::new().block_on(&runtime, work(hub, ordered));
            runtime.shutdown_background();
            on_end();
            // The analysis ends last, so that it hears of the recorder's troubles.
            taps.iter().skip(1).for_each(|tap| tap.close());
            recorder_thread.map(std::thread::JoinHandle::join);
            for tap in &taps {
                tap.close();
            }
            drop(alive);
        })?;
        let feed = ProxyFeed::new(Arc::clone(&analysis), clock);
        Ok((Station { health, analysis, orders, done }, feed))
    }
}

impl Station {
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

/// Each relayed connection takes two descriptors, and the usual soft limit is 1024.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
