//! Turns values into text for people, and people's text into values.

use std::borrow::Cow;
use std::fmt::Write;

/// Whether a terminal would act on a character, or reorder text for it.
pub(crate) fn is_active(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes active characters, so that a peer's text stays text.
pub(crate) fn escape(text: &str) -> Cow<'_, str> {
    if !text.contains(is_active) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        match c {
            '\n' | '\r' | '\t' => escaped.extend(c.escape_default()),
            '\0'..='\x7f' if is_active(c) => _ = write!(escaped, "\\x{:02x}", u32::from(c)),
            _ if is_active(c) => escaped.extend(c.escape_unicode()),
            _ => escaped.push(c),
        }
    }
    Cow::Owned(escaped)
}

/// Decodes UTF-8, spelling each invalid byte as `\xNN` so that none is lost.
pub(crate) fn decode_utf8(bytes: &[u8]) -> String {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.to_owned();
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        for byte in chunk.invalid() {
            _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// An announced name, cut to what may be repeated with each value.
pub(crate) fn label(name: &str) -> std::sync::Arc<str> {
    match (0..=crate::limits::LABEL_BYTES).rev().find_map(|len| name.get(..len)) {
        Some(head) if head.len() < name.len() => format!("{head}…").into(),
        _ => name.into(),
    }
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    const_hex::encode(bytes)
}

/// Reads `0331ff`, or bytes apart as in `03:31:ff`, `03.31.ff`, `3-31-ff` or `03 31 ff`.
pub(crate) fn parse_hex(text: &str) -> Option<Vec<u8>> {
    let groups: Vec<_> =
        text.trim_start_matches("0x").split([':', '.', ' ', '-']).filter(|group| !group.is_empty()).collect();
    let padded =
        |group: &&str| if group.len() == 1 && groups.len() > 1 { format!("0{group}") } else { (*group).to_owned() };
    let digits: String = groups.iter().map(padded).collect();
    let digits: Vec<u8> = digits.chars().map(|c| c.to_digit(16).map(|digit| digit as u8)).collect::<Option<_>>()?;
    let (pairs, odd) = digits.as_chunks();
    (odd.is_empty() && !pairs.is_empty()).then(|| pairs.iter().map(|[high, low]| high << 4 | low).collect())
}

/// The character that a hex dump shows for a byte.
pub(crate) fn printable(byte: u8) -> char {
    if byte.is_ascii_graphic() || byte == b' ' { char::from(byte) } else { '.' }
}

/// A duration with about three significant digits.
pub(crate) fn duration(nanoseconds: u64) -> String {
    let (value, unit) = match nanoseconds {
        0..1_000_000 => (nanoseconds as f64 / 1e3, "us"),
        1_000_000..1_000_000_000 => (nanoseconds as f64 / 1e6, "ms"),
        _ => (nanoseconds as f64 / 1e9, "s"),
    };
    let decimals = usize::from(value < 100.0 && unit != "us") + usize::from(value < 10.0 && unit != "us");
    format!("{value:.decimals$} {unit}")
}

/// Seconds with six decimals.
pub(crate) fn seconds(nanoseconds: i64) -> String {
    let micros = nanoseconds.unsigned_abs() / 1000;
    format!("{}{}.{:06}", if nanoseconds < 0 { "-" } else { "" }, micros / 1_000_000, micros % 1_000_000)
}

/// RFC 3339 in UTC; `None` beyond the year 9999.
pub(crate) fn utc(nanoseconds: i128) -> Option<String> {
    jiff::Timestamp::from_nanosecond(nanoseconds).ok().map(|time| time.to_string())
}

/// "1 record", "2 records".
pub(crate) fn count(n: u64, noun: &str) -> String {
    format!("{n} {noun}{}", if n == 1 { "" } else { "s" })
}

/// Reads `2ms`, `1.5s`, `10us` and the like as nanoseconds. A bare number is seconds.
pub(crate) fn parse_duration(text: &str) -> Result<u64, String> {
    let units = [
        ("ns", 1.0),
        ("us", 1e3),
        ("µs", 1e3),
        ("ms", 1e6),
        ("s", 1e9),
        ("", 1e9),
        ("m", 6e10),
        ("min", 6e10),
        ("h", 36e11),
    ];
    scaled(text, &units).ok_or_else(|| format!("`{text}` is no duration; write it like 500us, 2ms, 10s or 5min"))
}

/// Reads `500k`, `100MB` or `2GiB` as bytes.
pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let units = [
        ("", 1.0),
        ("b", 1.0),
        ("k", 1e3),
        ("kb", 1e3),
        ("m", 1e6),
        ("mb", 1e6),
        ("g", 1e9),
        ("gb", 1e9),
        ("t", 1e12),
        ("tb", 1e12),
        ("kib", 1024.0),
        ("mib", 1_048_576.0),
        ("gib", 1_073_741_824.0),
        ("tib", 1_099_511_627_776.0),
    ];
    scaled(text, &units)
        .filter(|size| *size > 0)
        .ok_or_else(|| format!("`{text}` is no size; write it like 500kB, 100MB or 2GiB"))
}

fn scaled(text: &str, units: &[(&str, f64)]) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (_, factor) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    Some((number.parse::<f64>().ok()? * factor).round() as u64)
}

