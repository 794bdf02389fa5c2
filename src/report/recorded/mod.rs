//! Opens a JSON or NDJSON report of any release, and gives its results as if they came from an analysis.
//!
//! A report is untrusted: whatever in it does not fit together is left out, with a note.

mod ledger;
mod message;
mod replay;
mod shape;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use self::shape::Report;
use crate::capture::Input;
use crate::filter::Annotations;
use crate::limits;
use crate::report::schema;

pub(crate) struct Recorded(Report);

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

fn is_json(source: &mut impl BufRead) -> bool {
    let Ok(start) = source.fill_buf() else { return false };
    let start = start.strip_prefix(BYTE_ORDER_MARK).unwrap_or(start).trim_ascii_start();
    start.strip_prefix(b"{").is_some_and(|rest| rest.trim_ascii_start().first().is_none_or(|byte| *byte == b'"'))
}

fn open_json(path: &Path) -> Option<Box<dyn Read>> {
    if path == Path::new("-") {
        // What is looked at stays in the buffer of standard input.
        let is_report = is_json(&mut io::stdin().lock());
        return is_report.then(|| Box::new(io::stdin()) as _);
    }
    let mut file = BufReader::new(path.is_file().then(|| File::open(path))?.ok()?);
    is_json(&mut file).then(|| Box::new(file) as _)
}

impl Recorded {
    /// `None` if the input is no report.
    pub fn open(input: &Input) -> io::Result<Option<Self>> {
        let paths = input.readable_paths();
        let Some((source, name)) =
            paths.iter().zip(&input.paths).find_map(|(path, name)| Some((open_json(path)?, name)))
        else {
            return Ok(None);
        };
        let failure = |reason: String| io::Error::other(format!("{}: {reason}", name.display()));
        if paths.len() > 1 {
            return Err(failure("a report is read alone; `--definitions` lends its templates to a capture".to_owned()));
        }
        let mut text = Vec::new();
        if source.take(limits::RECORDED_BYTES + 1).read_to_end(&mut text)? as u64 > limits::RECORDED_BYTES {
            let advice = "open its capture, or cut it with `export --around-violations`";
            return Err(failure(format!(
                "this report exceeds the limit of {} bytes; {advice}",
                limits::RECORDED_BYTES
            )));
        }
        Self::parse(&text).map(Some).map_err(failure)
    }

    pub fn parse(text: &[u8]) -> Result<Self, String> {
        let report = Report::parse(text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text))?;
        match report.schema {
            Some(schema::VERSION) if report.tool.name == env!("CARGO_PKG_NAME") => Ok(Self(report)),
            Some(version) if report.tool.name == env!("CARGO_PKG_NAME") => {
                Err(format!("this report has schema {version}, which needs a later baseview"))
            }
            _ => Err("this is JSON, but neither a capture file nor a report of baseview".to_owned()),
        }
    }

    pub fn annotations(&self) -> Annotations {
        let comments = self.0.messages.iter().zip(0..).filter_map(|(message, id)| Some((id, message.comment.clone()?)));
        Annotations::new(comments.collect())
    }
}
