//! Gives every value one spelling, so that values are compared by their meaning.

use std::borrow::Cow;
use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use crate::dissect::Value;

/// How the values of a field are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Integer,
    Float,
    Flag,
    Text,
    Mac,
    Uuid,
    Ipv4,
    /// An IPv6 address, or one of either version.
    Address,
    Time,
    Bytes,
}

impl Kind {
    pub fn of(value: &Value, data_type: &str) -> Self {
        match (value, data_type) {
            (_, "macAddress") => Self::Mac,
            (_, "uuid" | "document") => Self::Uuid,
            (Value::Address(IpAddr::V6(_)), _) | (_, "ipV6Addr" | "ipAddr") => Self::Address,
            (Value::Address(IpAddr::V4(_)), _) => Self::Ipv4,
            (Value::Unsigned(_) | Value::Signed(_), _) => Self::Integer,
            (Value::Float(_), _) => Self::Float,
            (Value::Bool(_), _) => Self::Flag,
            (Value::Text(_), _) => Self::Text,
            (Value::Time(_), _) => Self::Time,
            (Value::Bytes(_), _) => Self::Bytes,
        }
    }

    /// Whether a stored value can be given one spelling without knowing the wire's. Only such values can be keys.
    pub fn is_plain(self) -> bool {
        !matches!(self, Self::Float | Self::Address | Self::Bytes)
    }
}

/// How the files write a time that could mean several.
#[derive(Clone, Debug)]
pub(super) struct TimeReading {
    pub zone: TimeZone,
    pub is_month_first: bool,
}

/// A time as a file has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum StoredTime {
    /// Seconds since 1970.
    Instant(i64),
    WithoutZone(DateTime),
}

/// The letters and digits of a name or a word, in lower case.
pub(super) fn simplified(text: &str) -> String {
    text.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

fn hex_digits(text: &str) -> String {
    let digits = text.strip_prefix("0x").unwrap_or(text).chars().filter(char::is_ascii_hexdigit);
    digits.map(|c| c.to_ascii_lowercase()).collect()
}

/// Takes off the quotes and the labels that collectors and spreadsheets put around a value.
pub(super) fn bare(text: &str) -> &str {
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\0');
    let quoted = |open: &str, close: char| text.strip_prefix(open)?.strip_suffix(close);
    let guarded = || text.strip_prefix('\'').filter(|rest| rest.starts_with(['=', '+', '-', '@']));
    let labelled = || ["MAC-ADD:", "IP_V4:", "IP_V6:", "HexBinary:"].iter().find_map(|label| text.strip_prefix(label));
    quoted("'", '\'').or_else(|| quoted("=\"", '"')).or_else(guarded).or_else(labelled).map_or(text, str::trim)
}

/// An integer has no decimals, so a mark before groups of three digits can only separate thousands.
fn integer(text: &str) -> Option<i128> {
    if let Ok(number) = text.parse() {
        return Some(number);
    }
    if let Some(number) = text.strip_suffix('-').filter(|number| !number.ends_with('-')) {
        return integer(number)?.checked_neg();
    }
    if let Some(digits) = text.strip_prefix("0x") {
        return i128::from_str_radix(digits, 16).ok();
    }
    // An enumeration may be written as `interim(1)`, and an accountant's negative number as `(358)`.
    if let Some((name, number)) = text.strip_suffix(')').and_then(|text| text.split_once('(')) {
        return number.parse::<i64>().ok().map(i128::from).map(|number| if name.is_empty() { -number } else { number });
    }
    let is_zero_decimals =
        |(_, decimals): &(&str, &str)| decimals.len() != 3 && decimals.bytes().all(|digit| digit == b'0');
    let whole = text.rsplit_once(['.', ',']).filter(is_zero_decimals).map_or(text, |(whole, _)| whole);
    let groups: Vec<_> = whole.split(['.', ',', ' ', '\'', '\u{2019}', '\u{a0}', '\u{202f}']).collect();
    let is_grouped = groups.iter().skip(1).all(|group| group.len() == 3);
    groups.concat().replace('\u{2212}', "-").parse().ok().filter(|_| is_grouped)
}

fn month_of_name(text: &str) -> Option<i8> {
    let lower = text.to_lowercase();
    let names = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
    names.iter().zip(1..).find(|(name, _)| lower.contains(**name)).map(|(_, month)| month)
}

/// A date and a time of day in any usual order, with any marks between their numbers.
fn civil_time(text: &str, is_month_first: bool) -> Option<DateTime> {
    let mut numbers: Vec<i16> = Vec::new();
    for digits in text.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty()).take(6) {
        numbers.push(digits.parse().unwrap_or(0));
    }
    let named = month_of_name(text);
    if let Some(month) = named.filter(|_| !numbers.is_empty()) {
        numbers.insert(1, month.into());
    }
    let (year, month, day, clock) = match numbers.as_slice() {
        [year @ (100..), month, day, clock @ ..] => (*year, *month, *day, clock),
        [month, day, year, clock @ ..] if is_month_first && named.is_none() => (*year, *month, *day, clock),
        [day, month, year, clock @ ..] => (*year, *month, *day, clock),
        _ => return None,
    };
    let part = |place: usize| i8::try_from(clock.get(place).copied().unwrap_or(0)).ok();
    let hour = match simplified(text) {
        word if word.ends_with("pm") => part(0)? % 12 + 12,
        word if word.ends_with("am") => part(0)? % 12,
        _ => part(0)?,
    };
    let year = if year < 100 { year + 2000 } else { year };
    DateTime::new(year, month.try_into().ok()?, day.try_into().ok()?, hour, part(1)?, part(2)?, 0).ok()
}

