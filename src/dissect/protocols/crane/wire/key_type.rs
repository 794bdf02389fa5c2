//! The types of keys (section 4.6).

/// The type of a key's values, which gives their length and their form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyType {
    Boolean,
    Unsigned(u8),
    Signed(u8),
    Float,
    Double,
    Ipv4,
    Ipv6,
    Seconds,
    Millis64,
    Micros64,
    Millis32,
    Micros32,
    Ascii,
    Terminated,
    Utf8,
    Utf16,
    Blob,
}

impl KeyType {
    pub fn from_id(id: u16) -> Option<Self> {
        Some(match id {
            0x01 => Self::Boolean,
            0x02 | 0x04 | 0x06 | 0x08 => Self::Unsigned(1 << (id / 2 - 1)),
            0x03 | 0x05 | 0x07 | 0x09 => Self::Signed(1 << (id / 2 - 1)),
            0x0a => Self::Float,
            0x0b => Self::Double,
            0x10 => Self::Ipv4,
            0x11 => Self::Ipv6,
            0x12 => Self::Seconds,
            0x13 => Self::Millis64,
            0x14 => Self::Micros64,
            0x15 => Self::Millis32,
            0x16 => Self::Micros32,
            0x400c => Self::Ascii,
            0x400d => Self::Terminated,
            0x400e => Self::Utf8,
            0x400f => Self::Utf16,
            0x4015 | 0x4017 => Self::Blob,
            _ => return None,
        })
    }

    /// `None` if the value or the layout decides it.
    pub fn width(self) -> Option<u8> {
        match self {
            Self::Boolean => Some(1),
            Self::Unsigned(len) | Self::Signed(len) => Some(len),
            Self::Float | Self::Ipv4 | Self::Seconds => Some(4),
            Self::Double | Self::Millis64 | Self::Micros64 => Some(8),
            Self::Ipv6 => Some(16),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Boolean => "Boolean",
            Self::Unsigned(1) => "Unsigned Integer8",
            Self::Unsigned(2) => "Unsigned Integer16",
            Self::Unsigned(4) => "Unsigned Integer32",
            Self::Unsigned(_) => "Unsigned Integer64",
            Self::Signed(1) => "Signed Integer8",
            Self::Signed(2) => "Signed Integer16",
            Self::Signed(4) => "Signed Integer32",
            Self::Signed(_) => "Signed Integer64",
            Self::Float => "Float",
            Self::Double => "Double",
            Self::Ipv4 => "IPv4 address",
            Self::Ipv6 => "IPv6 address",
            Self::Seconds => "Time_SEC",
            Self::Millis64 => "Time_MSEC_64",
            Self::Micros64 => "Time_USEC_64",
            Self::Millis32 => "Time_MSEC_32",
            Self::Micros32 => "Time_USEC_32",
            Self::Ascii => "String",
            Self::Terminated => "Null Terminated String",
            Self::Utf8 => "UTF-8 String",
            Self::Utf16 => "UTF-16 String",
            Self::Blob => "BLOB",
        }
    }
}
