//! Says what a file is that cannot be read, and how to make a capture of it.

use crate::util::bytes::{head, tail};

/// So much of a file tells its kind.
pub(super) const SAMPLE_BYTES: usize = 512;

pub(super) const TEXT_MODE: &str =
    "a text-mode transfer has changed its line ends (LF and CRLF); copy it again in binary mode";

/// The length of the lines that a capture program or ssh wrote to standard error before the capture, in the same pipe.
pub(super) fn banner_len(bytes: &[u8]) -> usize {
    const OPENINGS: [&str; 7] =
        ["tcpdump: ", "listening on ", "dropped privs ", "Capturing on ", "File: ", "Running as user ", "Warning: "];
    let is_banner =
        |line: &&[u8]| line.ends_with(b"\n") && OPENINGS.iter().any(|opening| line.starts_with(opening.as_bytes()));
    bytes.split_inclusive(|byte| *byte == b'\n').take_while(is_banner).map(<[u8]>::len).sum()
}

/// Each with the offset of its signature.
const ARCHIVES: &[(usize, &[u8], &str, &str)] = &[
    (0, b"PK\x03\x04", "zip", "unzip"),
    (257, b"ustar", "tar", "tar xf"),
    (0, b"7z\xbc\xaf", "7z", "7z x"),
    (0, b"Rar!", "RAR", "unrar x"),
    (0, b"MSCF", "cabinet", "cabextract"),
    (0, b"\x1f\x9d", "compress (.Z)", "uncompress"),
    (0, b"LZIP", "lzip", "lzip -d"),
    (0, b"\x89LZO", "lzop", "lzop -d"),
    (0, b"\x5d\0\0", "lzma", "unlzma"),
    // What is left when one layer of compression has been undone.
    (0, b"\x1f\x8b", "gzip", "gunzip"),
    (0, b"\xfd7zXZ", "xz", "unxz"),
    (0, b"\x28\xb5\x2f\xfd", "zstd", "unzstd"),
];

/// Other analyzers' formats that Wireshark reads.
const CONVERTIBLE: &[(&[u8], &str)] = &[
    (b"GMBU", "Microsoft Network Monitor"),
    (b"RTSS", "Microsoft Network Monitor"),
    (b"XCP\0", "Sniffer or NetXray"),
    (b"VL\0\0", "NetXray"),
    (b"TRSNIFF", "Sniffer"),
    (b"\x7fver", "OmniPeek"),
    (b"iptrace", "AIX iptrace"),
    (b"ObserverPktBuffer", "Observer"),
    (b"\x05VNF", "Visual Networks"),
    (b"\0\0\0\x01\0\0\0\0\0\x07\xd0\0", "HP-UX nettl"),
    (b"TR\0d\0\0\0\0", "HP-UX nettl"),
    (b"\xaa\xaa\xaa\xaa", "5View"),
    (b"\0\0\x02\0\x12\x05\0\x10", "Tektronix K12"),
    (b"cpse", "Capsa"),
    (b"\x01\x10\x4c\0", "LANalyzer"),
    (b"\xac\x01\0\x1c", "Ixia"),
    (b"\xab\x01\0\x1c", "Ixia"),
];

const BASE64_MAGICS: [&str; 6] = ["1MOyo", "obLD1", "TTyyo", "obI8T", "Cg0NC", "H4sI"];
const HEX_MAGICS: [&str; 7] = ["d4c3b2a1", "c3d4a1b2", "a1b2c3d4", "4d3cb2a1", "a1b23c4d", "0a0d0d0a", "0d0a0a0d"];

pub(super) fn convertible(kind: &str) -> String {
    format!("this is {kind}; convert it with `editcap -F pcapng IN OUT.pcapng`")
}

