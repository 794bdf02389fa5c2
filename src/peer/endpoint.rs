//! Where a live peer gets its connections from.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::io::Interest;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::proxy::{bind_with, refuse_self_connection};

/// Between two attempts to dial, or to accept.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// A port to listen on, or one to dial.
#[derive(Debug)]
pub(crate) enum Endpoint {
    Listen(std::net::TcpListener),
    Dial { target: SocketAddr, source: Option<IpAddr> },
}

impl Endpoint {
    pub fn listen(address: SocketAddr) -> io::Result<Self> {
        bind_with(address, |_| Ok(())).map(Self::Listen)
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        match self {
            Self::Listen(listener) => listener.local_addr(),
            Self::Dial { target, .. } => Ok(*target),
        }
    }

    pub(super) fn dials(&self) -> bool {
        matches!(self, Self::Dial { .. })
    }

    /// Makes one attempt, which takes as long as nobody dials.
    pub(super) async fn open(&self) -> io::Result<TcpStream> {
        match self {
            Self::Listen(listener) => Ok(TcpListener::from_std(listener.try_clone()?)?.accept().await?.0),
            Self::Dial { target, source } => {
                let socket = if target.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
                if let Some(source) = source {
                    // Only Linux has all of 127.0.0.0/8. Elsewhere the usual address will do.
                    _ = socket.bind(SocketAddr::new(*source, 0));
                }
                let stream = socket.connect(*target).await?;
                refuse_self_connection(&socket2::SockRef::from(&stream), stream.peer_addr()?)?;
                Ok(stream)
            }
        }
    }

    /// Tries until the deadline, and then returns the last error.
    pub(super) async fn open_by(&self, deadline: Instant) -> io::Result<TcpStream> {
        let mut error = io::Error::from(io::ErrorKind::TimedOut);
        while let Ok(attempt) = timeout_at(deadline, self.open()).await {
            match attempt {
                Ok(stream) if !self.dials() && was_given_up(&stream).await => {}
                Ok(stream) => return Ok(stream),
                Err(latest) => {
                    error = latest;
                    sleep(RETRY_PAUSE).await;
                }
            }
            if Instant::now() >= deadline {
                break;
            }
        }
        Err(error)
    }

    /// Closes every connection that comes in this time, as a host does whose service is down.
    pub(super) async fn turn_away_for(&self, time: Duration) {
        let deadline = Instant::now() + time;
        while Instant::now() < deadline {
            drop(self.open_by(deadline).await);
        }
    }
}

/// Whether the dialler has closed a connection while that waited to be accepted.
async fn was_given_up(stream: &TcpStream) -> bool {
    let readiness = timeout(RETRY_PAUSE, stream.ready(Interest::READABLE)).await;
    matches!(readiness, Ok(Ok(ready)) if ready.is_read_closed())
}
