//! Relays connections byte for byte, and reports them as stream events.
//!
//! Forwarding has a thread of its own and waits for nobody: analysis and the recorder each read
//! from a bounded [`tap::Tap`], and are told what they missed when they fall behind.

mod channel;
mod config;
mod dial;
mod fault;
mod feed;
mod health;
mod listen;
mod observer;
mod record;
mod relay;
mod reply_address;

mod shared;
mod socket;
mod station;
mod tap;
mod tls;
mod transcript;
mod udp;

use std::io;
use std::net::SocketAddr;

pub(crate) use config::{Config, Upstream};
pub(crate) use dial::refuse_self_connection;
pub(crate) use fault::{Fault, Faults, Target};
pub(crate) use feed::ProxyFeed;
pub(crate) use health::Health;
pub(crate) use listen::bind_with;
pub(crate) use observer::{Hub, Observer};
pub(crate) use record::Recording;
pub(crate) use shared::canonical;
pub(crate) use station::{Order, Prepared, Work};
pub(crate) use tls::{Reloadable, TlsFiles};
pub(crate) use transcript::Transcript;

/// A proxy whose ports are bound.
pub(crate) struct Proxy {
    pub address: SocketAddr,
    pub udp_address: Option<SocketAddr>,
    pub work: Work,
}

impl Proxy {
    pub fn bind(config: Config) -> io::Result<Self> {
        socket::check_privileges(&config)?;
        let listener = listen::bind(&config)?;
        let udp = config.udp.as_ref().map(|(address, _)| udp::bind(*address, config.reuses_port)).transpose()?;
        let address = listener.local_addr()?;
        let udp_address = udp.as_ref().map(std::net::UdpSocket::local_addr).transpose()?;
        config.upstream.refuse_loop(address)?;
        let work: Work = Box::new(move |hub, orders| {
            Box::pin(listen::serve(listener, udp, shared::Shared::new(config, address, hub), orders))
        });
        Ok(Self { address, udp_address, work })
    }
}
