//! Finds and connects to the upstream, and keeps the proxy from dialling itself.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};
use std::task::Poll;
use std::time::Duration;

use socket2::{Socket, Type};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::config::Upstream;
use super::shared::{Shared, canonical};

pub const TIMEOUT: Duration = Duration::from_secs(10);
const HEAD_START: Duration = Duration::from_millis(250);

fn reaches(target: SocketAddr, listener: SocketAddr) -> bool {
    let is_local = || UdpSocket::bind((target.ip(), 0)).is_ok() && (listener.is_ipv6() || target.is_ipv4());
    target.port() == listener.port() && (target.ip() == listener.ip() || listener.ip().is_unspecified() && is_local())
}

fn looping(target: impl std::fmt::Display) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, format!("{target} is the proxy itself, so connections would loop"))
}

impl Upstream {
    pub(super) fn refuse_loop(&self, listener: SocketAddr) -> io::Result<()> {
        match self {
            Self::Fixed(target)
                if target.to_socket_addrs().into_iter().flatten().any(|address| reaches(address, listener)) =>
            {
                Err(looping(target))
            }
            _ => Ok(()),
        }
    }
}

/// Where an accepted connection must go, as `HOST:PORT`.
pub fn target(client: &TcpStream, peer: SocketAddr, shared: &Shared) -> io::Result<String> {
    let destination = original_destination(client)?;
    if shared.dialled.borrow().contains(&(peer, destination)) {
        return Err(io::Error::other(
            "the proxy's own upstream connection came back to it; exempt it from the firewall rule, as with `--mark`",
        ));
    }
    match &shared.config.upstream {
        Upstream::Fixed(target) => Ok(target.clone()),
        Upstream::Original if reaches(destination, shared.address) => Err(looping(destination)),
        Upstream::Original => Ok(destination.to_string()),
    }
}

/// REDIRECT leaves it with connection tracking; TPROXY makes it the local address.
fn original_destination(client: &TcpStream) -> io::Result<SocketAddr> {
    let local = canonical(client.local_addr()?);
    #[cfg(target_os = "linux")]
    {
        let socket = socket2::SockRef::from(client);
        let tracked = if local.is_ipv4() { socket.original_dst_v4() } else { socket.original_dst_v6() };
        if let Some(address) = tracked.ok().and_then(|address| address.as_socket()) {
            return Ok(address);
        }
    }
    Ok(local)
}

/// Lists an upstream connection's two ends for as long as it lives.
pub struct Lease<'a>(&'a Shared, (SocketAddr, SocketAddr));

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        self.0.dialled.borrow_mut().remove(&self.1);
    }
}

/// A connection to the upstream.
pub struct Dialled<'a> {
    pub stream: TcpStream,
    pub address: SocketAddr,
    /// The upstream has accepted and reset already. What it sent is readable, but its reset no longer is.
    pub was_reset: bool,
    pub lease: Lease<'a>,
}

pub async fn connect<'a>(target: &str, dialler: SocketAddr, shared: &'a Shared) -> io::Result<Dialled<'a>> {
    let late = |_| Err(io::Error::new(ErrorKind::TimedOut, format!("no answer in {} s", TIMEOUT.as_secs())));
    let dialled = timeout(TIMEOUT, race(target, dialler, shared)).await.unwrap_or_else(late);
    dialled.map_err(|error| io::Error::new(error.kind(), format!("to {target}: {error}")))
}

/// Dials each address a moment after the one before, and keeps the first that answers (RFC 8305).
async fn race<'a>(target: &str, dialler: SocketAddr, shared: &'a Shared) -> io::Result<Dialled<'a>> {
    let mut addresses = tokio::net::lookup_host(target).await?;
    let mut attempts = Vec::new();
    let mut failure = io::Error::other("the name has no address");
    loop {
        attempts.extend(addresses.next().map(|address| Box::pin(connect_to(address, dialler, shared))));
        if attempts.is_empty() {
            return Err(failure);
        }
        let first = std::future::poll_fn(|context| {
            let ended =
                attempts.iter_mut().enumerate().find_map(|(index, attempt)| match attempt.as_mut().poll(context) {
                    Poll::Ready(result) => Some((index, result)),
                    Poll::Pending => None,
                });
            ended.map_or(Poll::Pending, Poll::Ready)
        });
        match timeout(HEAD_START, first).await {
            Ok((_, Ok(dialled))) => return Ok(dialled),
            Ok((index, Err(error))) => {
                _ = attempts.swap_remove(index);
                failure = error;
            }
            Err(_) => {}
        }
    }
}

/// Dialling a free local port can draw that very port as the source. TCP then connects the socket
/// to itself, and a peer would get its own data back.
pub(crate) fn refuse_self_connection(socket: &Socket, target: SocketAddr) -> io::Result<()> {
    if socket.local_addr()?.as_socket() != Some(target) {
        return Ok(());
    }
    // Or the port would stay taken, for its rightful owner too.
    socket.set_linger(Some(std::time::Duration::ZERO))?;
    Err(ErrorKind::ConnectionRefused.into())
}

async fn connect_to(address: SocketAddr, dialler: SocketAddr, shared: &Shared) -> io::Result<Dialled<'_>> {
    let socket = super::socket::outgoing(Type::STREAM, address, dialler, &shared.config)?;
    match socket.connect(&address.into()) {
        Err(error) if error.raw_os_error() != Some(rustix::io::Errno::INPROGRESS.raw_os_error()) => return Err(error),
        _ => {}
    }
    // Listed before the first await, which is when the connection could be accepted here.
    let stream = TcpStream::from_std(socket.into())?;
    refuse_self_connection(&socket2::SockRef::from(&stream), address)?;
    let local = canonical(stream.local_addr()?);
    // The unspecified address stands for this host.
    let address = canonical(if address.ip().is_unspecified() { (local.ip(), address.port()).into() } else { address });
    let lease = Lease(shared, (local, address));
    shared.dialled.borrow_mut().insert(lease.1);
    super::socket::tune(&stream);
    stream.writable().await?;
    match stream.take_error()? {
        Some(error) if !matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe) => Err(error),
        error => Ok(Dialled { stream, address, was_reset: error.is_some(), lease }),
    }
}
