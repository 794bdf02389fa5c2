//! The peers of CRANE and IPDR/SP. Both protocols number their records and acknowledge them cumulatively.
//!
//! The peers speak in [`Signal`]s, and a [`Dialect`] spells those for one protocol.

mod collector;
mod crane;
mod exporter;
mod ipdr;
mod link;
mod signal;
mod source;

pub use collector::Collector;
pub use exporter::Exporter;
pub use signal::{Signal, Template, TemplateSet};
pub use source::Source;

/// One protocol's wire format.
trait Dialect {
    /// A message's session and meaning. `None` if it cannot be read, which the analysis reports.
    fn read(&mut self, message: &[u8]) -> Option<(u8, Signal)>;

    /// `None` if the protocol has no such message.
    fn write(&self, session: u8, signal: &Signal) -> Option<Vec<u8>>;
}
