//! Accepts connections and sees each through.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::channel::Channel;
use super::config::{Config, Upstream};
use super::dial::{self, Dialled};
use super::observer::Observer;
use super::shared::{Shared, canonical};
use super::station::Order;
use super::{relay, socket, udp};
use crate::capture::NoteKind;
use crate::util::pair::Pair;
use crate::util::proxy_header::{self, Parsed};

const HEADER_PATIENCE: Duration = Duration::from_secs(10);
const BACKLOG: i32 = 4096;
/// The pause after a failed accept, which leaves the connection waiting in the backlog.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub fn bind(config: &Config) -> io::Result<std::net::TcpListener> {
    bind_with(config.listen, |socket| {
        // Only TPROXY needs this, and only it needs the privilege.
        if config.upstream == Upstream::Original {
            _ = socket::make_transparent(socket, config.listen);
        }
        socket.set_reuse_port(config.reuses_port)
    })
}

/// A listener that does not block. `prepare` sets further options before it is bound.
pub(crate) fn bind_with(
    address: SocketAddr,
    prepare: impl FnOnce(&Socket) -> io::Result<()>,
) -> io::Result<std::net::TcpListener> {
    let open = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        prepare(&socket)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        socket.set_nonblocking(true)?;
        Ok(socket.into())
    };
    open().map_err(|error: io::Error| io::Error::new(error.kind(), format!("cannot listen on {address}: {error}")))
}

pub async fn serve(
    listener: std::net::TcpListener,
    datagrams: Option<std::net::UdpSocket>,
    shared: Rc<Shared>,
    mut orders: watch::Receiver<Order>,
) {
    let datagrams = datagrams.map(|socket| tokio::task::spawn_local(udp::relay(socket, Rc::clone(&shared))));
    let listener = match TcpListener::from_std(listener) {
        Ok(listener) => listener,
        Err(error) => {
            return shared.hub.note(NoteKind::ProxyAccept, "no connection can be accepted", &error.to_string());
        }
    };
    tokio::select! {
        () = accept(&listener, &shared) => {}
        _ = orders.wait_for(|order| *order != Order::Serve) => {}
    }
    datagrams.inspect(tokio::task::JoinHandle::abort);
    // Closing the listener would reset the connections that wait in its backlog.
    for (client, peer) in
        listener.into_std().into_iter().flat_map(|listener| std::iter::from_fn(move || listener.accept().ok()))
    {
        _ = client
            .set_nonblocking(true)
            .and_then(|()| TcpStream::from_std(client))
            .map(|client| admit(client, peer, &shared));
    }
    while *orders.borrow() == Order::Drain && shared.hub.health.open_connections.load(Ordering::Relaxed) > 0 {
        if tokio::time::timeout(ACCEPT_PAUSE, orders.changed()).await.is_ok_and(|changed| changed.is_err()) {
            return;
        }
    }
}

async fn accept(listener: &TcpListener, shared: &Rc<Shared>) {
    let mut is_failing = false;
    loop {
        match listener.accept().await {
            Ok((client, peer)) => {
                is_failing = false;
                admit(client, peer, shared);
            }
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut is_failing, true) {
                    shared.hub.note(
                        NoteKind::ProxyAccept,
                        "new connections must wait, and open ones go on",
                        &error.to_string(),
                    );
                }
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

fn admit(client: TcpStream, peer: SocketAddr, shared: &Rc<Shared>) {
    let peer = canonical(peer);
    let shared = Rc::clone(shared);
    shared.hub.health.open_connections.fetch_add(1, Ordering::Relaxed);
    shared.hub.health.accepted.fetch_add(1, Ordering::Relaxed);
    tokio::task::spawn_local(async move {
        let asked = client.local_addr().map_or(shared.address, canonical);
        if let Err((kind, error)) = connect_and_relay(client, peer, &shared).await {
            shared.hub.health.failed.fetch_add(1, Ordering::Relaxed);
            shared.hub.refused(Pair(peer, asked), kind, &format!("from {peer}: {error}"));
        }
        shared.hub.health.open_connections.fetch_sub(1, Ordering::Relaxed);
    });
}

/// A failure comes with the kind of its note.
async fn connect_and_relay(
    mut client: TcpStream,
    peer: SocketAddr,
    shared: &Shared,
) -> Result<(), (NoteKind, io::Error)> {
    socket::tune(&client);
    let target = dial::target(&client, peer, shared).map_err(|error| {
        socket::arm_reset(&client);
        (NoteKind::ProxyLoop, error)
    })?;
    let asked = client.local_addr().map_or(shared.address, canonical);
    let mut origin = peer;
    if shared.config.accepts_proxy_header {
        origin = read_proxy_header(&mut client).await.map_err(|error| (NoteKind::ProxyLoop, error))?.unwrap_or(peer);
    }
    let tls = shared.config.tls.current();
    let during = |whom, error| io::Error::other(format!("the handshake with {whom} failed: {error}"));
    let mut client: Box<dyn Channel> =
        tls.accept(client).await.map_err(|error| (NoteKind::ProxyTls, during("a peer", error)))?;
    let give_up = |kind, error| {
        socket::arm_reset(client.socket());
        (kind, error)
    };
    let Dialled { mut stream, address, was_reset, lease: _lease } =
        dial::connect(&target, peer, shared).await.map_err(|error| give_up(NoteKind::ProxyUpstream, error))?;
    if let Some(version) = shared.config.sent_proxy_header {
        stream
            .write_all(&proxy_header::write(version, origin, asked))
            .await
            .map_err(|error| give_up(NoteKind::ProxyUpstream, error))?;
    }
    let mut upstream = tls
        .connect(stream, &target)
        .await
        .map_err(|error| give_up(NoteKind::ProxyTls, during("the upstream", error)))?;
    let observer = Observer::open(&shared.hub, Pair(origin, address));
    relay::relay(Pair(client.as_mut(), upstream.as_mut()), was_reset, &observer, shared).await;
    Ok(())
}

/// Returns the source that the header names. It reads byte by byte, so that what follows stays in the socket for TLS.
async fn read_proxy_header(client: &mut TcpStream) -> io::Result<Option<SocketAddr>> {
    let read = async {
        let mut bytes = Vec::new();
        loop {
            bytes.push(client.read_u8().await?);
            match proxy_header::parse(&bytes) {
                Parsed::Header { source, .. } => return Ok(source),
                Parsed::Incomplete => {}
                Parsed::Absent => return Err(io::Error::other("it began with something else")),
            }
        }
    };
    let header = tokio::time::timeout(HEADER_PATIENCE, read).await.unwrap_or_else(|late| Err(late.into()));
    header.map_err(|error| io::Error::other(format!("`--accept-proxy` demands a PROXY header: {error}")))
}
