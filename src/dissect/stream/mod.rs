//! From bytes to frames: recognition, framing, resynchronisation and splitting.

mod driver;
mod framer;
mod other_traffic;
mod probe;
mod resync;
mod splitter;

pub(crate) use driver::Driver;
pub(crate) use other_traffic::OtherTraffic;
pub(crate) use probe::{Opening, Probe, Recognition};
pub(crate) use splitter::{Part, Splitter};
