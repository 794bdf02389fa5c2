//! The values that a filter is written with, and their comparison with a message's.

use std::cmp::Ordering;
use std::fmt::Write;
use std::net::IpAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use crate::dissect::Value;
use crate::util::clock::Moment;
use crate::util::text::{decode_utf8, parse_duration, parse_mac_address, parse_size};

/// A value of a message, borrowed.
#[derive(Clone, Copy, Debug)]
pub(super) enum Datum<'a> {
    Integer(i128),
    Float(f64),
    Flag(bool),
    Text(&'a str),
    /// The name of an enumeration's value, which only a word can equal.
    Meaning(&'a str),
    Address(IpAddr),
    Time(&'a str),
    /// Nanoseconds since 1970.
    Instant(i64),
    Bytes(&'a [u8]),
}

impl<'a> From<&'a Value> for Datum<'a> {
    fn from(value: &'a Value) -> Self {
        match value {
            Value::Bool(flag) => Self::Flag(*flag),
            Value::Unsigned(number) => Self::Integer((*number).into()),
            Value::Signed(number) => Self::Integer((*number).into()),
            Value::Float(number) => Self::Float(*number),
            Value::Text(text) => Self::Text(text),
            Value::Address(address) => Self::Address(*address),
            Value::Time(time) => Self::Time(time),
            Value::Bytes(bytes) => Self::Bytes(bytes),
        }
    }
}

impl Datum<'_> {
    /// Applies `test` to its bytes, or to its text if it has none.
    pub fn search(self, test: impl FnOnce(&[u8]) -> bool) -> bool {
        match self {
            Self::Text(text) | Self::Time(text) => test(text.as_bytes()),
            Self::Meaning(_) => false,
            Self::Bytes(bytes) => test(bytes),
            Self::Instant(time_ns) => test(crate::util::clock::rfc3339(time_ns).as_bytes()),
            Self::Integer(number) => test(number.to_string().as_bytes()),
            Self::Float(number) => test(number.to_string().as_bytes()),
            Self::Flag(flag) => test(flag.to_string().as_bytes()),
            Self::Address(address) => test(address.to_string().as_bytes()),
        }
    }
}

/// A written value in each of its possible readings, since a field's type shows only in a message.
#[derive(Clone, Debug)]
pub(super) struct Operand {
    pub text: String,
    pub integer: Option<i128>,
    pub float: Option<f64>,
    pub flag: Option<bool>,
    /// An address and the length of its prefix.
    pub network: Option<(IpAddr, u32)>,
    pub time: Option<Moment>,
    hex: Option<Vec<u8>>,
    mac_address: Option<[u8; 6]>,
    /// Shared by its clones.
    fit: Arc<Fit>,
}

/// Whether an operand has met values of a kind that it can be compared with.
#[derive(Debug, Default)]
struct Fit {
    has_fitted: AtomicBool,
    /// The kind of the first value that it did not fit.
    misfit: OnceLock<&'static str>,
}

fn integer(text: &str) -> Option<i128> {
    text.strip_prefix("0x")
        .or(text.strip_prefix("0X"))
        .map_or_else(|| text.parse().ok(), |digits| i128::from_str_radix(digits, 16).ok())
}

fn network(text: &str) -> Option<(IpAddr, u32)> {
    let (address, prefix) = text.split_once('/').map_or((text, None), |(address, prefix)| (address, Some(prefix)));
    let address: IpAddr = address.parse().ok()?;
    let bits = if address.is_ipv4() { 32 } else { 128 };
    Some((address, prefix.map_or(Some(bits), |prefix| prefix.parse().ok()).filter(|prefix| *prefix <= bits)?))
}

impl Operand {
    pub fn new(text: &str, is_quoted: bool) -> Self {
        let flag =
            ["false", "0", "true", "1"].iter().position(|word| word.eq_ignore_ascii_case(text)).map(|index| index > 1);
        let time = Moment::parse(text);
        let hex = crate::util::text::parse_hex(text).filter(|_| !is_quoted);
        Self {
            text: text.to_owned(),
            integer: integer(text)
                .or_else(|| parse_size(text).ok().filter(|_| text.ends_with(char::is_alphabetic)).map(i128::from)),
            mac_address: parse_mac_address(text),
            fit: Arc::default(),
            float: text.parse().ok(),
            flag,
            network: network(text),
            time,
            hex,
        }
    }

    /// Text in which escapes may have put any bytes.
    pub fn quoted(bytes: &[u8]) -> Self {
        Self { hex: Some(bytes.to_vec()), ..Self::new(&decode_utf8(bytes), true) }
    }

    /// As a regular expression over bytes.
    pub fn pattern(&self) -> String {
        let Some(bytes) = self.hex.as_ref().filter(|bytes| decode_utf8(bytes) == self.text) else {
            return self.text.clone();
        };
        bytes.utf8_chunks().fold(String::new(), |mut pattern, chunk| {
            pattern.push_str(chunk.valid());
            chunk.invalid().iter().for_each(|byte| _ = write!(pattern, "(?-u:\\x{byte:02x})"));
            pattern
        })
    }

    pub fn duration(text: &str) -> Result<Self, String> {
        Ok(Self { integer: Some(parse_duration(text)?.into()), ..Self::new(text, true) })
    }

    /// What `contains` looks for in this datum.
    pub fn needle(&self, datum: Datum<'_>) -> &[u8] {
        self.hex.as_deref().filter(|_| matches!(datum, Datum::Bytes(_))).unwrap_or(self.text.as_bytes())
    }

    /// How `datum` relates to this value; `None` if they are of different kinds.
    pub fn compare(&self, datum: Datum<'_>) -> Option<Ordering> {
        let ordering = self.relate(datum);
        let wanted = match datum {
            _ if ordering.is_some() => None,
            Datum::Integer(_) | Datum::Float(_) => Some("a number"),
            Datum::Flag(_) => Some("true or false"),
            Datum::Time(_) | Datum::Instant(_) => Some("a time"),
            Datum::Address(_) => self.network.is_none().then_some("an IP address"),
            // Any word may be the name of another value of an enumeration.
            Datum::Meaning(_) | Datum::Text(_) | Datum::Bytes(_) => None,
        };
        match wanted {
            Some(wanted) => _ = self.fit.misfit.get_or_init(|| wanted),
            None => self.fit.has_fitted.store(true, Relaxed),
        }
        ordering
    }

    /// The kind of value that it should have been, if it has fitted none so far.
    pub fn misfit(&self) -> Option<&'static str> {
        self.fit.misfit.get().copied().filter(|_| !self.fit.has_fitted.load(Relaxed))
    }

    fn relate(&self, datum: Datum<'_>) -> Option<Ordering> {
        match datum {
            Datum::Integer(number) => {
                self.integer.map(|own| number.cmp(&own)).or_else(|| (number as f64).partial_cmp(&self.float?))
            }
            Datum::Float(number) => number.partial_cmp(&self.float?),
            Datum::Flag(flag) => Some(flag.cmp(&self.flag?)),
            Datum::Text(text) => Some(match self.mac_address.and_then(|own| Some((parse_mac_address(text)?, own))) {
                Some((other, own)) => other.cmp(&own),
                None => text.cmp(&self.text),
            }),
            Datum::Meaning(name) => name.eq_ignore_ascii_case(&self.text).then_some(Ordering::Equal),
            Datum::Time(time) => Some(self.time.as_ref()?.compare(time.parse().ok()?)),
            Datum::Instant(time_ns) => {
                Some(self.time.as_ref()?.compare(jiff::Timestamp::from_nanosecond(time_ns.into()).ok()?))
            }
            Datum::Bytes(bytes) => Some(bytes.cmp(
                self.mac_address.as_ref().filter(|own| own.len() == bytes.len()).map_or(self.needle(datum), |own| own),
            )),
            Datum::Address(address) => {
                let (own, prefix) = self.network.filter(|(own, _)| own.is_ipv4() == address.is_ipv4())?;
                let leading = |address| match address {
                    IpAddr::V4(address) => u128::from(address.to_bits()) >> (32 - prefix),
                    IpAddr::V6(address) => address.to_bits().checked_shr(128 - prefix).unwrap_or(0),
                };
                Some(leading(address).cmp(&leading(own)))
            }
        }
    }
}

/// A value as a filter would have it.
pub(crate) fn literal(value: &Value) -> String {
    match value {
        Value::Text(text) => {
            let escape = |c: char| match c {
                '"' | '\\' => format!("\\{c}"),
                _ if c.is_ascii_control() => format!("\\x{:02x}", u32::from(c)),
                _ => c.to_string(),
            };
            format!("\"{}\"", text.chars().map(escape).collect::<String>())
        }
        Value::Bytes(bytes) if bytes.is_empty() => "\"\"".to_owned(),
        other => other.to_string(),
    }
}
