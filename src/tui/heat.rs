//! The latency of each exporter over time, in a bounded number of steps.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::dissect::Peer;
use crate::filter::Entry;
use crate::limits;
use crate::util::histogram::Histogram;

/// So many steps are kept. Their width doubles when it must.
const STEPS: u64 = 256;

/// The slowest message of a step, as its latency and ID.
pub type Slowest = Option<(u64, u64)>;

/// What passes the filter of one exporter.
#[derive(Default)]
pub struct ExporterFigures {
    pub first: u64,
    pub records: u64,
    pub lost: u64,
    pub latency: Histogram,
    pub steps: Vec<Slowest>,
}

/// The counts and latencies of the messages that pass the filter.
#[derive(Default)]
pub struct Figures {
    pub exporters: BTreeMap<IpAddr, ExporterFigures>,
    pub overall: Histogram,
    pub slowest: Slowest,
    /// Where the first step begins, how wide each is, and how many are in use.
    pub begin_ns: i64,
    pub step_ns: u64,
    pub steps: usize,
}

impl Figures {
    pub fn exporter(&mut self, entry: &Entry<'_>) -> Option<&mut ExporterFigures> {
        let address = entry.connection.addresses[Peer::Exporter].ip();
        let has_room = self.exporters.len() < limits::ACCOUNTS || self.exporters.contains_key(&address);
        has_room.then(|| {
            self.exporters
                .entry(address)
                .or_insert_with(|| ExporterFigures { first: entry.message.id(), ..ExporterFigures::default() })
        })
    }

    pub fn add_latency(&mut self, entry: &Entry<'_>) -> Option<()> {
        let latency = entry.ack.latency_ns()?;
        let time_ns = entry.message.at().time_ns;
        if self.overall.count() == 0 {
            self.begin_ns = time_ns;
            self.step_ns = 1000;
        }
        let sample = Some((latency, entry.message.id()));
        let elapsed = time_ns.saturating_sub(self.begin_ns).max(0) as u64;
        self.overall.add(latency);
        self.slowest = self.slowest.max(sample);

        while elapsed / self.step_ns >= STEPS {
            for exporter in self.exporters.values_mut() {
                exporter.steps = exporter.steps.chunks(2).map(|pair| pair.iter().copied().max().flatten()).collect();
            }
            self.step_ns *= 2;
            self.steps = self.steps.div_ceil(2);
        }
        let step = (elapsed / self.step_ns) as usize;
        self.steps = self.steps.max(step + 1);
        let exporter = self.exporter(entry)?;
        exporter.latency.add(latency);
        exporter.steps.resize(exporter.steps.len().max(step + 1), None);
        exporter.steps.get_mut(step).map(|slowest| *slowest = (*slowest).max(sample))
    }
}
