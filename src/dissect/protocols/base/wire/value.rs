//! The BASE data types (version 3 section 7.1, version 1 section 9.1).

use super::version::Version;
use crate::dissect::model::Value;
use crate::util::bytes::{Order, array, be16};

pub const WORD: u8 = 2;
pub const DWORD: u8 = 3;
pub const DOUBLE: u8 = 4;
pub const STRING: u8 = 5;
/// Only in version 1's registrations.
pub const LOADTYPE: u8 = 6;
pub const TIME: u8 = 7;
const INTEGER16: u8 = 8;
const INTEGER32: u8 = 9;

/// 2000-01-01 UTC, from which version 1 counts its seconds.
pub const V1_EPOCH: i64 = 946_684_800;
pub fn type_name(data_type: u8) -> &'static str {
    static NAMES: [&str; 10] =
        ["undefined", "BYTE", "WORD", "DWORD", "DOUBLE", "STRING", "LOADTYPE", "TIME", "INTEGER16", "INTEGER32"];
    NAMES.get(usize::from(data_type)).unwrap_or(&"undefined")
}

/// The length of a value; for a STRING, that of its prefix.
pub fn width(data_type: u8, version: Version) -> Option<usize> {
    const WIDTHS: [u8; 10] = [0, 1, 2, 4, 8, 2, 0, 10, 2, 4];
    let width = *WIDTHS.get(usize::from(data_type))?;
    (width > 0 && (version == Version::V3 || data_type <= STRING)).then_some(width.into())
}

pub fn integer(data_type: u8, bytes: &[u8]) -> Option<i128> {
    match data_type {
        STRING | TIME => None,
        INTEGER16 | INTEGER32 => Some(Order::Big.signed(bytes).into()),
        _ => Some(Order::Big.unsigned(bytes).into()),
    }
}

pub fn decode(data_type: u8, bytes: &[u8]) -> Value {
    match data_type {
        STRING => Value::text(bytes),
        TIME => Time::parse(bytes).map_or_else(|| Value::Bytes(bytes.to_vec()), |time| Value::Time(time.rfc3339())),
        INTEGER16 | INTEGER32 => Value::Signed(Order::Big.signed(bytes)),
        _ => Value::Unsigned(Order::Big.unsigned(bytes)),
    }
}

/// A valid TIME: `YYYYMMDDhhmmss` in packed BCD and a sign, then `hhmm`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Time {
    local: u64,
    zone: u16,
}

fn decimal(bcd: u8) -> u8 {
    (bcd >> 4) * 10 + (bcd & 0xf)
}

impl Time {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let time = Self { local: u64::from_be_bytes(array(bytes, 0)?), zone: be16(bytes, 8)? };
        // A nibble is above 9 when its top bit is set together with either of the next two.
        let is_bcd = |digits: u64| digits & (digits << 1 | digits << 2) & 0x8888_8888_8888_8888 == 0;
        let has_form = is_bcd(time.local >> 8) & is_bcd(time.zone.into()) & matches!(time.local as u8, b'+' | b'-');
        (has_form && time.exists()).then_some(time)
    }

    /// Whether the calendar has this day, and the day this second. A leap second may end any hour.
    fn exists(self) -> bool {
        let ([.., hour, minute, second, _], [zone_hours, zone_minutes]) = self.bytes();
        let is_time = hour < 0x24 && minute < 0x60 && (second < 0x60 || second == 0x60 && minute == 0x59);
        is_time && zone_hours < 0x24 && zone_minutes < 0x60 && self.date().is_some()
    }

    fn bytes(self) -> ([u8; 8], [u8; 2]) {
        (self.local.to_be_bytes(), self.zone.to_be_bytes())
    }

    fn date(self) -> Option<jiff::civil::Date> {
        let [century, year, month, day, ..] = self.bytes().0.map(decimal);
        jiff::civil::Date::new(i16::from(century) * 100 + i16::from(year), month as i8, day as i8).ok()
    }

    /// Seconds on a scale common to all zones.
    fn instant(self) -> i64 {
        let ([.., hour, minute, second, sign], [zone_hours, zone_minutes]) = self.bytes();
        let seconds = |parts: [u8; 3]| parts.into_iter().fold(0, |sum, part| sum * 60 + i64::from(decimal(part)));
        let midnight = self.date().map_or(0, |date| date.duration_since(jiff::civil::Date::ZERO).as_secs());
        midnight
            + seconds([hour, minute, second])
            + seconds([zone_hours, zone_minutes, 0]) * if sign == b'-' { 1 } else { -1 }
    }

    pub fn precedes(self, other: Self) -> bool {
        let is_same_zone = (self.local as u8, self.zone) == (other.local as u8, other.zone);
        if is_same_zone { self.local < other.local } else { self.instant() < other.instant() }
    }

    /// A number that grows with it, within one zone.
    pub fn order(self) -> u64 {
        self.local
    }

    pub fn rfc3339(self) -> String {
        let ([century, year, month, day, hour, minute, second, sign], [zone_hours, zone_minutes]) = self.bytes();
        // Packed BCD reads as hex.
        format!(
            "{century:02x}{year:02x}-{month:02x}-{day:02x}T{hour:02x}:{minute:02x}:{second:02x}{}{zone_hours:02x}:{zone_minutes:02x}",
            char::from(sign)
        )
    }

    /// Nanoseconds since 1970, unless the time is centuries from then.
    pub fn unix_ns(self) -> Option<i64> {
        const YEAR_0_TO_1970_SECONDS: i64 = 62_167_219_200;
        (self.instant() - YEAR_0_TO_1970_SECONDS).checked_mul(1_000_000_000)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time(date: [u8; 7], zone: [u8; 3]) -> Option<Time> {
        Time::parse(&[date.as_slice(), &zone].concat())
    }

    #[test]
    fn leap_days_exist_only_in_leap_years() {
        let leap_day = time([0x20, 0x24, 0x02, 0x29, 0x23, 0x59, 0x58], [b'-', 0x03, 0x30]);
        assert_eq!(leap_day.unwrap().rfc3339(), "2024-02-29T23:59:58-03:30");
        assert!(time([0x21, 0x00, 0x02, 0x29, 0, 0, 0], [b'+', 0, 0]).is_none());
    }

    #[test]
    fn every_nibble_must_be_a_digit() {
        for position in [0, 1, 2, 3, 4, 5, 6, 8, 9] {
            let mut bytes = [0x20, 0x24, 0x01, 0x01, 0, 0, 0, b'+', 0, 0];
            bytes[position] = 0x0a;
            assert!(Time::parse(&bytes).is_none(), "byte {position}");
        }
    }

    #[test]
    fn each_part_ends_at_its_own_limit() {
        for (position, last) in [(2, 12), (3, 31), (4, 23), (5, 59), (6, 59), (8, 23), (9, 59)] {
            for number in 0..100 {
                let mut bytes = [0x20, 0x24, 0x01, 0x01, 0, 0, 0, b'+', 0, 0];
                bytes[position] = number / 10 * 16 + number % 10;
                assert_eq!(Time::parse(&bytes).is_some(), number <= last && (number > 0 || position > 3), "{bytes:x?}");
            }
        }
    }

    #[test]
    fn times_compare_across_zones() {
        let berlin = time([0x20, 0x24, 0x01, 0x01, 0x00, 0x30, 0], [b'+', 0x01, 0]).unwrap();
        let london = time([0x20, 0x23, 0x12, 0x31, 0x23, 0x45, 0], [b'+', 0, 0]).unwrap();
        assert!(berlin.precedes(london) && !london.precedes(berlin));
    }
}