/// Why a file that begins with `bytes` is not read, with the remedy.
pub(super) fn explain(bytes: &[u8]) -> String {
    let bytes = head(bytes, SAMPLE_BYTES);
    if let Some((.., kind, tool)) = ARCHIVES.iter().find(|(at, magic, ..)| tail(bytes, *at).starts_with(magic)) {
        return format!("not a capture file but an archive in {kind} format; unpack it with `{tool}`");
    }
    if let Some((_, kind)) = CONVERTIBLE.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        return convertible(&format!("a capture in the format of {kind}"));
    }
    if bytes.starts_with(b"\r\n\r\r\r\n")
        || bytes.starts_with(b"\r\n\r\r\n")
        || bytes.starts_with(b"\n\r\n")
        || bytes.starts_with(b"\n\n") && bytes.contains(&0)
    {
        return TEXT_MODE.to_owned();
    }
    let (text, is_utf16) = decode(bytes);
    let kind = if is_text(&text) {
        describe_text(&text)
    } else if is_utf16 {
        "UTF-16 text that PowerShell's `>` made of binary data, which cannot be undone; \
         let the capture tool write the file itself with `-w FILE`"
    } else if bytes.starts_with("\u{fffd}".as_bytes())
        || bytes.starts_with("\u{feff}".as_bytes())
        || bytes.starts_with("ÔÃ²¡".as_bytes())
    {
        "binary data that was saved as UTF-8 text; copy the original again in binary mode"
    } else if memchr::memmem::find(bytes, b"t\0z\0r\0e\0s\0").is_some() {
        "a Windows event trace; convert it with `pktmon etl2pcap` or `etl2pcapng`"
    } else if matches!(bytes, [1..=3 | 0xff, ..]) {
        "binary data without packet headers, perhaps one direction's raw stream; \
         `od -Ax -tx1 -v FILE | text2pcap -T 40000,5429 - OUT.pcapng` wraps up to 64 kB of it"
    } else {
        "binary data of no known kind; `editcap -F pcapng IN OUT.pcapng` converts whatever Wireshark opens, \
         and `text2pcap` wraps a raw stream"
    };
    format!("not a capture file but {kind}")
}

/// The text, and whether it was UTF-16.
fn decode(bytes: &[u8]) -> (String, bool) {
    let units = |bytes: &[u8], read: fn([u8; 2]) -> u16| {
        (String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(read).collect::<Vec<_>>()), true)
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => units(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => units(rest, u16::from_be_bytes),
        [b'\n'..=b'~', 0, b'\n'..=b'~', 0, ..] => units(bytes, u16::from_le_bytes),
        [0, b'\n'..=b'~', 0, b'\n'..=b'~', ..] => units(bytes, u16::from_be_bytes),
        _ => (String::from_utf8_lossy(bytes).trim_start_matches('\u{feff}').to_owned(), false),
    }
}

fn is_text(text: &str) -> bool {
    !text.chars().any(|c| c.is_control() && !c.is_ascii_whitespace() && c != '\x1b')
}

fn describe_text(text: &str) -> &'static str {
    let is_hex = |word: &&str| word.len().is_multiple_of(2) && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    let digits = |line: &str| {
        line.split([' ', '\t', '|', ','])
            .map(|word| word.trim_start_matches("0x"))
            .filter(is_hex)
            .map(str::len)
            .sum::<usize>()
    };
    let first_line: String = text.trim_start().lines().next().unwrap_or_default().to_lowercase().split(' ').collect();
    if BASE64_MAGICS.iter().any(|magic| text.trim_start().starts_with(magic)) {
        "a capture in base64; decode it with `base64 -d`"
    } else if HEX_MAGICS.iter().any(|magic| first_line.contains(magic)) {
        "a hex dump of a capture file; turn it back with `xxd -r`, or `xxd -r -p` if it has no offsets"
    } else if text.lines().any(|line| digits(line) >= 16) {
        "a hex dump; save it as UTF-8 and convert it with `text2pcap`, or capture again with `tcpdump -w FILE`"
    } else if text.contains(" IP ") || text.contains(" IP6 ") || text.contains(" → ") {
        "the text that tcpdump or tshark prints, which lacks the bytes; capture again with `-w FILE`"
    } else {
        "text; a capture is pcap, pcapng or snoop, as `tcpdump -w FILE` writes it"
    }
}
