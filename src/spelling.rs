//! Times and addresses as text, the same as `jiff` and `std` give. A million records have several million of them.

use std::net::{IpAddr, Ipv6Addr};

use jiff::Timestamp;
use jiff::tz::Offset;

use crate::util::bytes::head;
use crate::util::text::hex_digit;

/// The digits of the numbers that octets, offsets and lengths mostly are, and last how many they are.
#[expect(clippy::indexing_slicing, reason = "evaluated at compile time")]
static SMALL_NUMBERS: [[u8; 4]; 1000] = {
    let (mut table, mut number) = ([[0; 4]; 1000], 0);
    while number < table.len() {
        let [hundreds, tens, ones] =
            [b'0' + (number / 100) as u8, b'0' + (number / 10 % 10) as u8, b'0' + (number % 10) as u8];
        table[number] = match number {
            0..10 => [ones, 0, 0, 1],
            10..100 => [tens, ones, 0, 2],
            _ => [hundreds, tens, ones, 3],
        };
        number += 1;
    }
    table
};
pub(crate) fn small_number(number: u64) -> Option<[u8; 4]> {
    SMALL_NUMBERS.get(usize::try_from(number).ok()?).copied()
}

/// ASCII that is short enough for the stack.
pub(crate) struct Spelling {
    bytes: [u8; 48],
    len: usize,
}

/// All eight at once.
fn hex_digits(number: u32) -> [u8; 8] {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    let spread = |bits: u64, by: u8, mask: u64| (bits | bits << by) & mask;
    let nibbles = spread(spread(spread(number.into(), 16, 0xffff_0000_ffff), 8, 0x00ff_00ff_00ff_00ff), 4, 0xf * ONES);
    let letters = (nibbles + 6 * ONES) >> 4 & ONES;
    (nibbles + u64::from(b'0') * ONES + letters * u64::from(b'a' - b'9' - 1)).to_be_bytes()
}

impl Spelling {
    pub const EMPTY: Self = Self { bytes: [0; 48], len: 0 };

    /// Adds the first `len` of the bytes.
    fn add<const N: usize>(&mut self, bytes: [u8; N], len: usize) {
        if let Some(room) = self.bytes.get_mut(self.len..).and_then(<[u8]>::first_chunk_mut) {
            *room = bytes;
            self.len += len;
        }
    }
    pub fn add_digits(&mut self, before: Option<u8>, tens: u8, ones: u8) {
        match before {
            Some(before) => self.add([before, b'0' + tens, b'0' + ones], 3),
            None => self.add([b'0' + tens, b'0' + ones], 2),
        }
    }
    fn add_pair(&mut self, before: Option<u8>, number: u8) {
        self.add_digits(before, number / 10, number % 10);
    }
    fn of(text: &impl ToString) -> Self {
        let mut spelling = Self::EMPTY;
        text.to_string().bytes().for_each(|byte| spelling.add([byte], 1));
        spelling
    }
    pub fn bytes(&self) -> &[u8] {
        head(&self.bytes, self.len)
    }
    pub fn text(&self) -> &str {
        // Whole words are the quickest to check.
        str::from_utf8(&self.bytes).ok().and_then(|text| text.get(..self.len)).unwrap_or_default()
    }

    /// RFC 3339, in UTC unless there is an offset.
    pub fn time(time: Timestamp, offset: Option<Offset>) -> Self {
        let (civil, seconds) = (offset.unwrap_or(Offset::UTC).to_datetime(time), offset.map_or(0, Offset::seconds));
        let (Ok(year), 0) = (u16::try_from(civil.year()), seconds % 60) else {
            return offset.map_or_else(|| Self::of(&time), |offset| Self::of(&time.display_with_offset(offset)));
        };
        let mut text = Self::EMPTY;
        text.add_pair(None, (year / 100) as u8);
        text.add_pair(None, (year % 100) as u8);
        text.add_pair(Some(b'-'), civil.month() as u8);
        text.add_pair(Some(b'-'), civil.day() as u8);
        text.add_pair(Some(b'T'), civil.hour() as u8);
        text.add_pair(Some(b':'), civil.minute() as u8);
        text.add_pair(Some(b':'), civil.second() as u8);
        let mut fraction = civil.subsec_nanosecond() as u32;
        text.add([b'.'], usize::from(fraction > 0));
        while fraction > 0 {
            text.add([b'0' + (fraction / 100_000_000) as u8], 1);
            fraction = fraction % 100_000_000 * 10;
        }
        if offset.is_some() {
            let minutes = seconds.unsigned_abs() / 60;
            text.add_pair(Some(if seconds < 0 { b'-' } else { b'+' }), (minutes / 60) as u8);
            text.add_pair(Some(b':'), (minutes % 60) as u8);
        } else {
            text.add([b'Z'], 1);
        }
        text
    }

