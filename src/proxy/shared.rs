//! What all connections of a running proxy share.

use std::cell::RefCell;
use std::collections::HashSet;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use super::config::Config;
use super::health::Health;
use super::observer::Hub;

/// The settings, the hub and the counters of a running proxy.
pub struct Shared {
    pub config: Config,
    pub address: SocketAddr,
    pub hub: Hub,
    /// Source and destination of each upstream connection. One that is accepted here has looped back.
    /// The source alone would not tell: a local peer may be given the same port.
    pub dialled: RefCell<HashSet<(SocketAddr, SocketAddr)>>,
    pub health: Arc<Health>,
}

impl Shared {
    pub fn new(config: Config, address: SocketAddr, hub: Hub, health: Arc<Health>) -> Rc<Self> {
        Rc::new(Self { config, address, hub, dialled: RefCell::default(), health })
    }
}

/// An IPv4 peer of a dual-stack socket, under its own address.
pub fn canonical(address: SocketAddr) -> SocketAddr {
    if address.ip().to_canonical().is_ipv4() {
        SocketAddr::new(address.ip().to_canonical(), address.port())
    } else {
        address
    }
}
