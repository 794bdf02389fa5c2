//! CSV, as collectors write it and as spreadsheets save it.

use std::io::{self, Read};

use super::{Row, Visitor, decode};
use crate::limits::{self, STORED_RECORD_BYTES};

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// Titles and empty lines above the header.
const MOST_LINES_ABOVE: usize = 50;

fn reader<Input: Read>(input: Input, separator: u8) -> csv::Reader<Input> {
    csv::ReaderBuilder::new().delimiter(separator).has_headers(false).flexible(true).from_reader(input)
}

/// The separator and the place of the line that names the most known columns, or else has the most.
fn find_header(opening: &[u8], visitor: &dyn Visitor) -> (u8, usize) {
    let mut best = ((0, 0), (b',', 0));
    for separator in SEPARATORS {
        let lines = reader(opening, separator).into_byte_records().take(MOST_LINES_ABOVE).map_while(Result::ok);
        for (place, line) in lines.enumerate() {
            let known = line.iter().filter(|cell| visitor.knows(decode(cell).trim())).count();
            let score = (known, line.iter().filter(|cell| !cell.is_empty()).count());
            if score > best.0 {
                best = (score, (separator, place));
            }
        }
    }
    best.1
}

pub(super) fn read(opening: &[u8], input: impl Read, visitor: &mut dyn Visitor) -> io::Result<()> {
    let (separator, place) = find_header(opening, visitor);
    let mut reader = reader(input.take(STORED_RECORD_BYTES), separator);
    let mut header = csv::ByteRecord::new();
    for _ in 0..=place {
        reader.read_byte_record(&mut header)?;
    }
    let mut names: Vec<_> = header.iter().map(|name| decode(name).trim().to_owned()).collect();
    while names.pop_if(|name| name.is_empty()).is_some() {}
    let mut row = Row { names, has_new_names: true, ..Row::default() };
    let mut cells = csv::ByteRecord::new();
    while reader.read_byte_record(&mut cells)? {
        row.line = cells.position().map_or(0, csv::Position::line);
        if reader.get_ref().limit() == 0 {
            return Err(io::Error::other(format!(
                "the row at line {} does not end; a quote may be left open there",
                row.line
            )));
        }
        reader.get_mut().set_limit(STORED_RECORD_BYTES);
        let is_blank = |cell: &[u8]| cell.trim_ascii().is_empty();
        // Files that were joined have their header again.
        if cells == header || cells.iter().all(is_blank) {
            continue;
        }
        if cells.len() < row.names.len() {
            visitor.flaw(row.line, &format!("it has {} of {} columns", cells.len(), row.names.len()));
            continue;
        }
        if cells.len() > row.names.len() + limits::COLUMNS {
            visitor.flaw(row.line, &format!("it has {} cells for {} columns", cells.len(), row.names.len()));
            continue;
        }
        let padding = cells.iter().skip(row.names.len()).rev().take_while(|cell| is_blank(cell)).count();
        let line = str::from_utf8(cells.as_slice()).unwrap_or_default();
        for (index, cell) in cells.iter().enumerate().take(cells.len() - padding) {
            let checked = cells.range(index).and_then(|range| line.get(range));
            row.add_cell(&checked.map_or_else(|| decode(cell), Into::into));
        }
        row.pass_on(visitor)?;
    }
    Ok(())
}
