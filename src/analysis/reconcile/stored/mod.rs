//! Reads what a collector or a billing database has stored, as rows of named texts.

mod csv;
mod json;
mod xdr;
mod xml;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::capture::decompress;
use crate::limits::{self, STORED_RECORD_BYTES};

/// How much of a file is looked at to tell its form.
const OPENING_BYTES: u64 = 256 << 10;

/// One stored record. Its memory is used again for the next.
#[derive(Debug, Default)]
pub(super) struct Row {
    names: Vec<String>,
    cells: Vec<String>,
    len: usize,
    /// Its line, or its place among the records of a binary file or a JSON array, from 1.
    pub line: u64,
    /// Its names are not those of the row before.
    pub has_new_names: bool,
}

impl Row {
    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// There are more cells than names if a separator within a text was not protected.
    pub fn cells(&self) -> &[String] {
        self.cells.get(..self.len).unwrap_or_default()
    }

    fn add_cell(&mut self, text: &str) {
        match self.cells.get_mut(self.len) {
            Some(cell) => text.clone_into(cell),
            None => self.cells.push(text.to_owned()),
        }
        self.len += 1;
    }

    fn add(&mut self, name: &str, text: &str) {
        if self.len >= limits::COLUMNS {
            return;
        }
        if self.names.get(self.len).is_none_or(|known| known != name) {
            self.names.truncate(self.len);
            self.names.push(name.to_owned());
            self.has_new_names = true;
        }
        self.add_cell(text);
    }

    /// Ends a row whose cells came with their names.
    fn end(&mut self, visitor: &mut dyn Visitor) -> io::Result<()> {
        self.has_new_names |= self.names.len() != self.len;
        self.names.truncate(self.len);
        self.pass_on(visitor)
    }

    fn pass_on(&mut self, visitor: &mut dyn Visitor) -> io::Result<()> {
        visitor.row(self)?;
        self.has_new_names = false;
        self.len = 0;
        Ok(())
    }
}

/// Takes the rows of a file.
pub(super) trait Visitor {
    /// Whether a column with this name can be compared. That tells a header from a title.
    fn knows(&self, name: &str) -> bool;
    fn row(&mut self, row: &Row) -> io::Result<()>;
    /// Something at this line cannot be read, and is left out.
    fn flaw(&mut self, line: u64, what: &str);
}

/// Text that is no UTF-8 is taken to be from Windows in a western language.
fn decode(bytes: &[u8]) -> std::borrow::Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(bytes).0, Into::into)
}

/// Returns the opening of the input, and the input from its start.
fn peek<'a>(mut input: impl Read + 'a) -> io::Result<(Vec<u8>, impl BufRead + 'a)> {
    let mut opening = Vec::new();
    input.by_ref().take(OPENING_BYTES).read_to_end(&mut opening)?;
    Ok((opening.clone(), BufReader::new(io::Cursor::new(opening).chain(input))))
}

/// Reads up to and with `end`. Returns whether there was anything.
fn read_until(input: &mut impl BufRead, end: u8, bytes: &mut Vec<u8>) -> io::Result<bool> {
    bytes.clear();
    Ok(input.take(STORED_RECORD_BYTES).read_until(end, bytes)? > 0)
}

/// Tells the format by the content, whatever the file is called.
pub(super) fn read(path: &Path, visitor: &mut dyn Visitor) -> io::Result<()> {
    let (opening, input) = peek(decompress(File::open(path)?)?)?;
    let encoding = match opening.as_slice() {
        [0, 0, 0, 3 | 4, ..] => return xdr::read(input, visitor),
        [1..0x80, 0, 1..0x80, 0, ..] => Some(UTF_16LE),
        [0, 1..0x80, 0, 1..0x80, ..] => Some(UTF_16BE),
        [b'P', b'K', 3, 4, ..] => return Err(io::Error::other("this is a workbook or a ZIP archive; save it as CSV")),
        _ => None,
    };
    let mut builder = encoding_rs_io::DecodeReaderBytesBuilder::new();
    let (opening, input) = peek(builder.encoding(encoding).utf8_passthru(true).strip_bom(true).build(input))?;
    match opening.trim_ascii_start().first() {
        None => Ok(()),
        Some(b'<') => xml::read(input, visitor),
        Some(b'[') if opening.iter().filter(|byte| !byte.is_ascii_whitespace()).nth(1) == Some(&b'{') => {
            json::read_objects(input, visitor)
        }
        Some(b'{')
            if opening.trim_ascii_start().split(|byte| *byte == b'\n').next().map(<[u8]>::trim_ascii) == Some(b"{") =>
        {
            json::read_objects(input, visitor)
        }
        // A comment may stand above the first object.
        _ if opening.split(|byte| *byte == b'\n').take(3).any(|line| line.trim_ascii_start().starts_with(b"{")) => {
            json::read_lines(input, visitor)
        }
        Some(_) => csv::read(&opening, input, visitor),
    }
}
