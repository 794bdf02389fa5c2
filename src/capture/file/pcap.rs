//! The pcap format, with nanosecond and modified variants.

use super::{Block, Located, Parsed, checked_len};
use crate::bytes::Order;

pub(super) struct Pcap {
    order: Order,
    nanoseconds_per_tick: i64,
    record_header_len: usize,
    link: Option<u32>,
}

impl Pcap {
    pub fn detect(magic: &[u8]) -> Option<Self> {
        [Order::Little, Order::Big].into_iter().find_map(|order| {
            let (nanoseconds_per_tick, record_header_len) = match order.u32(magic, 0)? {
                0xa1b2_c3d4 => (1000, 16),
                0xa1b2_3c4d => (1, 16),
                0xa1b2_cd34 => (1000, 24),
                _ => return None,
            };
            Some(Self { order, nanoseconds_per_tick, record_header_len, link: None })
        })
    }

    #[inline]
    pub fn parse(&mut self, bytes: &[u8]) -> Option<Parsed> {
        let word = |at| self.order.u32(bytes, at);
        let Some(link) = self.link else {
            // The upper half holds flags about the frame check sequence.
            self.link = Some(word(20)? & 0xffff);
            return Some(Ok((24, Block::Other)));
        };
        let len = match checked_len(word(8)?) {
            Ok(len) => self.record_header_len + len,
            Err(reason) => return Some(Err(reason)),
        };
        let packet = Located {
            time_ns: i64::from(word(0)?) * 1_000_000_000 + i64::from(word(4)?) * self.nanoseconds_per_tick,
            link,
            data: self.record_header_len..len,
            wire_len: word(12)? as usize,
            comment: 0..0,
        };
        (bytes.len() >= len).then_some(Ok((len, Block::Packet(packet))))
    }
}
