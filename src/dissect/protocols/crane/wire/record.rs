//! Reads a record by its template (section 4.6).

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;

use super::key_type::KeyType;
use super::layout::Layout;
use super::templates::{Slot, Template};
use crate::dissect::model::Value;
use crate::util::bytes::{Order, head, is_utf8, tail};

/// Why a record does not fit its template.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Misfit {
    EndsInside {
        key: u32,
    },
    LeftOver(usize),
    /// The template is at fault, and hides the rest of the record.
    UndefinedType {
        key: u32,
    },
}

impl std::fmt::Display for Misfit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::EndsInside { key } => write!(f, "the record ends inside key {key}"),
            Self::LeftOver(len) => write!(f, "the record goes on for {len} bytes after its last key"),
            Self::UndefinedType { key } => write!(f, "key {key} has an undefined type"),
        }
    }
}

/// One value of a record.
#[derive(Clone, Debug)]
pub struct Item<'a> {
    pub key: u32,
    pub key_type: KeyType,
    /// Without a length or a terminator.
    pub bytes: &'a [u8],
    /// Its place in the record, with them.
    pub range: Range<usize>,
}

/// All that decides how the bytes of a record are read.
#[derive(Clone, Copy, Debug)]
pub struct Shape<'a> {
    slots: &'a [Slot],
    order: Order,
    time_order: Order,
    short_time_len: usize,
}

impl<'a> Shape<'a> {
    pub fn new(template: &'a Template, order: Order, layout: Layout, record: &[u8]) -> Self {
        let (time_order, usual, other) = if layout.is_xacct() { (order, 8, 4) } else { (Order::Big, 4, 8) };
        let shape = Self { slots: &template.slots, order, time_order, short_time_len: usual };
        if template.has_short_times { shape.or_with_short_times(other, record) } else { shape }
    }

    fn or_with_short_times(self, short_time_len: usize, record: &[u8]) -> Self {
        let other = Self { short_time_len, ..self };
        if !self.fits(record) && other.fits(record) { other } else { self }
    }

    pub fn fits(self, record: &[u8]) -> bool {
        self.walk(record, |_| {}).is_ok()
    }

    pub fn walk<'r>(&self, record: &'r [u8], mut visit: impl FnMut(Item<'r>)) -> Result<(), Misfit> {
        let mut rest = record;
        for &Slot { key, key_type, width } in self.slots {
            let key_type = key_type.ok_or(Misfit::UndefinedType { key })?;
            let start = record.len() - rest.len();
            let split = if width > 0 { rest.split_at_checked(width.into()) } else { self.split(key_type, rest) };
            let bytes;
            (bytes, rest) = split.ok_or(Misfit::EndsInside { key })?;
            visit(Item { key, key_type, bytes, range: start..record.len() - rest.len() });
        }
        if rest.len() > 3 { Err(Misfit::LeftOver(rest.len())) } else { Ok(()) }
    }

    /// The first value of `bytes`, whose type has no fixed size, and what follows it.
    fn split<'r>(&self, key_type: KeyType, bytes: &'r [u8]) -> Option<(&'r [u8], &'r [u8])> {
        match key_type {
            KeyType::Millis32 | KeyType::Micros32 => bytes.split_at_checked(self.short_time_len),
            KeyType::Terminated => memchr::memchr(0, bytes).map(|end| (head(bytes, end), tail(bytes, end + 1))),
            _ => tail(bytes, 4).split_at_checked(self.order.u32(bytes, 0)? as usize),
        }
    }

    /// How many bytes follow the last value, if the record fits and all its values are legal.
    /// The fast path of a session needs it, and gains what `Transfer::try_send_in_order` says.
    pub fn screen(self, template: &'a Template, record: &[u8]) -> Option<usize> {
        let mut are_legal = true;
        let mut end = 0;
        let result = Self { slots: &template.outline, ..self }
            .walk(record, |item| (are_legal, end) = (are_legal & self.is_legal(&item), item.range.end));
        (result.is_ok() && are_legal).then(|| record.len() - end)
    }

    pub fn is_legal(&self, item: &Item<'_>) -> bool {
        match item.key_type {
            KeyType::Boolean => matches!(item.bytes, [0 | 1]),
            KeyType::Utf8 => is_utf8(item.bytes),
            KeyType::Utf16 => self.utf16(item.bytes).is_some(),
            _ => true,
        }
    }

    fn utf16(&self, bytes: &[u8]) -> Option<String> {
        let (order, bytes) = match bytes {
            [0xfe, 0xff, rest @ ..] => (Order::Big, rest),
            [0xff, 0xfe, rest @ ..] => (Order::Little, rest),
            _ => (self.order, bytes),
        };
        let (units, []) = bytes.as_chunks::<2>() else { return None };
        char::decode_utf16(units.iter().map(|unit| order.unsigned(unit) as u16)).collect::<Result<_, _>>().ok()
    }

    fn time(&self, bytes: &[u8], nanoseconds_per_tick: i128) -> Value {
        let ticks = self.time_order.unsigned(bytes);
        Value::utc(i128::from(ticks) * nanoseconds_per_tick).unwrap_or(Value::Unsigned(ticks))
    }

    fn short_time(&self, bytes: &[u8], nanoseconds_per_tick: i128) -> Value {
        let Some((seconds, fraction)) = self.time_order.u32(bytes, 0).zip(self.time_order.u32(bytes, 4)) else {
            return self.time(bytes, nanoseconds_per_tick);
        };
        Value::utc(i128::from(seconds) * 1_000_000_000 + i128::from(fraction) * nanoseconds_per_tick)
            .unwrap_or_else(|| Value::Bytes(bytes.to_vec()))
    }

    pub fn decode(&self, item: &Item<'_>) -> Value {
        let bytes = item.bytes;
        let raw = || Value::Bytes(item.bytes.to_vec());
        let number = || self.order.unsigned(bytes);
        match item.key_type {
            KeyType::Boolean if self.is_legal(item) => Value::Bool(number() == 1),
            KeyType::Unsigned(_) => Value::Unsigned(number()),
            KeyType::Signed(_) => Value::Signed(self.order.signed(bytes)),
            // By way of text, so that 0.1 does not become 0.10000000149.
            KeyType::Float => f32::from_bits(number() as u32).to_string().parse().map_or_else(|_| raw(), Value::Float),
            KeyType::Double => Value::Float(f64::from_bits(number())),
            KeyType::Ipv4 => Value::Address(Ipv4Addr::from(number() as u32).into()),
            KeyType::Ipv6 => {
                <[u8; 16]>::try_from(bytes).map_or_else(|_| raw(), |octets| Value::Address(IpAddr::from(octets)))
            }
            KeyType::Seconds => self.time(bytes, 1_000_000_000),
            KeyType::Millis64 => self.time(bytes, 1_000_000),
            KeyType::Micros64 => self.time(bytes, 1000),
            KeyType::Millis32 => self.short_time(bytes, 1_000_000),
            KeyType::Micros32 => self.short_time(bytes, 1000),
            KeyType::Ascii | KeyType::Terminated | KeyType::Utf8 => Value::text(bytes),
            KeyType::Utf16 => self.utf16(bytes).map_or_else(raw, Value::Text),
            KeyType::Boolean | KeyType::Blob => Value::Bytes(bytes.to_vec()),
        }
    }
}
