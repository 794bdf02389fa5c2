//! Capture files.

mod block;
mod compression;
mod foreign;
mod format;
mod input;
mod merge;
mod padding;
mod pcap;
mod pcapng;
mod reader;
mod snoop;
mod zstd;

pub(crate) use input::Meter;
pub(super) use merge::Files;
pub(crate) use merge::{is_stream, list_folders};
pub(super) use reader::Reader;
