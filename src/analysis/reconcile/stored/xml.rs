//! IPDR documents in XML.
//!
//! No XML parser would do: Amdocs's collector escapes nothing in its values, and a killed one leaves its root open.

use std::io::{self, BufRead};

use super::{Row, Visitor, decode, read_until};
use crate::limits::STORED_RECORD_BYTES;

/// The name of a tag or a type, without its namespace.
fn local_name(tag: &str) -> &str {
    let name = tag.trim_start_matches('/').split(|c: char| c.is_whitespace() || c == '/').next().unwrap_or_default();
    name.rsplit(':').next().unwrap_or_default()
}

fn document_id(tag: &str) -> Option<&str> {
    tag.split_once("docId")?.1.split(['"', '\'']).nth(1)
}

fn unescape(text: &str) -> String {
    if let Some(literal) = text.trim().strip_prefix("<![CDATA[").and_then(|text| text.strip_suffix("]]>")) {
        return literal.to_owned();
    }
    let character = |entity: &str| match entity {
        "lt" => Some('<'),
        "gt" => Some('>'),
        "amp" => Some('&'),
        "quot" => Some('"'),
        "apos" => Some('\''),
        _ => {
            let number = entity.strip_prefix('#')?;
            char::from_u32(number.strip_prefix('x').map_or(number.parse(), |hex| u32::from_str_radix(hex, 16)).ok()?)
        }
    };
    let mut parts = text.split('&');
    let mut plain = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let known = part.split_once(';').and_then(|(entity, rest)| Some((character(entity)?, rest)));
        let (character, rest) = known.unwrap_or(('&', part));
        plain.push(character);
        plain.push_str(rest);
    }
    plain
}

/// The element within a record whose text is being read.
#[derive(Default)]
struct Element {
    name: String,
    text: String,
}

pub(super) fn read(mut input: impl BufRead, visitor: &mut dyn Visitor) -> io::Result<()> {
    let mut row = Row::default();
    let mut document = String::new();
    let mut element = Element::default();
    let mut is_in_record = false;
    let mut line = 1;
    let mut bytes = Vec::new();
    while read_until(&mut input, b'>', &mut bytes)? {
        line += memchr::memchr_iter(b'\n', &bytes).count() as u64;
        let piece = decode(&bytes);
        let (text, tag) = piece.strip_suffix('>').and_then(|piece| piece.rsplit_once('<')).unwrap_or((&piece, ""));
        let is_end = tag.starts_with('/');
        match local_name(tag) {
            "IPDRDoc" => document_id(tag).unwrap_or_default().clone_into(&mut document),
            "IPDR" if !is_end => {
                is_in_record = true;
                row.len = 0;
                row.line = line;
                row.add("docId", &document);
            }
            "IPDR" if std::mem::take(&mut is_in_record) => row.end(visitor)?,
            _ if !is_in_record => {}
            name if is_end && name == element.name => {
                element.text.push_str(text);
                row.add(name, &unescape(&element.text));
                element.name.clear();
                element.text.clear();
            }
            // An element that begins with another is a group, whose members count as the record's own.
            name if !name.is_empty() && !name.starts_with('!') && element.text.is_empty() && text.trim().is_empty() => {
                if tag.ends_with('/') {
                    row.add(name, "");
                } else {
                    name.clone_into(&mut element.name);
                }
            }
            _ if element.name.is_empty() || element.text.len() as u64 > STORED_RECORD_BYTES => {}
            _ => element.text.push_str(&piece),
        }
    }
    if is_in_record {
        visitor.flaw(row.line, "the file ends within this record");
    }
    Ok(())
}
