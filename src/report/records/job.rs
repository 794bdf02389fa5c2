//! Reads the input twice: for the fates and the definitions, then for the records.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;

use super::documents::Documents;
use super::rows::Rows;
use super::totals::{Key, Totals};
use crate::capture::{Feed, Input};
use crate::dissect::{Ack, Analyzer, Connection, Definitions, Event, Ledger, Options, Owner, Record, Standing};
use crate::filter::{Entry, Filter};
use crate::report::schema::convert::Converter;
use crate::report::{Consumer, Item, Output, Readable, Recipe, Selection, Summary, Writer};
use crate::text::count;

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

/// The first transmission of a record.
pub(super) struct Distinct<'a> {
    pub entry: &'a Entry<'a>,
    pub record: &'a mut Record,
    pub owner: Option<&'a Owner>,
    pub standing: Standing,
    /// It passes the filter. One that does not still moves its flow's counters.
    pub is_chosen: bool,
}

impl Distinct<'_> {
    pub fn time_ns(&self) -> i64 {
        self.record.own_time_ns().unwrap_or(self.entry.message.at().time_ns)
    }

    pub fn exporter(&self) -> &str {
        self.owner.map_or("", |owner| &owner.name)
    }

    pub fn name(&self) -> Option<&str> {
        self.owner?.announced.as_deref()
    }
}

pub(super) trait RecordSink {
    fn add(&mut self, record: Distinct<'_>) -> io::Result<()>;
    /// Returns what the user must know about the result.
    fn finish(&mut self) -> io::Result<Vec<String>>;
}

struct Distiller<'a> {
    sink: &'a mut dyn RecordSink,
    filter: &'a Filter,
    connections: HashMap<u32, Connection>,
    begin_ns: i64,
    error: Option<io::Error>,
}

fn distil(entry: &Entry<'_>, filter: &Filter, sink: &mut dyn RecordSink) -> io::Result<()> {
    let (head, fates) = (entry.message.head, &filter.context.fates);
    for (index, record) in entry.message.records().iter_mut().enumerate() {
        let standing = fates.standing(head, index);
        if !standing.is_repeat {
            let is_chosen = filter.matches_record(entry, index, record);
            sink.add(Distinct { entry, record, owner: fates.owner(head), standing, is_chosen })?;
        }
    }
    Ok(())
}

/// For a filter that asks for ACKs or violations.
impl Writer for Distiller<'_> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        if let Item::Message(entry) = item { distil(entry, self.filter, self.sink) } else { Ok(()) }
    }

    fn finish(&mut self, _: &Summary) -> io::Result<()> {
        Ok(())
    }
}

/// Otherwise no message needs to be held.
impl Consumer for Distiller<'_> {
    fn begin(&mut self, time_ns: i64) {
        self.begin_ns = time_ns;
    }

    #[inline]
    fn event(&mut self, event: Event<'_>) {
        match event {
            Event::Opened(connection) => _ = self.connections.insert(connection.id, connection.clone()),
            Event::Closed(connection) => _ = self.connections.remove(&connection.id),
            Event::Message(message) if message.head.records > 0 && self.error.is_none() => {
                let Some(connection) = self.connections.get(&message.connection()) else { return };
                let elapsed_ns = message.at().time_ns.saturating_sub(self.begin_ns);
                let entry =
                    Entry { message, connection, ack: Ack::Unknown, violations: &[], transaction: None, elapsed_ns };
                self.error = distil(&entry, self.filter, self.sink).err();
            }
            _ => {}
        }
    }

    fn tick(&mut self, _: &dyn Feed, _: &Analyzer) -> bool {
        self.error.is_none()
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
        mut monitor: &mut dyn Consumer,
        is_cancelled: impl Fn() -> bool,
    ) -> io::Result<Vec<String>> {
        let mut options = Options { skips_counters: true, ..options.clone() };
        let first = Readable::open(input, false)?;
        self.filter.context.annotations = first.annotations();
        let converter = Converter::new(Recipe { redact: self.redact, ..Recipe::default() })?;
        let (output, draft) = Output::create(self.path.as_deref().filter(|_| self.format != RecordsFormat::Xdr))?;
        let Summary { ledger, definitions, packets, .. } = first.drive(&options, &mut monitor)?;
        let mut known = Definitions::clone(&options.definitions);
        known.adopt(definitions, None);
        (options.definitions, self.filter.context.fates) = (Arc::new(known), Arc::clone(&ledger.fates));
        let mut sink: Box<dyn RecordSink> = match self.format {
            RecordsFormat::Xdr => Box::new(Documents::new(self.path.clone())),
            _ if self.by.is_empty() && self.sums.is_empty() => Box::new(Rows::new(output, self.format, converter)),
            _ => Box::new(Totals::new(output, self.format, converter, self.by, self.sums)),
        };
        let second = Readable::open(&Input { packet_limit: Some(packets), ..input.clone() }, false)?;
        let mut distiller = Distiller {
            sink: sink.as_mut(),
            filter: &self.filter,
            connections: HashMap::default(),
            begin_ns: 0,
            error: None,
        };
        if self.filter.needs_outcomes() {
            second.write(&options, &mut distiller, Selection::default(), monitor)?;
        } else {
            second.drive(&options, &mut (&mut distiller, monitor))?;
        }
        distiller.error.or(is_cancelled().then(|| io::ErrorKind::Interrupted.into())).map_or(Ok(()), Err)?;
        let warnings = sink.finish()?;
        draft.commit().map(|()| warnings.into_iter().chain(caveats(&ledger)).collect())
    }
}
