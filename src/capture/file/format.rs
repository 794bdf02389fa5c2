//! The file formats, told apart by their content.

use super::block::{Located, Parsed};
use super::{pcap, pcapng, snoop};

/// The parser for one file, with what its header has said.
pub(super) enum Format {
    Pcap(pcap::Pcap),
    Pcapng(pcapng::Pcapng),
    Snoop(snoop::Snoop),
}

impl Format {
    pub fn detect(magic: &[u8]) -> Option<Self> {
        let snoop = || magic.starts_with(snoop::Snoop::MAGIC).then(|| Self::Snoop(snoop::Snoop::default()));
        pcap::Pcap::detect(magic)
            .map(Self::Pcap)
            .or_else(|| pcapng::Pcapng::detect(magic).map(Self::Pcapng))
            .or_else(snoop)
    }

    /// Whether a file header stands where a record is due. pcapng provides for that itself.
    pub fn is_interrupted_by_header(&self, bytes: &[u8]) -> bool {
        match bytes {
            [0xd4 | 0x4d | 0x34, _, 0xb2, 0xa1, 2, 0, 4, 0, ..]
            | [0xa1, 0xb2, _, _, 0, 2, 0, 4, ..]
            | [b's', b'n', b'o', b'o', b'p', 0, 0, 0, ..] => true,
            [0x0a, 0x0d, 0x0d, 0x0a, _, _, _, _, 0x1a, 0x2b, 0x3c, 0x4d, ..]
            | [0x0a, 0x0d, 0x0d, 0x0a, _, _, _, _, 0x4d, 0x3c, 0x2b, 0x1a, ..] => !matches!(self, Self::Pcapng(_)),
            _ => false,
        }
    }

    /// Why a file that begins as this format is something else.
    pub fn diagnose(&self, file: &[u8]) -> Option<String> {
        if let Self::Pcap(format) = self { format.diagnose(file) } else { None }
    }

    /// Whether it has lost its place, and is looking for the next packet.
    pub fn is_searching(&self) -> bool {
        matches!(self, Self::Pcapng(format) if format.is_searching)
    }

    /// At the end of the input, searches `rest` if packets lie within what its first block claims.
    pub fn give_up_waiting(&mut self, rest: &[u8]) -> bool {
        match self {
            Self::Pcapng(format) => format.search_within(rest),
            _ => false,
        }
    }

    /// The packet at the start of `bytes` and the length of its block, unless there is more to it. This changes no
    /// state that [`Self::parse`] would not.
    pub fn plain_packet(&mut self, bytes: &[u8]) -> Option<(usize, Located)> {
        match self {
            Self::Pcap(format) => format.packet(bytes),
            Self::Pcapng(format) => format.plain_packet(bytes),
            Self::Snoop(_) => None,
        }
    }

    pub fn parse(&mut self, bytes: &[u8]) -> Option<Parsed> {
        match self {
            Self::Pcap(format) => format.parse(bytes),
            Self::Pcapng(format) => format.parse(bytes),
            Self::Snoop(format) => format.parse(bytes),
        }
    }
}
