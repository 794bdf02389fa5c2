//! Reads the input twice: for the fates and the definitions, then for the records.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::distiller::{Distiller, RecordSink};
use super::documents::Documents;
use super::relay::Relay;
use super::rows::Rows;
use super::totals::{Key, Totals};
use crate::capture::Input;
use crate::dissect::{Definitions, Ledger, Options};
use crate::filter::Filter;
use crate::report::schema::convert::Converter;
use crate::report::{Consumer, Output, Readable, Recipe, Selection, Summary};
use crate::util::text::count;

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

#[derive(Debug)]
pub(crate) struct RecordsJob {
    pub format: RecordsFormat,
    pub by: Vec<Key>,
    /// Fields that are added up although no load type says so.
    pub sums: Vec<String>,
    pub filter: Filter,
    pub redact: bool,
    pub path: Option<PathBuf>,
}

/// What no row can show.
fn caveats(ledger: &Ledger) -> impl Iterator<Item = String> {
    let unseen = ledger.accounts.iter().fold(0, |sum: u64, account| sum.saturating_add(account.unseen));
    let caveats = [
        (
            ledger.totals.missing > 0,
            format!("{} that were skipped and never sent have no row", count(ledger.totals.missing, "record")),
        ),
        (unseen > 0, format!("the capture lacks {} of the sequence", count(unseen, "record"))),
        (
            unseen == 0 && ledger.accounts.iter().any(|account| !account.complete),
            "the capture may have missed records".to_owned(),
        ),
    ];
    caveats.into_iter().filter_map(|(applies, text)| applies.then_some(text))
}

impl RecordsJob {
    /// The input must be one that can be read twice. Returns warnings.
    pub fn run(
        mut self,
        input: &Input,
        options: &Options,
        monitor: &mut dyn Consumer,
        is_cancelled: impl Fn() -> bool,
    ) -> io::Result<Vec<String>> {
        let mut options = Options { skips_counters: true, is_for_ledger: true, ..options.clone() };
        let first = Readable::open(input, false)?;
        self.filter.context.annotations = first.annotations();
        let converter = Converter::new(Recipe { redact: self.redact, ..Recipe::default() })?;
        let (output, draft) = Output::create(self.path.as_deref().filter(|_| self.format != RecordsFormat::Xdr))?;
        let Summary { ledger, definitions, packets, .. } = first.drive(options.clone(), monitor)?;
        let (caveats, accounts): (Vec<_>, _) = (caveats(&ledger).collect(), ledger.accounts.len());
        let mut known = Definitions::clone(&options.definitions);
        known.adopt(definitions, None);
        (options.definitions, self.filter.context.fates) = (Arc::new(known), Arc::clone(&ledger.fates));
        drop(ledger);
        let mut sink: Box<dyn RecordSink> = match self.format {
            RecordsFormat::Xdr => Box::new(Documents::new(self.path.clone())),
            _ if self.by.is_empty() && self.sums.is_empty() => Box::new(Rows::new(output, self.format, converter)),
            _ => Box::new(Totals::new(output, self.format, converter, self.by, self.sums, accounts)),
        };
        options.omits_ledger = true;
        let second = Readable::open(&Input { packet_limit: Some(packets), ..input.clone() }, false)?;
        let mut distiller = Distiller::new(sink.as_mut(), &self.filter);
        if self.filter.needs_outcomes() {
            second.write(
                &Options { is_for_ledger: false, ..options },
                &mut distiller,
                Selection::default(),
                monitor,
            )?;
        } else {
            Relay::run(|relay| second.drive(options, &mut (relay, monitor)), |entry| distiller.distil(entry))?;
        }
        if is_cancelled() {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let warnings = sink.finish()?;
        draft.commit().map(|()| warnings.into_iter().chain(caveats).collect())
    }
}
