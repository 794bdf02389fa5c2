//! What all connections of a running proxy share.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;

use super::config::Config;
use super::observer::Hub;
use super::{Arc, AtomicUsize, SocketAddr};

pub struct Shared {
    pub config: Config,
    pub address: SocketAddr,
    pub hub: Hub,
    /// Source and destination of each upstream connection. One that is accepted here has looped back.
    /// The source alone would not tell: a local peer may be given the same port.
    pub dialled: RefCell<HashSet<(SocketAddr, SocketAddr)>>,
    pub open_connections: Arc<AtomicUsize>,
}

impl Shared {
    pub fn new(config: Config, address: SocketAddr, hub: Hub, open_connections: Arc<AtomicUsize>) -> Rc<Self> {
        Rc::new(Self { config, address, hub, dialled: RefCell::default(), open_connections })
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
