//! What the proxy was asked to do.

use super::fault::Faults;
use super::tls::Tls;
use super::{Duration, SocketAddr};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Upstream {
    /// `HOST:PORT`, resolved for each connection.
    Fixed(String),
    /// Wherever a connection was going before the firewall diverted it.
    Original,
}

pub(crate) struct Config {
    pub listen: SocketAddr,
    pub upstream: Upstream,
    /// Where to listen for datagrams, and where to send them.
    pub udp: Option<(SocketAddr, String)>,
    /// The firewall mark of upstream connections.
    pub mark: Option<u32>,
    pub idle_timeout: Option<Duration>,
    pub tls: Tls,
    pub faults: Faults,
}
