//! From messages to distinct records, each with its final fate.

use std::io;

use crate::dissect::{DeliveryStatus, Owner, Record, Records, Wanted};
use crate::filter::{Entry, Filter};
use crate::report::{Item, Summary, Writer};

/// The first transmission of a record.
pub(super) struct Distinct<'a> {
    pub entry: &'a Entry<'a>,
    pub record: &'a Record,
    /// Its own time, or else that of its packet.
    pub time_ns: i64,
    pub owner: Option<&'a Owner>,
    pub status: DeliveryStatus,
    /// It passes the filter. One that does not still moves its flow's counters.
    pub is_chosen: bool,
}

impl Distinct<'_> {
    pub fn exporter(&self) -> &str {
        self.owner.map_or("", |owner| &owner.name)
    }

    pub fn name(&self) -> Option<&str> {
        self.owner?.announced.as_deref()
    }
}

pub(super) trait RecordSink: Send {
    fn add(&mut self, record: &Distinct<'_>) -> io::Result<()>;
    fn shows_ids(&self) -> bool {
        false
    }

    fn shows_meanings(&self) -> bool {
        true
    }

    /// `None` for all.
    fn wanted_values(&self) -> Option<Wanted> {
        None
    }
    /// Returns what the user must know about the result.
    fn finish(&mut self) -> io::Result<Vec<String>>;
}

pub(super) struct Distiller<'a> {
    sink: &'a mut dyn RecordSink,
    filter: &'a Filter,
    records: Records,
    /// The last record's own time as it was written. The next often has the same.
    own_time: (String, Option<i64>),
}

impl<'a> Distiller<'a> {
    pub fn new(sink: &'a mut dyn RecordSink, filter: &'a Filter) -> Self {
        let mut records = Records::default();
        records.lacks_ids = !sink.shows_ids() && filter.is_empty();
        records.lacks_meanings = !sink.shows_meanings() && filter.is_empty();
        records.wanted = sink.wanted_values().filter(|_| filter.is_empty());
        Self { sink, filter, records, own_time: (String::new(), None) }
    }

    pub fn distil(&mut self, entry: &Entry<'_>) -> io::Result<()> {
        let (info, fates) = (entry.message.info, &self.filter.context.fates);
        for (index, record) in entry.message.decode_records(&mut self.records).iter().enumerate() {
            let status = fates.status(info, index);
            if status.is_repeat {
                continue;
            }
            let (text, own_ns) = &mut self.own_time;
            if *text != record.own_time().unwrap_or_default() {
                record.own_time().unwrap_or_default().clone_into(text);
                *own_ns = record.own_time_ns();
            }
            let is_chosen = self.filter.is_empty() || self.filter.matches_record(entry, index, record);
            self.sink.add(&Distinct {
                entry,
                record,
                time_ns: own_ns.unwrap_or(info.at.time_ns),
                owner: fates.owner(info),
                status,
                is_chosen,
            })?;
        }
        Ok(())
    }
}

/// For a filter that asks for ACKs or violations, for which each message must be held.
impl Writer for Distiller<'_> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        if let Item::Message(entry) = item { self.distil(entry) } else { Ok(()) }
    }

    fn finish(&mut self, _: &Summary) -> io::Result<()> {
        Ok(())
    }
}
