//! The latency figures of a report: of all of it, and of each connection.

use foldhash::HashMap;

use super::collator::Item;
use crate::util::histogram::Histogram;

/// The times until ACKs, and until responses.
#[derive(Clone, Debug, Default)]
pub(crate) struct Latencies {
    pub ack: Histogram,
    pub response: Histogram,
}

/// Measures the messages and transactions that a writer gets.
#[derive(Debug, Default)]
pub(crate) struct Timings {
    pub overall: Latencies,
    by_connection: HashMap<u32, Latencies>,
    /// No connection needs figures of its own.
    is_overall_only: bool,
}

impl Timings {
    pub fn overall_only() -> Self {
        Self { is_overall_only: true, ..Self::default() }
    }

    pub fn measure(&mut self, item: Item<'_>) {
        match item {
            Item::Message(entry) | Item::Settled(entry) => {
                self.add(entry.connection.id, entry.ack.latency_ns(), |latencies| &mut latencies.ack);
            }
            Item::Transaction(transaction) => {
                self.add(transaction.connection, transaction.duration_ns, |latencies| &mut latencies.response);
            }
            _ => {}
        }
    }

    fn add(&mut self, connection: u32, sample_ns: Option<u64>, histogram: fn(&mut Latencies) -> &mut Histogram) {
        let Some(sample_ns) = sample_ns else { return };
        histogram(&mut self.overall).add(sample_ns);
        if !self.is_overall_only {
            histogram(self.by_connection.entry(connection).or_default()).add(sample_ns);
        }
    }

    /// Ends a connection's figures.
    pub fn take(&mut self, connection: u32) -> Latencies {
        self.by_connection.remove(&connection).unwrap_or_default()
    }
}

/// The figures of a whole capture, for a report that lists a part of it.
#[derive(Debug)]
pub(crate) struct WholeTimings {
    pub overall: Latencies,
    pub connections: HashMap<u32, Latencies>,
}
