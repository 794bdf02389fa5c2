//! The snoop format of Solaris (RFC 1761).

use super::block::{Block, Located, Parsed, checked_len};
use crate::capture::net::link;
use crate::util::bytes::be32;

const RECORD_HEADER_LEN: usize = 24;

/// What the header of a snoop file says about its packets.
#[derive(Default)]
pub(super) struct Snoop {
    link: Option<u32>,
    dropped: u32,
}

impl Snoop {
    pub const MAGIC: &[u8] = b"snoop\0\0\0";

    pub fn parse(&mut self, bytes: &[u8]) -> Option<Parsed> {
        let word = |at| be32(bytes, at);
        let Some(link) = self.link else {
            self.link = Some(match word(12)? {
                0 | 4 => link::ETHERNET,
                0x8000_0001 | 0x8000_0002 => link::RAW,
                0x8000_0005 => link::IPNET,
                other => link::SNOOP_BASE | other & 0xffff,
            });
            return Some(Ok((16, Block::FileHeader)));
        };
        let time_ns = i64::from(word(16)?) * 1_000_000_000 + i64::from(word(20)?) * 1000;
        if word(12)? > self.dropped {
            let dropped = (word(12)? - std::mem::replace(&mut self.dropped, word(12)?)).into();
            return Some(Ok((0, Block::Statistics { time_ns: None, dropped })));
        }
        let end = RECORD_HEADER_LEN.saturating_add(word(4)? as usize);
        let len = match checked_len(word(8)?) {
            Ok(len) if len >= end => len,
            Ok(len) => return Some(Err(format!("a record of {len} bytes is too short for its packet"))),
            Err(reason) => return Some(Err(reason)),
        };
        let packet =
            Located { time_ns, link, data: RECORD_HEADER_LEN..end, wire_len: word(0)? as usize, comment: 0..0 };
        (bytes.len() >= len).then_some(Ok((len, Block::Packet(packet))))
    }
}
