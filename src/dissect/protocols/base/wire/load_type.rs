//! Load types, which give a load value its unit, in words.

use crate::dissect::Aggregation;
use crate::dissect::model::Measure;

const INTERPRETATIONS: [&str; 15] = [
    "transmitted amount of data",
    "duration of usage",
    "used transmission capacity",
    "consumed amount",
    "number of mails sent",
    "number of mails received",
    "total number of mails",
    "used processing time",
    "used disk space",
    "memory usage",
    "number of sessions",
    "number of transactions",
    "number of read accesses",
    "number of write accesses",
    "number of I/O accesses",
];
/// Used capacity, disk space and memory.
const LEVELS: [u8; 3] = [3, 9, 10];

/// The examples of section 7.3 use the ninth for the first.
const OPERATIONS: [&str; 9] = [
    "average",
    "absolute",
    "summed",
    "change in",
    "percentage of the available",
    "percentage of the used",
    "maximum",
    "minimum",
    "average",
];
const TIME_UNITS: [&str; 8] = ["millisecond", "second", "minute", "hour", "day", "week", "month", "year"];
const BASIC_UNITS: [&str; 8] =
    ["count", "bits", "kilobits", "bytes", "kilobytes", "megabytes", "gigabytes", "units of 250 megabytes"];

/// Version 1, section 9.2, from ID 1 on.
const V1_TYPES: [&str; 14] = [
    "total used general",
    "delta used general",
    "average used general",
    "percent of usage",
    "total used traffic in octets",
    "delta used traffic in octets",
    "total resource usage in octets",
    "delta resource usage in octets",
    "average resource usage in octets",
    "number used per second",
    "average used bandwidth in bits per second",
    "maximum used bandwidth in bits per second",
    "minimum used bandwidth in bits per second",
    "total used time in seconds",
];

/// The bytes that a domain stands for, written raw or as `\bnn` and `\wnnmm`.
fn unescape(mut domain: &[u8]) -> Option<Vec<u8>> {
    let hex = |high: &u8, low: &u8| Some((char::from(*high).to_digit(16)? << 4 | char::from(*low).to_digit(16)?) as u8);
    let mut bytes = Vec::new();
    loop {
        domain = match domain {
            [] => return Some(bytes),
            [b'\\', b'b', a, b, rest @ ..] => {
                bytes.push(hex(a, b)?);
                rest
            }
            [b'\\', b'w', a, b, c, d, rest @ ..] => {
                bytes.extend([hex(a, b)?, hex(c, d)?]);
                rest
            }
            [byte @ ..0x20, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            _ => return None,
        };
    }
}

/// Version 3, sections 7.2 and 7.3.
pub fn measure_v3(domain: &[u8]) -> Option<Measure> {
    let from_one = |names: &[&'static str], code: u8| names.get(usize::from(code).checked_sub(1)?).copied();
    let (interpretation, operation, unit, period) = match *unescape(domain)?.as_slice() {
        [interpretation, operation, unit] => (interpretation, operation, usize::from(unit), String::new()),
        [interpretation, operation, unit, per] => {
            (interpretation, operation, unit.into(), format!(" per {}", TIME_UNITS.get(usize::from(per))?))
        }
        _ => return None,
    };
    // An amount per time is a rate, and what is occupied at one moment is a level.
    let is_amount =
        (period.is_empty() || unit < TIME_UNITS.len()) && (operation != 2 || !LEVELS.contains(&interpretation));
    let aggregation = match operation {
        2..=4 if is_amount => Some(Aggregation::Sum),
        7 => Some(Aggregation::Maximum),
        8 => Some(Aggregation::Minimum),
        _ => None,
    };
    let unit = match TIME_UNITS.get(unit) {
        Some(time) => format!("{time}s"),
        None => (*BASIC_UNITS.get(unit - TIME_UNITS.len())?).to_owned(),
    };
    let unit = format!(
        "{} {}, {unit}{period}",
        from_one(&OPERATIONS, operation)?,
        from_one(&INTERPRETATIONS, interpretation)?
    );
    Some(Measure { unit: unit.into(), aggregation })
}

pub fn describe_v3(domain: &[u8]) -> Option<String> {
    measure_v3(domain).map(|measure| measure.unit.to_string())
}

/// For a report of release 1, which has only the words. In doubt, nothing is added up.
pub fn aggregation_of_words(unit: &str) -> Option<Aggregation> {
    match unit.split(' ').next()? {
        "maximum" => Some(Aggregation::Maximum),
        "minimum" => Some(Aggregation::Minimum),
        "change" | "delta" if !unit.contains(" per ") && !unit.contains("percent") => Some(Aggregation::Sum),
        _ => None,
    }
}

pub fn aggregation_v1(id: u16) -> Option<Aggregation> {
    match id {
        1 | 2 | 5..=8 | 14 => Some(Aggregation::Sum),
        12 => Some(Aggregation::Maximum),
        13 => Some(Aggregation::Minimum),
        _ => None,
    }
}

/// The IDs in a version 1 domain. The draft lists them end to end; `|` between them is accepted.
pub fn list_v1(domain: &[u8]) -> Option<Vec<u16>> {
    let bytes = unescape(&domain.iter().copied().filter(|byte| !b"|()[] ".contains(byte)).collect::<Vec<_>>())?;
    let (ids, rest) = bytes.as_chunks();
    (!ids.is_empty() && rest.is_empty()).then(|| ids.iter().copied().map(u16::from_be_bytes).collect())
}

pub fn name_v1(id: u16) -> Option<&'static str> {
    V1_TYPES.get(usize::from(id).checked_sub(1)?).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_examples_of_the_draft_read_as_words() {
        assert_eq!(describe_v3(&[3, 7, 9, 1]).unwrap(), "maximum used transmission capacity, bits per second");
        assert_eq!(describe_v3(br"\b03\b09\b09\b01").unwrap(), "average used transmission capacity, bits per second");
        assert_eq!(describe_v3(&[8, 2, 0, 5]).unwrap(), "absolute used processing time, milliseconds per week");
        assert_eq!(list_v1(br"\w0005\w1111").unwrap(), [5, 0x1111]);
    }

    #[test]
    fn anything_else_is_no_load_type() {
        for domain in [&[0, 2, 8][..], &[1, 10, 8], &[1, 2, 16], &[1, 2, 11, 9], &[1, 2], b"", b"[0-9]+"] {
            assert_eq!(describe_v3(domain), None, "{domain:?}");
        }
    }
}
