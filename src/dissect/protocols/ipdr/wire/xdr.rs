//! The field types of IPDR/XDR 3.5.1 (sections 4.3.1.2 to 4.3.1.5).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::dissect::model::Value;
use crate::util::bytes::{Order, is_utf8};

const ARRAY: u32 = 0x4000_0000;
const STRUCTURE: u32 = 0x8000_0000;

/// A type, with its width where several share a meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Signed(u8),
    Unsigned(u8),
    Float(u8),
    Boolean,
    Bytes,
    Text,
    Seconds,
    Milliseconds,
    Microseconds,
    Ipv4,
    Ipv6,
    Ip,
    Uuid,
    Mac,
    /// Of elements of this width, or of elements with a length if it is 0.
    Array(u8),
    /// A template cannot describe its members.
    Structure,
    Undefined,
}

impl Kind {
    /// The low byte alone fixes the encoding, so an unknown derived type reads as its base.
    pub fn of(type_id: u32) -> Self {
        match (type_id, type_id & 0xff) {
            (STRUCTURE.., _) => Self::Structure,
            (_, ..0x21 | 0x2e..) => Self::Undefined,
            (ARRAY.., base) => Self::Array(Self::of(base).width().unwrap_or(0)),
            (0x122, _) => Self::Seconds,
            (0x224, _) => Self::Milliseconds,
            (0x623, _) => Self::Microseconds,
            (0x322, _) => Self::Ipv4,
            (0x427, _) => Self::Ipv6,
            (0x527, _) => Self::Uuid,
            (0x723, _) => Self::Mac,
            (0x827, _) => Self::Ip,
            (_, 0x21) => Self::Signed(4),
            (_, 0x22) => Self::Unsigned(4),
            (_, 0x23) => Self::Signed(8),
            (_, 0x24) => Self::Unsigned(8),
            (_, 0x25) => Self::Float(4),
            (_, 0x26) => Self::Float(8),
            (_, 0x27) => Self::Bytes,
            (_, 0x28) => Self::Text,
            (_, 0x29) => Self::Boolean,
            (_, 0x2a) => Self::Signed(1),
            (_, 0x2b) => Self::Unsigned(1),
            (_, 0x2c) => Self::Signed(2),
            (_, 0x2d) => Self::Unsigned(2),
        }
    }

    /// `None` if it has no fixed size.
    pub fn width(self) -> Option<u8> {
        match self {
            Self::Signed(width) | Self::Unsigned(width) | Self::Float(width) => Some(width),
            Self::Boolean => Some(1),
            Self::Seconds | Self::Ipv4 => Some(4),
            Self::Milliseconds | Self::Microseconds | Self::Mac => Some(8),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Signed(1) => "byte",
            Self::Signed(2) => "short",
            Self::Signed(4) => "int",
            Self::Signed(_) => "long",
            Self::Unsigned(1) => "unsignedByte",
            Self::Unsigned(2) => "unsignedShort",
            Self::Unsigned(4) => "unsignedInt",
            Self::Unsigned(_) => "unsignedLong",
            Self::Float(4) => "float",
            Self::Float(_) => "double",
            Self::Boolean => "boolean",
            Self::Bytes => "hexBinary",
            Self::Text => "string",
            Self::Seconds => "dateTime",
            Self::Milliseconds => "dateTimeMsec",
            Self::Microseconds => "dateTimeUsec",
            Self::Ipv4 => "ipV4Addr",
            Self::Ipv6 => "ipV6Addr",
            Self::Ip => "ipAddr",
            Self::Uuid => "uuid",
            Self::Mac => "macAddress",
            Self::Array(_) => "array",
            Self::Structure => "structure",
            Self::Undefined => "undefined",
        }
    }

    /// `bytes` are without their length.
    pub fn is_legal(self, bytes: &[u8]) -> bool {
        match self {
            Self::Boolean => matches!(bytes, [0 | 1]),
            Self::Text => is_utf8(bytes),
            Self::Ipv6 => matches!(bytes.len(), 0 | 16) || spelt_address(bytes).is_some(),
            Self::Ip => matches!(bytes.len(), 4 | 16),
            Self::Uuid => bytes.len() == 16,
            _ => true,
        }
    }

    pub fn decode(self, bytes: &[u8]) -> Value {
        let unsigned = || Order::Big.unsigned(bytes);
        let signed = || Order::Big.signed(bytes);
        let value = match (self, bytes) {
            (Self::Signed(_), _) => Some(Value::Signed(signed())),
            (Self::Unsigned(_), _) => Some(Value::Unsigned(unsigned())),
            // By way of its shortest digits, so that 0.1 does not become 0.10000000149.
            (Self::Float(4), _) => f32::from_bits(unsigned() as u32).to_string().parse().ok().map(Value::Float),
            (Self::Float(_), _) => Some(Value::Float(f64::from_bits(unsigned()))),
            (Self::Boolean, [flag @ (0 | 1)]) => Some(Value::Bool(*flag == 1)),
            (Self::Text, _) | (Self::Ipv6, []) => Some(Value::text(bytes)),
            (Self::Seconds, _) => Value::utc(i128::from(unsigned()) * 1_000_000_000),
            (Self::Milliseconds, _) => Value::utc(i128::from(unsigned()) * 1_000_000),
            (Self::Microseconds, _) => Value::utc(i128::from(signed()) * 1000),
            (Self::Ipv4 | Self::Ip, &[a, b, c, d]) => Some(Value::Address(Ipv4Addr::new(a, b, c, d).into())),
            (Self::Ipv6 | Self::Ip, _) => <[u8; 16]>::try_from(bytes)
                .ok()
                .map(|octets| Ipv6Addr::from(octets).into())
                .or_else(|| spelt_address(bytes))
                .map(Value::Address),
            (Self::Uuid, _) => bytes.try_into().ok().map(uuid),
            (Self::Mac, _) => Some(mac_address(unsigned())),
            _ => None,
        };
        value.unwrap_or_else(|| Value::Bytes(bytes.to_vec()))
    }
}

/// Some exporters send an IPv6 address as text.
pub fn spelt_address(bytes: &[u8]) -> Option<IpAddr> {
    str::from_utf8(bytes).ok()?.parse().ok()
}

/// The address in the low six bytes of `number`.
fn mac_address(number: u64) -> Value {
    let mut text = format!("{:012x}", number & 0xffff_ffff_ffff);
    for place in [10, 8, 6, 4, 2] {
        text.insert(place, ':');
    }
    Value::Text(text)
}

pub fn uuid(octets: &[u8; 16]) -> Value {
    let mut text = crate::util::text::hex(octets);
    for place in [20, 16, 12, 8] {
        text.insert(place, '-');
    }
    Value::Text(text)
}
