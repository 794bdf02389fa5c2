//! Accepts connections and sees each through.

use std::io::{
    ErrorKind, {self},
};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;

use super::channel::Channel;
use super::config::{Config, Upstream};
use super::dial::{
    Dialled, {self},
};
use super::observer::Observer;
use super::relay::{self};
use super::shared::{Shared, canonical};
use super::udp;
use crate::pair::Pair;

const BACKLOG: i32 = 4096;
/// The pause after a failed accept, which leaves the connection waiting in the backlog.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub fn bind(config: &Config) -> io::Result<std::net::TcpListener> {
    let open = || {
        let socket = Socket::new(Domain::for_address(config.listen), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        if config.listen.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        // Only TPROXY needs this, and only it needs the privilege.
        #[cfg(target_os = "linux")]
        if config.upstream == Upstream::Original {
            _ = if config.listen.is_ipv6() {
                socket.set_ip_transparent_v6(true)
            } else {
                socket.set_ip_transparent_v4(true)
            };
        }
        socket.bind(&config.listen.into())?;
        socket.listen(BACKLOG)?;
        socket.set_nonblocking(true)?;
        Ok(socket.into())
    };
    open().map_err(|error: io::Error| {
        io::Error::new(error.kind(), format!("cannot listen on {}: {error}", config.listen))
    })
}

pub async fn serve(
    listener: std::net::TcpListener,
    datagrams: Option<std::net::UdpSocket>,
    shared: Rc<Shared>,
    stop: oneshot::Receiver<()>,
) {
    if let Some(socket) = datagrams {
        tokio::task::spawn_local(udp::relay(socket, Rc::clone(&shared)));
    }
    match TcpListener::from_std(listener) {
        Ok(listener) => _ = tokio::task::spawn_local(accept(listener, shared)),
        Err(error) => shared.hub.note("proxy.accept", "no connection can be accepted", &error.to_string()),
    }
    _ = stop.await;
}

async fn accept(listener: TcpListener, shared: Rc<Shared>) {
    let mut is_failing = false;
    loop {
        match listener.accept().await {
            Ok((client, peer)) => {
                is_failing = false;
                tokio::task::spawn_local(see_through(client, canonical(peer), Rc::clone(&shared)));
            }
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut is_failing, true) {
                    shared.hub.note(
                        "proxy.accept",
                        "new connections must wait, and open ones go on",
                        &error.to_string(),
                    );
                }
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn see_through(client: TcpStream, peer: SocketAddr, shared: Rc<Shared>) {
    shared.open_connections.fetch_add(1, Ordering::Relaxed);
    if let Err((kind, text, error)) = connect_and_relay(client, peer, &shared).await {
        shared.hub.note(kind, text, &format!("from {peer}: {error}"));
    }
    shared.open_connections.fetch_sub(1, Ordering::Relaxed);
}

/// A failure comes with the kind and text of its note.
async fn connect_and_relay(
    client: TcpStream,
    peer: SocketAddr,
    shared: &Shared,
) -> Result<(), (&'static str, &'static str, io::Error)> {
    _ = client.set_nodelay(true);
    let target = dial::target(&client, peer, shared).map_err(|error| {
        relay::arm_reset(&client);
        ("proxy.loop", "a connection was refused", error)
    })?;
    let tls = &shared.config.tls;
    let mut client: Box<dyn Channel> =
        tls.accept(client).await.map_err(|error| ("proxy.tls", "the TLS handshake with a peer failed", error))?;
    let give_up = |kind, text, error| {
        relay::arm_reset(client.socket());
        (kind, text, error)
    };
    let Dialled { stream, address, was_reset, lease: _lease } = dial::connect(&target, shared)
        .await
        .map_err(|error| give_up("proxy.upstream", "the upstream cannot be reached", error))?;
    let mut upstream = tls
        .connect(stream, &target)
        .await
        .map_err(|error| give_up("proxy.tls", "the TLS handshake with the upstream failed", error))?;
    let observer = Observer::open(&shared.hub, Pair(peer, address));
    relay::relay(Pair(client.as_mut(), upstream.as_mut()), was_reset, &observer, shared).await;
    Ok(())
}