/// "; did you mean `x`?" for the candidate nearest to `typed`.
pub(crate) fn suggest<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    let typed = typed.to_lowercase();
    let nearest = candidates.into_iter().min_by_key(|name| {
        let name = name.to_lowercase();
        (!name.contains(&typed), strsim::damerau_levenshtein(&typed, &name))
    });
    nearest.map(|name| format!("; did you mean `{name}`?")).unwrap_or_default()
}

/// At most so many characters, with a mark if that is not all.
pub(crate) fn cut(text: &str, characters: usize) -> String {
    match text.char_indices().nth(characters) {
        Some((end, _)) => format!("{}…", text.get(..end).unwrap_or_default()),
        None => text.to_owned(),
    }
}

/// Breaks text at spaces into lines of at most `width` columns.
pub(crate) fn wrap(text: &str, width: usize) -> Vec<String> {
    use unicode_width::UnicodeWidthStr;
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if line.width() + 1 + word.width() <= width => _ = write!(line, " {word}"),
            _ => lines.push(word.to_owned()),
        }
    }
    lines
}

/// An amount in three digits and a decimal prefix, such as `1.23 G`. Below 10,000 it is exact.
pub(crate) fn rounded(amount: f64) -> String {
    let steps =
        (1..=6).rev().find(|steps| amount.abs() >= 0.9995 * 1000f64.powi(*steps)).filter(|_| amount.abs() >= 1e4);
    let Some((steps, prefix)) = steps.and_then(|steps| Some((steps, "kMGTPE".chars().nth(steps as usize - 1)?))) else {
        return amount.to_string();
    };
    let scaled = amount / 1000f64.powi(steps);
    let decimals = [99.95, 9.995].into_iter().filter(|bound| scaled.abs() < *bound).count();
    format!("{scaled:.decimals$} {prefix}")
}

/// A MAC address with colons, dashes or Cisco's dots, or as twelve bare digits.
pub(crate) fn parse_mac_address(text: &str) -> Option<[u8; 6]> {
    let groups: Vec<_> = text.split([':', '-', '.']).collect();
    let digits_each = [12, 4, 2].into_iter().find(|digits| digits * groups.len() == 12)?;
    let is_group = |group: &&str| group.len() == digits_each || digits_each == 2 && group.len() == 1;
    let digits: Vec<_> = groups.iter().filter(|group| is_group(group)).map(|group| format!("{group:0>2}")).collect();
    parse_hex(&digits.concat())?.try_into().ok()
}

#[test]
fn amounts_are_rounded_to_three_digits() {
    let amounts = [0.0, 9999.0, 12_345.0, 999_499.0, 999_500.0, -1_234_567_890.0, 1.8e19];
    assert_eq!(amounts.map(rounded), ["0", "9999", "12.3 k", "999 k", "1.00 M", "-1.23 G", "18.0 E"]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terminal_controls_are_escaped() {
        assert_eq!(escape("a\x1b[2J\n\u{9b}\u{202e}東"), "a\\x1b[2J\\n\\u{9b}\\u{202e}東");
    }

    #[test]
    fn invalid_utf8_keeps_its_bytes() {
        assert_eq!(decode_utf8(b"caf\xe9 \xc3\xa9"), "caf\\xe9 é");
    }

    #[test]
    fn durations_read_and_print() {
        assert_eq!(parse_duration("1.5ms"), Ok(1_500_000));
        assert_eq!(parse_duration("10"), Ok(10_000_000_000));
        assert!(parse_duration("fast").is_err());
        assert_eq!([duration(692_000), duration(3_698_000), duration(60_040_000_000)], ["692 us", "3.70 ms", "60.0 s"]);
    }
}
