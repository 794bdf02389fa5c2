//! Relays datagrams, for the version exchanges of CRANE and IPDR/SP.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::Duration;

use foldhash::HashMap;

use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::reply_address::{Asked, receive, remember_addresses, send};
use super::shared::{Shared, canonical};
use crate::capture::NoteKind;
use crate::util::pair::Pair;

/// How long a sender's way back stays open without an answer.
const LINGER: Duration = Duration::from_secs(30);
/// Senders at once. Each takes a descriptor, which connections need more.
const SENDERS: usize = 256;
/// The addresses of a name that are asked side by side.
const ADDRESSES: usize = 4;

pub fn bind(address: SocketAddr, reuses_port: bool) -> io::Result<std::net::UdpSocket> {
    let open = || {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_reuse_port(reuses_port)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        remember_addresses(&socket, address.is_ipv6())?;
        socket.bind(&address.into())?;
        socket.set_nonblocking(true).map(|()| socket.into())
    };
    open().map_err(|error: io::Error| io::Error::new(error.kind(), format!("cannot listen on UDP {address}: {error}")))
}

/// One sender's own sockets toward the upstream, so that answers find their way back.
struct Exchange {
    backs: Vec<UdpSocket>,
    /// The upstream's first address, under which the exchange is shown.
    upstream: SocketAddr,
    /// The socket that had the first answer.
    chosen: Cell<Option<usize>>,
    asked: Cell<Option<Asked>>,
}

struct Relay {
    front: UdpSocket,
    shared: Rc<Shared>,
    exchanges: RefCell<HashMap<SocketAddr, Weak<Exchange>>>,
}

pub async fn relay(front: std::net::UdpSocket, shared: Rc<Shared>) {
    let Ok(front) = UdpSocket::from_std(front) else { return };
    let relay = Rc::new(Relay { front, shared, exchanges: RefCell::default() });
    let mut buffer = vec![0; 65_536];
    loop {
        let forwarded = async {
            let (len, sender, asked) =
                relay.front.async_io(Interest::READABLE, || receive(&relay.front, &mut buffer)).await?;
            relay.forward(sender, asked, crate::util::bytes::head(&buffer, len)).await
        };
        if let Err(error) = forwarded.await {
            report(&relay.shared, &error);
        }
    }
}

fn report(shared: &Shared, error: &io::Error) {
    shared.hub.note(NoteKind::ProxyUpstream, "a datagram could not be relayed", &error.to_string());
}

impl Relay {
    async fn forward(self: &Rc<Self>, sender: SocketAddr, asked: Option<Asked>, bytes: &[u8]) -> io::Result<()> {
        let known = self.exchanges.borrow().get(&sender).and_then(Weak::upgrade);
        let exchange = match known {
            Some(exchange) => exchange,
            None => self.open(sender).await?,
        };
        exchange.asked.set(asked);
        self.shared.hub.datagram(Pair(canonical(sender), exchange.upstream), bytes);
        let mut result = Err(io::ErrorKind::NotConnected.into());
        for (index, back) in exchange.backs.iter().enumerate() {
            if exchange.chosen.get().is_none_or(|chosen| chosen == index) {
                result = result.or(back.send(bytes).await.map(drop));
            }
        }
        result
    }

    async fn open(self: &Rc<Self>, sender: SocketAddr) -> io::Result<Rc<Exchange>> {
        self.exchanges.borrow_mut().retain(|_, exchange| exchange.strong_count() > 0);
        if self.exchanges.borrow().len() >= SENDERS {
            return Err(io::Error::other(format!("the limit of {SENDERS} senders at once was reached")));
        }
        let target = self.shared.config.udp.as_ref().map_or("", |(_, target)| target);
        let connect = |address: SocketAddr| {
            let socket = super::socket::outgoing(Type::DGRAM, address, canonical(sender), &self.shared.config)?;
            socket.connect(&address.into()).and_then(|()| UdpSocket::from_std(socket.into()))
        };
        let addresses = tokio::time::timeout(super::dial::TIMEOUT, tokio::net::lookup_host(target)).await??;
        let backs: Vec<_> = addresses.filter_map(|address| connect(address).ok()).take(ADDRESSES).collect();
        let upstream =
            backs.first().ok_or_else(|| io::Error::other(format!("{target} has no usable address")))?.peer_addr()?;
        let exchange = Rc::new(Exchange { backs, upstream, chosen: Cell::new(None), asked: Cell::new(None) });
        self.exchanges.borrow_mut().insert(sender, Rc::downgrade(&exchange));
        for index in 0..exchange.backs.len() {
            tokio::task::spawn_local(answer(Rc::downgrade(self), sender, Rc::clone(&exchange), index));
        }
        Ok(exchange)
    }
}

/// It does not hold the relay, whose port must come free when the proxy drains.
async fn answer(relay: Weak<Relay>, sender: SocketAddr, exchange: Rc<Exchange>, index: usize) {
    let Some(back) = exchange.backs.get(index) else { return };
    let mut buffer = vec![0; 65_536];
    while let Ok(received) = tokio::time::timeout(LINGER, back.recv(&mut buffer)).await
        && let Some(relay) = relay.upgrade()
        && exchange.chosen.get().is_none_or(|chosen| chosen == index)
    {
        let returned = async {
            let bytes = crate::util::bytes::head(&buffer, received?);
            exchange.chosen.set(Some(index));
            relay.shared.hub.datagram(Pair(exchange.upstream, canonical(sender)), bytes);
            relay.front.async_io(Interest::WRITABLE, || send(&relay.front, bytes, sender, exchange.asked.get())).await
        };
        if let Err(error) = returned.await {
            report(&relay.shared, &error);
        }
    }
}
