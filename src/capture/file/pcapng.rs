//! The pcapng format.

use std::ops::Range;

use super::block::{Block, Located, Parsed, checked_len};
use crate::capture::{DEFINITIONS_BLOCK, DEFINITIONS_MAGIC};
use crate::limits;
use crate::util::bytes::{Order, be32, tail};

const SECTION: u32 = 0x0a0d_0d0a;
const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
const STATISTICS: u32 = 5;
const ENHANCED_PACKET: u32 = 6;
const DECRYPTION_SECRETS: u32 = 10;
const TLS_KEY_LOG: u32 = 0x544c_534b;

const OPTION_COMMENT: u16 = 1;
const OPTION_DROP_COUNT: u16 = 4;
const OPTION_RESOLUTION: u16 = 9;
const OPTION_OFFSET: u16 = 14;
/// By the interface, and by the operating system.
const OPTIONS_DROPPED: [u16; 2] = [5, 7];

struct Interface {
    link: u32,
    snaplen: usize,
    ticks_per_second: u128,
    offset_seconds: i64,
    /// By its packets, and by its statistics. Both count the same drops.
    dropped: [u64; 2],
}

impl Interface {
    /// Returns how many more that makes.
    fn count_dropped(&mut self, between_packets: u64, in_all: u64) -> u64 {
        let [by_packets, by_statistics] = self.dropped;
        self.dropped = [by_packets.saturating_add(between_packets), by_statistics.max(in_all)];
        self.dropped[0].max(self.dropped[1]) - by_packets.max(by_statistics)
    }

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

/// The byte order and the interfaces of the current section.
pub(super) struct Pcapng {
    order: Order,
    interfaces: Vec<Interface>,
    /// What goes before the next packet was reported already.
    is_prefaced: bool,
    has_simple_packets: bool,
    /// The last block was malformed, so the next one must be searched for.
    pub is_searching: bool,
    /// Stands in for the time that a Simple Packet Block lacks.
    last_time_ns: i64,
}

impl Pcapng {
    pub fn detect(magic: &[u8]) -> Option<Self> {
        let empty = Self {
            order: Order::Little,
            interfaces: Vec::new(),
            is_prefaced: false,
            has_simple_packets: false,
            is_searching: false,
            last_time_ns: 0,
        };
        (be32(magic, 0)? == SECTION).then_some(empty)
    }

    pub fn parse(&mut self, bytes: &[u8]) -> Option<Parsed> {
        if self.is_searching {
            return self.search(bytes).map(|len| Ok((len, Block::Other)));
        }
        let kind = self.order.u32(bytes, 0)?;
        if kind == SECTION {
            self.order = match be32(bytes, 8)? {
                0x1a2b_3c4d => Order::Big,
                0x4d3c_2b1a => Order::Little,
                _ => return Some(Err("a section header has no byte-order mark".into())),
            };
            self.interfaces.clear();
        }
        let declared = self.order.u32(bytes, 4)?;
        let Some(len) = checked_len(declared).ok().filter(|len| *len >= 12).map(|len| len.next_multiple_of(4)) else {
            return Some(Ok(self.lose_place("its length is impossible")));
        };
        let (block, trailer) = bytes.get(..len)?.split_at_checked(len - 4)?;
        if ![declared, len as u32].contains(&self.order.u32(trailer, 0)?) {
            return Some(Ok(self.lose_place("its two lengths differ")));
        }
        if let Some(preface) = self.preface(kind, block) {
            return Some(Ok((0, preface)));
        }
        let parsed = match kind {
            INTERFACE if self.interfaces.len() >= limits::INTERFACES => {
                return Some(Err(format!("the limit of {} interfaces was reached", limits::INTERFACES)));
            }
            SECTION => Some(Block::FileHeader),
            INTERFACE => self.interface(block),
            ENHANCED_PACKET => {
                self.order.u32(block, 8).and_then(|id| self.packet(block, id as usize)).map(Block::Packet)
            }
            OBSOLETE_PACKET => self.order.u16(block, 8).and_then(|id| self.packet(block, id.into())).map(Block::Packet),
            SIMPLE_PACKET => self.simple_packet(block),
            DEFINITIONS_BLOCK => {
                let text = tail(block, 8).strip_prefix(DEFINITIONS_MAGIC.as_bytes());
                Some(text.map_or(Block::Other, |text| Block::Definitions(String::from_utf8_lossy(text).into_owned())))
            }
            DECRYPTION_SECRETS if self.order.u32(block, 8) == Some(TLS_KEY_LOG) => {
                let text = self.order.u32(block, 12).and_then(|len| tail(block, 16).get(..len as usize));
                text.map(|text| Block::Secrets(String::from_utf8_lossy(text).into_owned()))
            }
            STATISTICS => self.statistics(block).or(Some(Block::Other)),
            _ => Some(Block::Other),
        };
        Some(Ok((len, parsed.unwrap_or(Block::Unreadable("it is malformed")))))
    }

