//! Finds and connects to the upstream, and keeps the proxy from dialling itself.

use std::io::{
    ErrorKind, {self},
};
use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};

use socket2::{Domain, Socket, Type};
use tokio::net::TcpStream;

use super::config::Upstream;
use super::shared::{Shared, canonical};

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

pub struct Dialled<'a> {
    pub stream: TcpStream,
    pub address: SocketAddr,
    /// The upstream has accepted and reset already. What it sent is readable, but its reset no longer is.
    pub was_reset: bool,
    pub lease: Lease<'a>,
}

pub async fn connect<'a>(target: &str, shared: &'a Shared) -> io::Result<Dialled<'a>> {
    let describe = |error: io::Error| io::Error::new(error.kind(), format!("to {target}: {error}"));
    let mut failure = io::Error::other("the name has no address");
    for address in tokio::net::lookup_host(target).await.map_err(describe)? {
        match connect_to(address, shared).await {
            Ok(dialled) => return Ok(dialled),
            Err(error) => failure = error,
        }
    }
    Err(describe(failure))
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

async fn connect_to(address: SocketAddr, shared: &Shared) -> io::Result<Dialled<'_>> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_tcp_nodelay(true)?;
    #[cfg(target_os = "linux")]
    shared.config.mark.map_or(Ok(()), |mark| socket.set_mark(mark))?;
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
    stream.writable().await?;
    match stream.take_error()? {
        Some(error) if !matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe) => Err(error),
        error => Ok(Dialled { stream, address, was_reset: error.is_some(), lease }),
    }
}
