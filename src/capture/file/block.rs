//! What each file format parses its bytes into.

use std::ops::Range;

use crate::capture::Packet;
use crate::limits;

/// A packet, as ranges of its block.
pub(super) struct Located {
    pub time_ns: i64,
    pub link: u32,
    pub data: Range<usize>,
    pub wire_len: usize,
    pub comment: Range<usize>,
}

impl Located {
    pub fn within(self, block: &[u8]) -> Packet<'_> {
        let Self { time_ns, link, data, wire_len, comment } = self;
        let part = |range| block.get(range).unwrap_or_default();
        Packet { time_ns, link, data: part(data), wire_len, comment: part(comment) }
    }
}

/// One unit of a capture file: a packet, or something that describes packets.
pub(super) enum Block {
    Packet(Located),
    /// The capture was still running at this time, if any, and has dropped so many more packets.
    Statistics {
        time_ns: Option<i64>,
        dropped: u64,
    },
    /// The header of a file, which `cat` may have put behind another.
    FileHeader,
    Definitions(String),
    /// Lines of a TLS key log.
    Secrets(String),
    /// Packets without a time follow.
    NoTimestamps,
    /// Reading can go on behind it.
    Unreadable(&'static str),
    Other,
}

/// A block and its length, or why the file cannot be read any further. The parsers return `None`
/// until the whole block is there.
pub(super) type Parsed = Result<(usize, Block), String>;

pub(super) fn checked_len(claimed: u32) -> Result<usize, String> {
    match claimed as usize {
        len @ ..=limits::PACKET_BYTES => Ok(len),
        len => Err(format!("a record claims {len} bytes, beyond the limit of {}", limits::PACKET_BYTES)),
    }
}
