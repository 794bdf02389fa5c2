//! One name for an endpoint that has several addresses.

use std::net::SocketAddr;

use foldhash::HashMap;

use crate::limits;

/// The first address of each multi-homed endpoint, by its other addresses.
#[derive(Debug, Default)]
pub(crate) struct Aliases(HashMap<SocketAddr, SocketAddr>);

impl Aliases {
    /// The address under which the endpoint was first seen.
    pub fn canonical(&self, address: SocketAddr) -> SocketAddr {
        self.0.get(&address).copied().unwrap_or(address)
    }

    pub fn join(&mut self, a: SocketAddr, b: SocketAddr) {
        if self.0.len() < limits::ACCOUNTS {
            let name = self.0.get(&a).or(self.0.get(&b)).copied().unwrap_or(a);
            self.0.entry(a).or_insert(name);
            self.0.entry(b).or_insert(name);
        }
    }
}
