//! The pcap format, with nanosecond and modified variants.

use super::block::{Block, Located, Parsed, checked_len};
use super::foreign;
use crate::limits;
use crate::util::bytes::{Order, tail};

const FILE_HEADER_LEN: usize = 24;
/// The record headers of Nokia's and Red Hat's variants, which have no magic of their own.
const VARIANT_HEADER_LENS: [usize; 3] = [20, 24, 28];

/// What the header of a pcap file says about its packets.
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

    /// How many records of `records` follow each other soundly, and whether that is all of them.
    fn sound_records(&self, mut records: &[u8], header_len: usize) -> (usize, bool) {
        const DAY: u32 = 86_400;
        let mut count = 0;
        let first_second = self.order.u32(records, 0).unwrap_or(0);
        while let [Some(second), Some(ticks), Some(captured), Some(len)] =
            [0, 4, 8, 12].map(|at| self.order.u32(records, at))
        {
            if second.abs_diff(first_second) > 400 * DAY
                || ticks > 1_000_000_000
                || captured > len.saturating_add(64)
                || !(1..=1 << 24).contains(&len)
            {
                return (count, false);
            }
            count += 1;
            records = tail(records, header_len.saturating_add(captured as usize));
        }
        (count, true)
    }

    /// Why a file with this header is no pcap after all, if its first records show that.
    pub fn diagnose(&self, file: &[u8]) -> Option<String> {
        let records = tail(file, FILE_HEADER_LEN);
        let (count, false) = self.sound_records(records, self.record_header_len) else { return None };
        let is_better = |(other, is_whole): (usize, bool)| is_whole && other > count + 1;
        let without_returns: Vec<u8> = records
            .iter()
            .zip(tail(records, 1).iter().chain(&[0]))
            .filter(|pair| *pair != (&b'\r', &b'\n'))
            .map(|(byte, _)| *byte)
            .collect();
        if is_better(self.sound_records(&without_returns, self.record_header_len)) {
            return Some(foreign::TEXT_MODE.to_owned());
        }
        let is_variant =
            count == 1 && VARIANT_HEADER_LENS.into_iter().any(|len| is_better(self.sound_records(records, len)));
        is_variant.then(|| foreign::convertible("a vendor's variant of pcap"))
    }

    pub fn parse(&mut self, bytes: &[u8]) -> Option<Parsed> {
        if self.link.is_none() {
            // The upper half holds flags about the frame check sequence.
            self.link = Some(self.order.u32(bytes, 20)? & 0xffff);
            return Some(Ok((FILE_HEADER_LEN, Block::FileHeader)));
        }
        checked_len(self.order.u32(bytes, 8)?)
            .map(|_| self.packet(bytes).map(|(len, packet)| (len, Block::Packet(packet))))
            .transpose()
    }

    pub fn packet(&self, bytes: &[u8]) -> Option<(usize, Located)> {
        let header: &[u8; 16] = bytes.first_chunk()?;
        let word = |at| self.order.u32(header, at);
        let len = self.record_header_len + Some(word(8)? as usize).filter(|len| *len <= limits::PACKET_BYTES)?;
        let packet = Located {
            time_ns: i64::from(word(0)?) * 1_000_000_000 + i64::from(word(4)?) * self.nanoseconds_per_tick,
            link: self.link?,
            data: self.record_header_len..len,
            wire_len: word(12)? as usize,
            comment: 0..0,
        };
        (bytes.len() >= len).then_some((len, packet))
    }
}
