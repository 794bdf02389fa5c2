//! What all connections of a running proxy share.

use std::cell::RefCell;
use std::collections::HashSet;
use std::net::SocketAddr;
use std::rc::Rc;

use super::config::Config;

use super::observer::Hub;

/// The settings and the hub of a running proxy.
pub struct Shared {
    pub config: Config,
    pub address: SocketAddr,
    pub hub: Rc<Hub>,
    /// Source and destination of each upstream connection. One that is accepted here has looped back.
    /// The source alone would not tell: a local peer may be given the same port.
    pub dialled: RefCell<HashSet<(SocketAddr, SocketAddr)>>,
}

impl Shared {
    pub fn new(config: Config, address: SocketAddr, hub: Rc<Hub>) -> Rc<Self> {
        Rc::new(Self { config, address, hub, dialled: RefCell::default() })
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