    /// RFC 3339 in UTC; `None` beyond the year 9999.
    pub fn utc(nanoseconds: i128) -> Option<Self> {
        // Wide numbers are slow to divide.
        let (second, fraction) = match i64::try_from(nanoseconds) {
            Ok(narrow) => (narrow.div_euclid(1_000_000_000), narrow.rem_euclid(1_000_000_000) as i32),
            Err(_) => {
                (nanoseconds.div_euclid(1_000_000_000).try_into().ok()?, nanoseconds.rem_euclid(1_000_000_000) as i32)
            }
        };
        Some(Self::time(Timestamp::new(second, fraction).ok()?, None))
    }

    pub fn address(address: IpAddr) -> Self {
        let address = match address {
            IpAddr::V4(address) => address,
            IpAddr::V6(address) if address.to_ipv4_mapped().is_some() => return Self::of(&address),
            IpAddr::V6(address) => return Self::ipv6(address),
        };
        let mut text = Self::EMPTY;
        for octet in address.octets() {
            let digits @ [.., len] = small_number(octet.into()).unwrap_or_default();
            text.add(digits, len.into());
            text.add([b'.'], 1);
        }
        text.len -= 1;
        text
    }

    /// RFC 5952: the first of the longest runs of two or more zeros is left out.
    fn ipv6(address: Ipv6Addr) -> Self {
        let (groups, mut zeros, mut start) = (address.segments(), 0..0, 0);
        for (index, group) in groups.into_iter().enumerate() {
            start = if group == 0 { start } else { index + 1 };
            zeros = if index + 1 - start > zeros.len().max(1) { start..index + 1 } else { zeros };
        }
        let mut text = Self::EMPTY;
        for (index, group) in groups.into_iter().enumerate() {
            if zeros.contains(&index) {
                text.add(*b"::", if index == zeros.start { 2 } else { 0 });
            } else {
                let len = 4 - (group | 1).leading_zeros() as usize / 4;
                text.add([b':'], usize::from(index != 0 && index != zeros.end));
                text.add(hex_digits(u32::from(group) << (32 - 4 * len)), len);
            }
        }
        text
    }

    pub fn hex(number: u64) -> Self {
        let mut text = Self::EMPTY;
        text.add(hex_digits((number >> 32) as u32), 8);
        text.add(hex_digits(number as u32), 8);
        text
    }

    pub fn uuid(octets: [u8; 16]) -> Self {
        let (mut text, digits) = (Self::EMPTY, |shift: u8| hex_digits((u128::from_be_bytes(octets) >> shift) as u32));
        text.add(digits(96), 8);
        for shift in [64, 48, 32, 16] {
            text.add([b'-'], 1);
            text.add(digits(shift), 4);
        }
        text.add(digits(0), 8);
        text
    }

    /// Of the low six bytes.
    pub fn mac(number: u64) -> Self {
        let mut text = Self::EMPTY;
        for byte in number.to_be_bytes().into_iter().skip(2) {
            text.add([hex_digit(byte >> 4), hex_digit(byte & 0xf), b':'], 3);
        }
        text.len -= 1;
        text
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(2000))]

        #[test]
        fn a_time_is_spelt_as_jiff_does(
            second in -100_000_000_000..250_000_000_000i64,
            fraction in (0..1_000_000_000i32, 0..10u32),
            offset in prop_oneof![(-900..900).prop_map(|minutes| minutes * 60), -4000..4000],
        ) {
            let time = Timestamp::new(second, fraction.0 - fraction.0 % 10i32.pow(fraction.1)).unwrap();
            let offset = Offset::from_seconds(offset).unwrap();
            let (utc, local) = (Spelling::utc(time.as_nanosecond()).unwrap(), Spelling::time(time, Some(offset)));
            prop_assert_eq!(utc.text(), time.to_string());
            prop_assert_eq!(local.text(), time.display_with_offset(offset).to_string());
        }

        #[test]
        fn hex_digits_are_grouped_as_usual(number: u128) {
            let digits = format!("{number:032x}");
            let groups = [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &digits[group]);
            prop_assert_eq!(Spelling::uuid(number.to_be_bytes()).text().to_owned(), groups.join("-"));
            prop_assert_eq!(Spelling::hex(number as u64).text().to_owned(), &digits[16..]);
            let pairs = [20, 22, 24, 26, 28, 30].map(|at| &digits[at..at + 2]);
            prop_assert_eq!(Spelling::mac(number as u64).text().to_owned(), pairs.join(":"));
        }

        #[test]
        fn an_address_is_spelt_as_std_does(
            octets: [u8; 4],
            groups in prop::array::uniform8(
                prop_oneof![4 => Just(0), 1 => Just(0xffff), 1 => 0..300u16, 1 => any::<u16>()],
            ),
        ) {
            for address in [IpAddr::from(octets), IpAddr::from(groups)] {
                prop_assert_eq!(Spelling::address(address).text().to_owned(), address.to_string());
            }
        }
    }
}
