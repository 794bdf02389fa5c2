//! The pcapng format.

use std::ops::Range;

use super::{Block, Located, Parsed, checked_len};
use crate::bytes::{Order, be32};
use crate::limits;

const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const STATISTICS: u32 = 5;
const ENHANCED_PACKET: u32 = 6;

const OPTION_COMMENT: u16 = 1;
const OPTION_RESOLUTION: u16 = 9;
const OPTION_OFFSET: u16 = 14;
const OPTIONS_DROPPED: [u16; 2] = [5, 7];

struct Interface {
    link: u32,
    snaplen: usize,
    ticks_per_second: u128,
    offset_seconds: i64,
    dropped: u64,
}

impl Interface {
    fn time_ns(&self, ticks: u64) -> i64 {
        let since_offset = match self.ticks_per_second {
            1_000_000_000 => u128::from(ticks),
            1_000_000 => u128::from(ticks) * 1000,
            other => u128::from(ticks) * 1_000_000_000 / other,
        };
        let time = since_offset as i128 + i128::from(self.offset_seconds) * 1_000_000_000;
        time.clamp(0, i64::MAX.into()) as i64
    }
}

pub(super) struct Pcapng {
    order: Order,
    interfaces: Vec<Interface>,
    dropped: u64,
    /// Stands in for the time that a Simple Packet Block lacks.
    last_time_ns: i64,
}

impl Pcapng {
    pub fn detect(magic: &[u8]) -> Option<Self> {
        let empty = Self { order: Order::Little, interfaces: Vec::new(), dropped: 0, last_time_ns: 0 };
        (be32(magic, 0)? == SECTION).then_some(empty)
    }

    pub fn parse(&mut self, bytes: &[u8]) -> Option<Parsed> {
        let kind = self.order.u32(bytes, 0)?;
        if kind == SECTION {
            self.order = match be32(bytes, 8)? {
                0x1a2b_3c4d => Order::Big,
                0x4d3c_2b1a => Order::Little,
                _ => return Some(Err("a section header has no byte-order mark".into())),
            };
            self.interfaces.clear();
        }
        let len = match checked_len(self.order.u32(bytes, 4)?) {
            Ok(len) if len >= 12 => len.next_multiple_of(4),
            Ok(len) => return Some(Err(format!("a block claims only {len} bytes"))),
            Err(reason) => return Some(Err(reason)),
        };
        // Without the trailing copy of the length.
        let block = bytes.get(..len)?.get(..len - 4)?;
        let parsed = match kind {
            INTERFACE if self.interfaces.len() >= limits::INTERFACES => {
                return Some(Err(format!("the limit of {} interfaces was reached", limits::INTERFACES)));
            }
            INTERFACE => self.interface(block),
            ENHANCED_PACKET => self.order.u32(block, 8).and_then(|id| self.packet(block, id as usize)),
            OBSOLETE_PACKET => self.order.u16(block, 8).and_then(|id| self.packet(block, id.into())),
            SIMPLE_PACKET => self.simple_packet(block),
            STATISTICS => self.statistics(block).or(Some(Block::Other)),
            _ => Some(Block::Other),
        };
        Some(Ok((len, parsed.unwrap_or(Block::Unreadable))))
    }

    fn options<'b>(&self, block: &'b [u8], mut at: usize) -> impl Iterator<Item = (u16, Range<usize>)> + use<'b> {
        let order = self.order;
        std::iter::from_fn(move || {
            let code = order.u16(block, at).filter(|code| *code != 0)?;
            let value = at + 4..at + 4 + usize::from(order.u16(block, at + 2)?);
            at = value.end.next_multiple_of(4);
            (value.end <= block.len()).then_some((code, value))
        })
    }

    fn interface(&mut self, block: &[u8]) -> Option<Block> {
        let mut interface = Interface {
            link: self.order.u16(block, 8)?.into(),
            snaplen: self.order.u32(block, 12)? as usize,
            ticks_per_second: 1_000_000,
            offset_seconds: 0,
            dropped: 0,
        };
        for (code, value) in self.options(block, 16) {
            match (code, block.get(value)?) {
                (OPTION_RESOLUTION, [power]) => {
                    let base: u128 = if power & 0x80 == 0 { 10 } else { 2 };
                    interface.ticks_per_second = base.saturating_pow(u32::from(power & 0x7f));
                }
                (OPTION_OFFSET, seconds) => interface.offset_seconds = self.order.signed(seconds),
                _ => {}
            }
        }
        self.interfaces.push(interface);
        Some(Block::Other)
    }

    fn ticks(&self, block: &[u8]) -> Option<u64> {
        Some(u64::from(self.order.u32(block, 12)?) << 32 | u64::from(self.order.u32(block, 16)?))
    }

    fn packet(&mut self, block: &[u8], interface: usize) -> Option<Block> {
        let interface = self.interfaces.get(interface)?;
        let data = 28..28usize.checked_add(self.order.u32(block, 20)? as usize)?;
        block.get(data.clone())?;
        self.last_time_ns = interface.time_ns(self.ticks(block)?);
        let comment = self.options(block, data.end.next_multiple_of(4)).find(|(code, _)| *code == OPTION_COMMENT);
        Some(Block::Packet(Located {
            time_ns: self.last_time_ns,
            link: interface.link,
            data,
            wire_len: self.order.u32(block, 24)? as usize,
            comment: comment.map_or(0..0, |(_, value)| value),
        }))
    }

    fn simple_packet(&self, block: &[u8]) -> Option<Block> {
        let interface = self.interfaces.first()?;
        let wire_len = self.order.u32(block, 8)? as usize;
        let snaplen = if interface.snaplen == 0 { usize::MAX } else { interface.snaplen };
        let data = 12..12 + wire_len.min(snaplen).min(block.len() - 12);
        Some(Block::Packet(Located { time_ns: self.last_time_ns, link: interface.link, data, wire_len, comment: 0..0 }))
    }

    fn statistics(&mut self, block: &[u8]) -> Option<Block> {
        let counters = self.options(block, 20).filter(|(code, _)| OPTIONS_DROPPED.contains(code));
        let dropped = counters.filter_map(|(_, value)| block.get(value)).map(|value| self.order.unsigned(value)).max();
        let ticks = self.ticks(block)?;
        let interface = self.interfaces.get_mut(self.order.u32(block, 8)? as usize)?;
        let newly_dropped = dropped.unwrap_or(0).saturating_sub(interface.dropped);
        interface.dropped += newly_dropped;
        self.dropped = self.dropped.saturating_add(newly_dropped);
        Some(Block::Statistics { time_ns: interface.time_ns(ticks), dropped: self.dropped })
    }
}
