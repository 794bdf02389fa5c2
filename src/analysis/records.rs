//! Each distinct record once, with its final fate.

use std::io;
use std::net::IpAddr;

use foldhash::HashMap;

use super::collator::{Item, Writer};
use super::growth::{Growth, ReadingCollector};
use super::message_store::MessageStore;
use super::pass::{Consumer, Pass};
use super::plan::Analysis;
use super::source::{InputSource, feed_of};
use super::summary::Summary;
use crate::capture::Capture;
use crate::dissect::{
    Ack, Connection, DeliveryStatus, Event, Message, Owner, Peer, Record, RecordBuffer, RecordFate, WantedParts,
};
use crate::filter::{Entry, Filter};
use crate::util::worker::Worker;

const BATCH_BYTES: usize = 128 * 1024;
const BATCHES_AHEAD: usize = 4;

/// A record at its first transmission, with what became of it over all.
#[derive(Clone, Copy, Debug)]
pub struct UniqueRecord<'a> {
    entry: &'a Entry<'a>,
    record: &'a Record,
    pub(crate) owner: Option<&'a Owner>,
    status: DeliveryStatus,
    growth: Option<&'a Growth>,
    fates: &'a crate::dissect::Fates,
}

impl<'a> UniqueRecord<'a> {
    /// Its ID, attributes and values.
    #[must_use]
    pub fn record(&self) -> &'a Record {
        self.record
    }

    /// The message that carried it first.
    #[must_use]
    pub fn message(&self) -> Message<'a> {
        self.entry.message
    }

    /// What became of it.
    #[must_use]
    pub fn fate(&self) -> RecordFate {
        self.status.fate
    }

    /// What it adds to the usage, if it has running counters.
    #[must_use]
    pub fn growth(&self) -> Option<&'a Growth> {
        self.growth
    }

    /// Why it was lost, or why its fate is unknown. `None` if it was delivered.
    #[must_use]
    pub fn reason(&self) -> Option<String> {
        let info = self.entry.message.info;
        Some(self.status).filter(|status| status.fate != RecordFate::Delivered)?.reason(
            info.protocol,
            info.at.time_ns,
            self.fates.outcomes.get(&info.connection),
        )
    }

    /// How often it was sent.
    #[must_use]
    pub fn transmissions(&self) -> u64 {
        self.status.transmissions
    }

    /// Its own time, or else that of its packet, in nanoseconds since 1970.
    #[must_use]
    pub fn time_ns(&self) -> i64 {
        self.record.time_ns.unwrap_or(self.message().at().time_ns)
    }

    /// Whose record it is, as the ledger says it: `agent 0x1a2b`, or `session 1 of exporter 192.0.2.1`.
    #[must_use]
    pub fn exporter(&self) -> &'a str {
        self.owner.map_or("", Owner::name)
    }

    /// The name that its exporter announced.
    #[must_use]
    pub fn exporter_name(&self) -> Option<&'a str> {
        self.owner?.announced.as_deref()
    }

    /// The address from which it came.
    #[must_use]
    pub fn address(&self) -> IpAddr {
        self.entry.connection.addresses[Peer::Exporter].ip()
    }
}

type Visitor<'v> = dyn FnMut(&UniqueRecord<'_>) -> io::Result<()> + 'v;

/// Decodes messages, and passes on the first transmission of each record.
struct RecordDeduplicator<'a> {
    visit: &'a mut Visitor<'a>,
    filter: &'a Filter,
    buffer: RecordBuffer,
    undecoded: u64,
    /// The growth of each record that has a reading. `None` in the pass that collects the readings, which a filter must
    /// not narrow.
    growths: Option<&'a mut dyn Iterator<Item = io::Result<(u64, Growth)>>>,
}

impl RecordDeduplicator<'_> {
    fn add(&mut self, entry: &Entry<'_>) -> io::Result<()> {
        let info = entry.message.info;
        let fates = &self.filter.context.fates;
        for (index, record) in entry.message.decode_records(&mut self.buffer).iter().enumerate() {
            let status = fates.status(info, index);
            if status.is_repeat {
                continue;
            }
            // A filter on values cannot judge an undecoded record, so even one that it rejects counts here.
            self.undecoded += u64::from(!record.is_decoded);
            let growth =
                self.growths.as_mut().filter(|_| record.reading.is_some()).and_then(Iterator::next).transpose()?;
            if self.growths.is_none() || self.filter.matches_record(entry, index, record) {
                let growth = growth.as_ref().map(|(_, growth)| growth);
                (self.visit)(&UniqueRecord { entry, record, owner: fates.owner(info), status, growth, fates })?;
            }
        }
        Ok(())
    }
}

impl Writer for RecordDeduplicator<'_> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        if let Item::Message(entry) = item { self.add(entry) } else { Ok(()) }
    }

    fn finish(&mut self, _: &Summary) -> io::Result<()> {
        Ok(())
    }

    fn filters_records(&self) -> bool {
        true
    }
}

