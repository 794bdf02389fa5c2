//! The options of the proxy's sockets.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::TcpStream;

use super::config::Config;

/// The system's usual two hours would hide a dead peer from the other one for that long.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);

pub fn tune(stream: &TcpStream) {
    let socket = SockRef::from(stream);
    _ = socket.set_tcp_nodelay(true);
    let time = socket.tcp_keepalive_time().map_or(KEEPALIVE_IDLE, |own| own.min(KEEPALIVE_IDLE));
    let interval = socket.tcp_keepalive_interval().map_or(KEEPALIVE_INTERVAL, |own| own.min(KEEPALIVE_INTERVAL));
    _ = socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(time).with_interval(interval));
}

/// Makes closing the socket reset its connection.
pub fn arm_reset(stream: &TcpStream) {
    _ = SockRef::from(stream).set_linger(Some(Duration::ZERO));
}

/// Whether the kernel holds bytes that the peer has had no room for.
pub fn has_unsent(stream: &TcpStream) -> bool {
    #[cfg(target_os = "linux")]
    let _ = SockRef::from(stream).set_tcp_notsent_lowat(1);
    let has_unsent = poll(&mut [PollFd::new(stream, PollFlags::OUT)], Some(&Timespec::default())) == Ok(0);
    #[cfg(target_os = "linux")]
    let _ = SockRef::from(stream).set_tcp_notsent_lowat(0);
    has_unsent
}

#[cfg(target_os = "linux")]
pub fn make_transparent(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    if address.is_ipv6() { socket.set_ip_transparent_v6(true) } else { socket.set_ip_transparent_v4(true) }
}

#[cfg(not(target_os = "linux"))]
pub fn make_transparent(_: &Socket, _: SocketAddr) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// A socket toward the upstream, on behalf of `dialler`.
pub fn outgoing(kind: Type, upstream: SocketAddr, dialler: SocketAddr, config: &Config) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(upstream), kind, None)?;
    socket.set_nonblocking(true)?;
    #[cfg(target_os = "linux")]
    config.mark.map_or(Ok(()), |mark| socket.set_mark(mark))?;
    if config.keeps_source {
        if dialler.is_ipv4() != upstream.is_ipv4() {
            return Err(io::Error::other("`--keep-source` cannot carry an address between IPv4 and IPv6"));
        }
        make_transparent(&socket, upstream)?;
        socket.bind(&SocketAddr::new(dialler.ip(), 0).into())?;
    }
    Ok(socket)
}

/// Fails now if every connection would.
pub fn check_privileges(config: &Config) -> io::Result<()> {
    let options = [(config.mark.is_some(), "--mark"), (config.keeps_source, "--keep-source")];
    let Some((_, option)) = options.into_iter().find(|(is_given, _)| *is_given) else { return Ok(()) };
    outgoing(Type::STREAM, config.listen, config.listen, config).map(drop).map_err(|error| {
        io::Error::new(error.kind(), format!("`{option}` needs Linux and the capability CAP_NET_ADMIN: {error}"))
    })
}
