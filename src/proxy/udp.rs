//! Relays datagrams, for CRANE's version exchange.

use std::cell::RefCell;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::net::UdpSocket;

use super::shared::{Shared, canonical};
use crate::pair::Pair;

/// How long a sender's way back stays open without an answer.
const LINGER: Duration = Duration::from_secs(30);
/// Senders at once. Each takes a descriptor, which connections need more.
const SENDERS: usize = 256;

pub fn bind(address: SocketAddr) -> io::Result<std::net::UdpSocket> {
    let socket = std::net::UdpSocket::bind(address)
        .map_err(|error| io::Error::new(error.kind(), format!("cannot listen on UDP {address}: {error}")))?;
    socket.set_nonblocking(true).map(|()| socket)
}

struct Relay {
    front: UdpSocket,
    shared: Rc<Shared>,
    /// Each sender has its own socket toward the upstream, so that answers find their way back.
    backs: RefCell<HashMap<SocketAddr, Rc<UdpSocket>>>,
}

pub async fn relay(front: std::net::UdpSocket, shared: Rc<Shared>) {
    let Ok(front) = UdpSocket::from_std(front) else { return };
    let relay = Rc::new(Relay { front, shared, backs: RefCell::default() });
    let mut buffer = vec![0; 65_536];
    loop {
        let forwarded = async {
            let (len, sender) = relay.front.recv_from(&mut buffer).await?;
            relay.forward(sender, crate::bytes::head(&buffer, len)).await
        };
        if let Err(error) = forwarded.await {
            relay.report(&error);
        }
    }
}

impl Relay {
    fn report(&self, error: &io::Error) {
        self.shared.hub.note("proxy.upstream", "a datagram could not be relayed", &error.to_string());
    }

    async fn forward(self: &Rc<Self>, sender: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        let known = self.backs.borrow().get(&sender).cloned();
        let back = match known {
            Some(back) => back,
            None => self.open_back(sender).await?,
        };
        self.shared.hub.datagram(Pair(canonical(sender), back.peer_addr()?), bytes);
        back.send(bytes).await.map(drop)
    }

    async fn open_back(self: &Rc<Self>, sender: SocketAddr) -> io::Result<Rc<UdpSocket>> {
        if self.backs.borrow().len() >= SENDERS {
            return Err(io::Error::other(format!("the limit of {SENDERS} senders at once was reached")));
        }
        let target = self.shared.config.udp.as_ref().map_or("", |(_, target)| target);
        let upstream = tokio::net::lookup_host(target)
            .await?
            .next()
            .ok_or_else(|| io::Error::other(format!("{target} has no address")))?;
        let back = Rc::new(
            UdpSocket::bind(if upstream.is_ipv4() {
                SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0))
            } else {
                (Ipv6Addr::UNSPECIFIED, 0).into()
            })
            .await?,
        );
        back.connect(upstream).await?;
        self.backs.borrow_mut().insert(sender, Rc::clone(&back));
        tokio::task::spawn_local(Rc::clone(self).answer(sender, Rc::clone(&back), upstream));
        Ok(back)
    }

    async fn answer(self: Rc<Self>, sender: SocketAddr, back: Rc<UdpSocket>, upstream: SocketAddr) {
        let mut buffer = vec![0; 65_536];
        while let Ok(received) = tokio::time::timeout(LINGER, back.recv(&mut buffer)).await {
            let returned = async {
                let bytes = crate::bytes::head(&buffer, received?);
                self.shared.hub.datagram(Pair(upstream, canonical(sender)), bytes);
                self.front.send_to(bytes, sender).await
            };
            if let Err(error) = returned.await {
                self.report(&error);
            }
        }
        self.backs.borrow_mut().remove(&sender);
    }
}