/// The messages with records from a stretch of the input, on their way from the analysis to the decoding.
#[derive(Default)]
struct Batch {
    begin_ns: Option<i64>,
    opened: Vec<Connection>,
    messages: MessageStore,
    closed: Vec<u32>,
    /// The last batch has the result of the pass.
    result: Option<io::Result<Summary>>,
}

impl Consumer for Batch {
    fn begin(&mut self, time_ns: i64) {
        self.begin_ns = Some(time_ns);
    }

    fn event(&mut self, event: Event<'_>) {
        match event {
            Event::Opened(connection) => self.opened.push(connection.clone()),
            Event::Closed(connection) => self.closed.push(connection.id),
            Event::Message(message) if message.info.records > 0 => self.messages.push(&message),
            _ => {}
        }
    }
}

impl Analysis {
    /// Calls `visit` once for each distinct record that passes the filter, in the order of their first transmissions.
    /// The input is read more than once, so a pipe is first copied to a temporary file.
    ///
    /// # Errors
    /// If the input is no readable capture, or `visit` fails.
    pub fn records(&self, mut visit: impl FnMut(&UniqueRecord<'_>) -> io::Result<()>) -> io::Result<Summary> {
        self.visit_records(RecordBuffer::default(), &mut visit)
    }

    /// `buffer` decodes the records.
    pub(super) fn visit_records(&self, buffer: RecordBuffer, visit: &mut Visitor<'_>) -> io::Result<Summary> {
        let mut analysis = self.clone();
        analysis.options.skips_counters = true;
        let analysis = analysis.surveyed()?;
        let mut readings = ReadingCollector::new();
        let mut begin_ns = None;
        if analysis
            .fates()
            .is_some_and(|fates| fates.accounts.iter().any(|account| account.owner.protocol.has_counters))
        {
            let nothing = RecordBuffer::only(WantedParts { field: Box::new(|_| false), attributes: Vec::new() });
            begin_ns = analysis.pass_records(nothing, None, &mut |record| readings.add(record))?.begin_ns;
        }
        let growths = readings.finish(begin_ns.unwrap_or(0))?;
        analysis.pass_records(buffer, Some(&mut growths.iter()?), visit)
    }

    fn pass_records(
        &self,
        buffer: RecordBuffer,
        growths: Option<&mut dyn Iterator<Item = io::Result<(u64, Growth)>>>,
        visit: &mut Visitor<'_>,
    ) -> io::Result<Summary> {
        let filter = self.active_filter();
        let growths = growths.map(|growths| growths as _);
        let mut deduplicator =
            RecordDeduplicator { visit: &mut |record| visit(record), filter, buffer, undecoded: 0, growths };
        let mut summary = match self.open_source(false)? {
            InputSource::Capture(capture) if !filter.needs_outcomes() => {
                self.complete(self.decode_beside_analysis(capture, &mut deduplicator)?)
            }
            source => self.write(source, &mut deduplicator, &mut ())?,
        };
        summary.set_undecoded(deduplicator.undecoded);
        Ok(summary)
    }

    /// Analyses on a worker while this thread decodes. No message waits for its ACK, which the filter does not ask for.
    fn decode_beside_analysis(
        &self,
        capture: Box<Capture>,
        records: &mut RecordDeduplicator<'_>,
    ) -> io::Result<Summary> {
        let mut worker = self.start_analysis(capture)?;
        (0..BATCHES_AHEAD).for_each(|_| worker.submit(Batch::default()));
        let mut connections = HashMap::default();
        let mut begin_ns = 0;
        while let Some(batch) = worker.collect() {
            worker.submit(Batch::default());
            begin_ns = batch.begin_ns.unwrap_or(begin_ns);
            connections.extend(batch.opened.into_iter().map(|connection| (connection.id, connection)));
            for message in batch.messages.iter() {
                let Some(connection) = connections.get(&message.connection()) else { continue };
                let elapsed_ns = message.at().time_ns.saturating_sub(begin_ns);
                records.add(&Entry {
                    message,
                    connection,
                    ack: Ack::Unknown,
                    violations: &[],
                    transaction: None,
                    elapsed_ns,
                })?;
            }
            batch.closed.iter().for_each(|id| _ = connections.remove(id));
            if let Some(result) = batch.result {
                return result;
            }
        }
        Err(io::Error::other("the analysis ended without a result"))
    }

    fn start_analysis(&self, capture: Box<Capture>) -> io::Result<Worker<Batch>> {
        let mut feed = feed_of(capture)?;
        let mut unfinished = Some(Pass::new(self.options.clone(), self.observer.clone(), &Batch::default()));
        Worker::spawn("analysis", move |batch: &mut Batch| {
            let Some(pass) = &mut unfinished else { return };
            while pass.step(feed.as_mut(), batch) {
                if batch.messages.size() + size_of_val(batch.opened.as_slice()) >= BATCH_BYTES {
                    return;
                }
            }
            batch.result = unfinished.take().map(|pass| {
                if pass.is_interrupted {
                    Err(io::ErrorKind::Interrupted.into())
                } else {
                    Ok(pass.finish(feed.as_mut(), batch))
                }
            });
        })
    }
}
