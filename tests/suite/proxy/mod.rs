//! The proxy and `replay`, with the real binary and real sockets on loopback.

mod analysis;
mod forwarding;
pub mod harness;
mod replay;
mod service;
mod tls;
mod transparent;
