//! Turns values into text for people, and people's text into values.

use std::borrow::Cow;
use std::fmt::Write;

use crate::spelling::Spelling;

/// Whether a terminal would act on a character, or reorder text for it.
pub(crate) fn is_active(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Whether the text is printable ASCII without a quote or a backslash, which every format takes as it is.
pub(crate) fn is_plain(text: &str) -> bool {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    // In each term, some top bit is set if any byte is as named.
    let flaws = |word: [u8; 8]| {
        let word = u64::from_ne_bytes(word);
        let (is_control, is_high) = (word.wrapping_sub(ONES * 0x20), word.wrapping_add(ONES) | word);
        let equals = |byte: u8| (word ^ (ONES * u64::from(byte))).wrapping_sub(ONES);
        (is_control | is_high | equals(b'"') | equals(b'\\')) & (ONES * 0x80)
    };
    let mut bytes = text.as_bytes();
    if let Some(last) = bytes.last_chunk() {
        while let Some((word, rest @ [_, ..])) = bytes.split_first_chunk() {
            if flaws(*word) != 0 {
                return false;
            }
            bytes = rest;
        }
        flaws(*last) == 0
    } else if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        flaws((u64::from(u32::from_ne_bytes(*first)) << 32 | u64::from(u32::from_ne_bytes(*last))).to_ne_bytes()) == 0
    } else {
        bytes.iter().all(|byte| flaws([*byte; 8]) == 0)
    }
}

/// The same with other letters allowed, but for those that begin as an active one does.
pub(crate) fn is_harmless(text: &str) -> bool {
    is_plain(text) || lacks_suspect_bytes(text)
}
fn lacks_suspect_bytes(text: &str) -> bool {
    !text.bytes().any(|byte| matches!(byte, ..0x20 | b'"' | b'\\' | 0x7f | 0xc2 | 0xd8 | 0xe2))
}

/// Escapes active characters, so that a peer's text stays text.
pub(crate) fn escape(text: &str) -> Cow<'_, str> {
    if is_harmless(text) || !text.chars().any(is_active) {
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
pub(crate) fn hex_digit(nibble: u8) -> u8 {
    if nibble < 10 { b'0' + nibble } else { b'a' - 10 + nibble }
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    let mut digits = Vec::new();
    push_hex_bytes(&mut digits, bytes);
    String::from_utf8(digits).unwrap_or_default()
}

pub(crate) fn push_hex_bytes(text: &mut Vec<u8>, bytes: &[u8]) {
    let start = text.len();
    text.resize(start + 2 * bytes.len(), 0);
    for (pair, byte) in text.get_mut(start..).unwrap_or_default().as_chunks_mut().0.iter_mut().zip(bytes) {
        *pair = [hex_digit(byte >> 4), hex_digit(byte & 0xf)];
    }
}

/// Appends at least so many hex digits, of at most 16.
pub(crate) fn push_hex(text: &mut String, number: u64, least: u32) {
    let digits = (u64::BITS - number.leading_zeros()).div_ceil(4).max(least);
    text.push_str(Spelling::hex(number).text().get(16 - digits as usize..).unwrap_or_default());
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
    Spelling::utc(nanoseconds).map(|time| time.text().to_owned())
}

/// "1 record", "2 records".
pub(crate) fn count(n: u64, noun: &str) -> String {
    [itoa::Buffer::new().format(n), " ", noun, if n == 1 { "" } else { "s" }].concat()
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
        ("kib", 1024.0),
        ("mib", 1_048_576.0),
        ("gib", 1_073_741_824.0),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terminal_controls_are_escaped() {
        assert_eq!(escape("a\x1b[2J\n\u{9b}\u{202e}東"), "a\\x1b[2J\\n\\u{9b}\\u{202e}東");
    }

    #[test]
    fn one_odd_character_anywhere_makes_a_text_not_plain() {
        for (len, odd) in (1..20).flat_map(|len| ('\0'..='\u{a0}').map(move |odd| (len, odd))) {
            for at in 0..len {
                let text: String = (0..len).map(|index| if index == at { odd } else { 'a' }).collect();
                assert_eq!(is_plain(&text), (' '..='~').contains(&odd) && !"\"\\".contains(odd), "{text:?}");
            }
        }
    }

    #[test]
    fn no_active_character_is_harmless() {
        assert!(is_harmless("Köln 東京"));
        assert!(('\0'..=char::MAX).filter(|c| is_active(*c)).all(|c| !is_harmless(&c.to_string())));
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