pub(super) fn stored_time(text: &str, is_month_first: bool) -> Option<StoredTime> {
    let whole =
        text.split_once('.').filter(|(_, decimals)| decimals.parse::<u64>().is_ok()).map_or(text, |(whole, _)| whole);
    if let Ok(number) = whole.parse::<i64>() {
        if whole.len() == 14 {
            return DateTime::strptime("%Y%m%d%H%M%S", whole).ok().map(StoredTime::WithoutZone);
        }
        // The size of a count since 1970 shows whether it is of seconds, milli-, micro- or nanoseconds.
        let mut seconds = std::iter::successors(Some(number), |count| Some(count / 1000));
        return seconds.find(|seconds| *seconds < 100_000_000_000).map(StoredTime::Instant);
    }
    let zoned = text.strip_suffix(" UTC").map_or(Cow::Borrowed(text), |time| format!("{time}Z").into());
    match zoned.parse::<Timestamp>() {
        Ok(instant) => Some(StoredTime::Instant(instant.as_second())),
        Err(_) => civil_time(text, is_month_first).map(StoredTime::WithoutZone),
    }
}

impl StoredTime {
    pub fn seconds(self, zone: &TimeZone) -> Option<i64> {
        match self {
            Self::Instant(seconds) => Some(seconds),
            Self::WithoutZone(time) => zone.to_timestamp(time).ok().map(Timestamp::as_second),
        }
    }
}

fn mac_address(text: &str) -> Option<String> {
    if let Some(number) = text.parse::<u64>().ok().filter(|_| text.len() != 12 && text.len() != 16) {
        return Some(format!("{number:012x}"));
    }
    let octets: Vec<_> = text.split([':', '-']).collect();
    let digits = if octets.len() == 6 {
        octets.iter().map(|octet| hex_digits(&format!("{octet:0>2}"))).collect()
    } else {
        hex_digits(text)
    };
    Some(digits.get(digits.len().checked_sub(12)?..)?.to_owned())
}

