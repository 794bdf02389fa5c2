//! What the proxy was asked to do.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::fault::Faults;
use super::tls::Reloadable;

/// Where connections are relayed to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Upstream {
    /// `HOST:PORT`, resolved for each connection.
    Fixed(String),
    /// Wherever a connection was going before the firewall diverted it.
    Original,
}

/// The settings of one proxy.
pub(crate) struct Config {
    pub listen: SocketAddr,
    pub upstream: Upstream,
    /// Where to listen for datagrams, and where to send them.
    pub udp: Option<(SocketAddr, String)>,
    /// The firewall mark of upstream connections.
    pub mark: Option<u32>,
    pub idle_timeout: Option<Duration>,
    pub reuses_port: bool,
    /// Upstream connections come from the dialler's address.
    pub keeps_source: bool,
    /// Each dialler must begin with a PROXY header.
    pub accepts_proxy_header: bool,
    /// The version of the PROXY header that the upstream gets.
    pub sent_proxy_header: Option<u8>,
    pub tls: Arc<Reloadable>,
    pub faults: Arc<Faults>,
}
