//! Capture files.

mod block;
mod clocks;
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
mod tail;
mod zstd;

pub(crate) use compression::decompress;
pub(super) use input::ChunkSource;
pub(crate) use input::Meter;
pub(super) use merge::Files;
pub(crate) use merge::{is_stream, list_folders};
pub(crate) use pcapng::whole_blocks;
pub(super) use reader::Reader;
pub(super) use tail::Tail;