    /// An Enhanced Packet Block without options.
    pub fn plain_packet(&mut self, bytes: &[u8]) -> Option<(usize, Located)> {
        let word = |at| self.order.u32(bytes, at).map(|word| word as usize);
        let len = word(4).filter(|len| (32..=limits::PACKET_BYTES).contains(len))?;
        let is_plain = word(0)? == ENHANCED_PACKET as usize
            && word(20)?.checked_next_multiple_of(4)? == len - 32
            && word(len - 4)? == len;
        if !is_plain || self.is_searching || self.is_prefaced {
            return None;
        }
        Some((len, self.packet(bytes.get(..len - 4)?, word(8)?)?))
    }

    fn lose_place(&mut self, reason: &'static str) -> (usize, Block) {
        self.is_searching = true;
        (4, Block::Unreadable(reason))
    }

    /// How far to move on: not at all once `bytes` begin with a sound packet or a section.
    fn search(&mut self, bytes: &[u8]) -> Option<usize> {
        let word = |at| self.order.u32(bytes, at);
        let len = word(4)?;
        let is_packet = word(0)? == ENHANCED_PACKET
            && (32..1 << 19).contains(&len)
            && word(20)? <= len - 32
            && word(len as usize - 4)? == len;
        self.is_searching = !is_packet && word(0)? != SECTION;
        Some(self.is_searching.into())
    }

    /// Starts a search if it would find anything in `bytes`.
    pub fn search_within(&mut self, bytes: &[u8]) -> bool {
        self.is_searching = (4..bytes.len()).step_by(4).any(|at| self.search(tail(bytes, at)) == Some(0));
        self.is_searching
    }

    /// What must be said before a packet: that others were dropped, or that it has no time.
    fn preface(&mut self, kind: u32, block: &[u8]) -> Option<Block> {
        if std::mem::take(&mut self.is_prefaced) {
            return None;
        }
        let (interface, dropped) = match kind {
            SIMPLE_PACKET => {
                return (!std::mem::replace(&mut self.has_simple_packets, true)).then_some(Block::NoTimestamps);
            }
            OBSOLETE_PACKET => {
                (self.order.u16(block, 8)?.into(), self.order.u16(block, 10).filter(|count| *count != u16::MAX)?.into())
            }
            ENHANCED_PACKET => {
                let options = 28usize.checked_add(self.order.u32(block, 20)? as usize)?.checked_next_multiple_of(4)?;
                let (_, value) = self.options(block, options).find(|(code, _)| *code == OPTION_DROP_COUNT)?;
                (self.order.u32(block, 8)?, self.order.unsigned(block.get(value)?))
            }
            _ => return None,
        };
        let dropped = self.interfaces.get_mut(interface as usize)?.count_dropped(dropped, 0);
        self.is_prefaced = dropped > 0;
        self.is_prefaced.then_some(Block::Statistics { time_ns: None, dropped })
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
            dropped: [0; 2],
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

    fn packet(&mut self, block: &[u8], interface: usize) -> Option<Located> {
        let interface = self.interfaces.get(interface)?;
        let data = 28..28usize.checked_add(self.order.u32(block, 20)? as usize)?;
        block.get(data.clone())?;
        self.last_time_ns = interface.time_ns(self.ticks(block)?);
        let comment = self.options(block, data.end.next_multiple_of(4)).find(|(code, _)| *code == OPTION_COMMENT);
        Some(Located {
            time_ns: self.last_time_ns,
            link: interface.link,
            data,
            wire_len: self.order.u32(block, 24)? as usize,
            comment: comment.map_or(0..0, |(_, value)| value),
        })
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
        let counts = counters.filter_map(|(_, value)| block.get(value)).map(|value| self.order.unsigned(value));
        // Some writers put all ones where they do not know.
        let in_all = counts.filter(|count| *count != u64::MAX).fold(0, u64::saturating_add);
        let ticks = self.ticks(block)?;
        let interface = self.interfaces.get_mut(self.order.u32(block, 8)? as usize)?;
        Some(Block::Statistics { time_ns: Some(interface.time_ns(ticks)), dropped: interface.count_dropped(0, in_all) })
    }
}

/// How many of `bytes` are whole blocks, in this host's byte order.
pub(crate) fn whole_blocks(bytes: &[u8]) -> usize {
    let word = |at: usize| bytes.get(at..)?.first_chunk().map(|word| u32::from_ne_bytes(*word) as usize);
    let end =
        |at: &usize| word(at + 4).filter(|len| *len >= 12 && word(at + len - 4) == Some(*len)).map(|len| at + len);
    std::iter::successors(Some(0), end).last().unwrap_or(0)
}
