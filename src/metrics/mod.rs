//! Serves the state of a live analysis to Prometheus.

mod families;
mod server;

pub(crate) use families::Metrics;
pub(crate) use server::Server;
