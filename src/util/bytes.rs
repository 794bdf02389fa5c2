//! Checked reads from untrusted bytes.

pub(crate) fn array<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

pub(crate) fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    array(bytes, at).map(u16::from_be_bytes)
}

pub(crate) fn be32(bytes: &[u8], at: usize) -> Option<u32> {
    array(bytes, at).map(u32::from_be_bytes)
}

/// The bytes from `at` on; empty when there are fewer.
pub(crate) fn tail(bytes: &[u8], at: usize) -> &[u8] {
    bytes.get(at..).unwrap_or_default()
}

/// The first `len` bytes, or all when there are fewer.
pub(crate) fn head(bytes: &[u8], len: usize) -> &[u8] {
    bytes.get(..len).unwrap_or(bytes)
}

/// The byte order of a file or a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Big,
    Little,
}

impl Order {
    pub fn u16(self, bytes: &[u8], at: usize) -> Option<u16> {
        be16(bytes, at).map(|n| if self == Self::Big { n } else { n.swap_bytes() })
    }

    pub fn u32(self, bytes: &[u8], at: usize) -> Option<u32> {
        be32(bytes, at).map(|n| if self == Self::Big { n } else { n.swap_bytes() })
    }

    /// Reads up to eight bytes as one number.
    pub fn unsigned(self, bytes: &[u8]) -> u64 {
        let push = |n: u64, byte: &u8| n << 8 | u64::from(*byte);
        match (self, bytes) {
            (Self::Big, &[a, b]) => u16::from_be_bytes([a, b]).into(),
            (Self::Big, &[a, b, c, d]) => u32::from_be_bytes([a, b, c, d]).into(),
            (Self::Big, _) => bytes.try_into().map_or_else(|_| bytes.iter().fold(0, push), u64::from_be_bytes),
            (Self::Little, _) => bytes.iter().rev().fold(0, push),
        }
    }

    /// Reads up to eight bytes as one number in two's complement.
    pub fn signed(self, bytes: &[u8]) -> i64 {
        let unused_bits = 64 - 8 * bytes.len().clamp(1, 8);
        (self.unsigned(bytes) << unused_bits) as i64 >> unused_bits
    }
}

/// The 64-bit position nearest to `near` whose low half is `wire`: undoes a 32-bit wrap.
pub(crate) fn unwrap32(wire: u32, near: u64) -> u64 {
    near.saturating_add_signed(i64::from(wire.wrapping_sub(near as u32) as i32))
}

/// Identifiers are stored by users, so their hash must never change with a dependency.
pub(crate) fn fnv1a(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3))
}

pub(crate) fn is_utf8(bytes: &[u8]) -> bool {
    bytes.is_ascii() || str::from_utf8(bytes).is_ok()
}