/// The one spelling of a value, or `None` if the text is no value of this kind. Times become seconds since 1970.
pub(super) fn canonical<'a>(kind: Kind, text: &'a str, times: &TimeReading) -> Option<Cow<'a, str>> {
    let is_canonical_integer =
        text.bytes().all(|byte| byte.is_ascii_digit()) && (text.len() == 1 || !text.starts_with('0'));
    Some(match kind {
        _ if text.is_empty() => text.into(),
        Kind::Integer if is_canonical_integer => text.into(),
        Kind::Integer => integer(text)?.to_string().into(),
        Kind::Float => text.replace(',', ".").parse::<f64>().ok()?.to_string().into(),
        Kind::Flag => match integer(text).map_or_else(|| simplified(text), |number| number.to_string()).as_str() {
            "1" | "true" | "t" | "yes" | "y" | "wahr" | "vrai" => "true".into(),
            "0" | "false" | "f" | "no" | "n" | "falsch" | "faux" => "false".into(),
            _ => return None,
        },
        Kind::Text | Kind::Address | Kind::Bytes => text.into(),
        Kind::Mac => mac_address(text)?.into(),
        Kind::Uuid => hex_digits(text).into(),
        Kind::Ipv4 => text.parse::<u32>().map_or(text.into(), |number| Ipv4Addr::from(number).to_string().into()),
        Kind::Time => stored_time(text, times.is_month_first)?
            .seconds(&times.zone)
            .map(|seconds| itoa::Buffer::new().format(seconds).to_owned())?
            .into(),
    })
}

/// Python's collector writes the groups of an IPv6 address in decimal.
fn is_same_address(wire: &str, stored: &str) -> bool {
    let Ok(wire) = wire.parse::<IpAddr>() else { return false };
    let decimal =
        || <[u16; 8]>::try_from(stored.split(':').map_while(|group| group.parse().ok()).collect::<Vec<_>>()).ok();
    let packed = || u128::from_str_radix(stored, 16).ok();
    stored.parse() == Ok(wire)
        || decimal().is_some_and(|groups| Ipv6Addr::from(groups) == wire)
        || packed().is_some_and(|bits| Ipv6Addr::from(bits) == wire)
        || wire.is_unspecified() && stored.is_empty()
}

/// Amdocs's collector writes each octet unpadded and sign-extended.
fn is_same_bytes(wire: &str, stored: &str) -> bool {
    let octets = const_hex::decode(wire).unwrap_or_default();
    let unpadded = octets.iter().fold(String::new(), |mut text, octet| {
        _ = write!(text, "{:x}", i32::from(octet.cast_signed()));
        text
    });
    [wire, &unpadded].contains(&hex_digits(stored).as_str())
}

/// Whether two values, each as [`canonical`] gives it, mean the same.
pub(super) fn is_same(kind: Kind, wire: &str, stored: &str, times: &TimeReading) -> bool {
    let local = |seconds: &str| Some(times.zone.to_datetime(Timestamp::from_second(seconds.parse().ok()?).ok()?));
    let floats = || wire.parse::<f64>().ok().zip(stored.parse::<f64>().ok());
    wire == stored
        || match kind {
            Kind::Address => is_same_address(wire, stored),
            Kind::Bytes => is_same_bytes(wire, stored),
            Kind::Float => floats().is_some_and(|(wire, stored)| (wire - stored).abs() <= wire.abs() * 1e-6),
            // When summer time ends, one hour comes twice.
            Kind::Time => local(wire).is_some_and(|wire| Some(wire) == local(stored)),
            _ => false,
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_value_agree() {
        let times = TimeReading { zone: TimeZone::fixed(jiff::tz::offset(1)), is_month_first: false };
        let cases: [(Kind, &str, &[&str]); 4] = [
            (
                Kind::Integer,
                "1234567",
                &["1.234.567", "1,234,567.00", "1 234 567", "0x12d687", "+1234567", "x(1234567)"],
            ),
            (Kind::Mac, "00005e005316", &["0000.5e00.5316", "MAC-ADD:00-00-00-00-5e-00-53-16", "0:0:5E:0:53:16"]),
            (
                Kind::Time,
                "1772440200",
                &["02.03.2026 09:30", "2026-03-02T08:30:00Z", "1772440200123", "2 Mar 2026 9:30 AM", "20260302093000"],
            ),
            (Kind::Text, "gold", &["'gold'", " gold ", "=\"gold\""]),
        ];
        for (kind, expected, spellings) in cases {
            for spelling in spellings {
                assert_eq!(canonical(kind, bare(spelling), &times).as_deref(), Some(expected), "{spelling}");
            }
        }
        assert_eq!(canonical(Kind::Integer, "1.23E+11", &times), None);
        assert!(is_same(Kind::Bytes, "0122a1", "122ffffffa1", &times));
        assert!(is_same(Kind::Address, "2001:db8:0:a::b", "8193:3512:0:10:0:0:0:11", &times));
    }
}
