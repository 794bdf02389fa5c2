//! Chooses the writer for `records`.

use std::io;
use std::path::{Path, PathBuf};

use super::Arrangement;
use super::rows::Rows;
use super::totals::write_totals;
use super::xdr::Documents;
use crate::analysis::{Analysis, Grouping, Summary};
use crate::report::Output;
use crate::schema::Redactor;

/// The formats of `records`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum RecordsFormat {
    /// A table
    Text,
    /// For a spreadsheet
    Csv,
    /// One JSON object per line
    Ndjson,
    /// IPDR/XDR documents, of IPDR/SP's records
    Xdr,
}

impl RecordsFormat {
    pub fn of_path(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_lowercase().as_str() {
            "txt" => Some(Self::Text),
            "csv" => Some(Self::Csv),
            "ndjson" | "jsonl" => Some(Self::Ndjson),
            "xdr" => Some(Self::Xdr),
            _ => None,
        }
    }
}

/// What `records` writes, and where to.
#[derive(Debug)]
pub(crate) struct RecordsJob {
    pub format: RecordsFormat,
    /// Empty for a row per record.
    pub grouping: Grouping,
    pub arrangement: Arrangement,
    pub redact: bool,
    /// IPDR/XDR documents give no derived type IDs.
    pub base_types: bool,
    /// `None` for standard output.
    pub path: Option<PathBuf>,
}

impl RecordsJob {
    /// Also returns what the user should know about the output.
    pub fn run(self, analysis: &Analysis) -> io::Result<(Summary, Vec<String>)> {
        if self.format == RecordsFormat::Xdr {
            let mut documents = Documents::new(self.path, self.base_types);
            let summary = analysis.records(|record| documents.add(record))?;
            return Ok((summary, documents.finish()?));
        }
        let redactor = Redactor::new(self.redact)?;
        let (output, draft) = Output::create(self.path.as_deref())?;
        let (summary, warning) = if self.grouping.is_empty() {
            let mut rows = Rows::new(output, self.format, &redactor, self.arrangement);
            let summary = analysis.records(|record| rows.add(record))?;
            (summary, rows.finish()?)
        } else {
            let totals = analysis.totals(&self.grouping)?;
            (totals.summary().clone(), write_totals(&totals, self.format, &redactor, self.arrangement, output)?)
        };
        draft.commit()?;
        Ok((summary, warning.into_iter().collect()))
    }
}
