//! Opens a JSON or NDJSON report of any release, and gives its results as if they came from an analysis.
//!
//! [`reader`] copies the report's items to a spill file, in whatever order they stand. [`index`] joins each message
//! with what belongs to it, while [`fates`] works out what an older or unfinished report does not say. [`replay`] then
//! gives the events, as often as they are wanted. A report is untrusted: what does not fit is left out, with a caveat.

mod fates;
mod index;
mod message;
mod reader;
mod replay;
mod restore;

use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use self::index::Index;
use self::reader::Content;
use crate::capture::{Input, decompress};
use crate::dissect::Fates;
use crate::filter::Annotations;

/// How far into a text its first key may stand.
const OPENING_BYTES: u64 = 4096;

/// A report that has been read.
pub(crate) struct Recorded {
    content: Content,
    index: Index,
}

/// Undoes what saving a text may have done to it: compression, UTF-16 and a byte-order mark.
fn as_utf8<'a>(saved: impl Read + Send + 'a) -> io::Result<impl BufRead + 'a> {
    let mut bytes = decompress(saved)?;
    let mut start = [0; 2];
    bytes.read_exact(&mut start)?;
    let unmarked = match start {
        [0, _] => Some(UTF_16BE),
        [_, 0] => Some(UTF_16LE),
        _ => None,
    };
    let text = DecodeReaderBytesBuilder::new()
        .encoding(unmarked)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(io::Cursor::new(start).chain(bytes));
    Ok(BufReader::with_capacity(64 * 1024, text))
}

/// Whether the input begins like an object, or like a list of objects.
fn is_json(saved: &mut (dyn Read + Send)) -> bool {
    let Ok(text) = as_utf8(saved) else { return false };
    let mut signs = text.take(OPENING_BYTES).bytes().map_while(Result::ok).filter(|byte| !byte.is_ascii_whitespace());
    match signs.next() {
        Some(b'{') => signs.next().is_none_or(|sign| sign == b'"'),
        Some(b'[') => signs.next() == Some(b'{'),
        _ => false,
    }
}

impl Recorded {
    /// `None` if the input is no report.
    pub fn open(input: &Input) -> io::Result<Option<Self>> {
        let paths = input.readable_paths();
        let Some((path, name)) =
            paths.iter().zip(&input.paths).find(|(path, _)| input.peek(path, is_json) == Some(true))
        else {
            return Ok(None);
        };
        let read = || {
            if paths.len() > 1 {
                return Err(io::Error::other(
                    "a report is read alone; `--definitions` lends its templates to a capture",
                ));
            }
            let mut content = reader::read(as_utf8(input.read_path(path)?)?)?;
            let index = Index::build(&mut content)?;
            Ok(Self { content, index })
        };
        read().map(Some).map_err(|error| io::Error::other(format!("{}: {error}", name.display())))
    }

    pub fn annotations(&self) -> Annotations {
        Arc::clone(&self.index.annotations)
    }

    pub fn fates(&self) -> Arc<Fates> {
        Arc::clone(&self.index.ledger.fates)
    }
}
