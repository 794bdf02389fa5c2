//! Serves the state of a live analysis to Prometheus.

mod server;
mod tally;

pub(crate) use server::Server;
pub(crate) use tally::Tally;
