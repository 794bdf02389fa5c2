//! The latency figures of a report: of all of it, and of each connection.

use foldhash::HashMap;

use crate::report::pipeline::Item;
use crate::report::{Latency, schema};

#[derive(Debug, Default)]
struct Latencies {
    ack: Latency,
    response: Latency,
}

impl Latencies {
    fn figures(&self) -> schema::Latencies {
        let figures = |latency: &Latency| {
            let [min_ns, median_ns, p90_ns, p99_ns, max_ns] = latency.figures()?;
            Some(schema::Figures { count: latency.count(), min_ns, median_ns, p90_ns, p99_ns, max_ns })
        };
        schema::Latencies { ack: figures(&self.ack), response: figures(&self.response) }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Timings {
    overall: Latencies,
    by_connection: HashMap<u32, Latencies>,
    /// No connection needs figures of its own.
    is_overall_only: bool,
}

impl Timings {
    pub fn overall_only() -> Self {
        Self { is_overall_only: true, ..Self::default() }
    }

    pub fn measure(&mut self, item: Item<'_>) {
        let (connection, sample, is_ack) = match item {
            Item::Message(entry) | Item::Settled(entry) => (entry.connection.id, entry.ack.latency_ns(), true),
            Item::Transaction(transaction) => (transaction.connection, transaction.duration_ns, false),
            _ => return,
        };
        let Some(sample) = sample else { return };
        let own = (!self.is_overall_only).then(|| self.by_connection.entry(connection).or_default());
        for latencies in own.into_iter().chain([&mut self.overall]) {
            if is_ack { &mut latencies.ack } else { &mut latencies.response }.add(sample);
        }
    }

    /// Ends a connection's figures.
    pub fn take(&mut self, connection: u32) -> schema::Latencies {
        self.by_connection.remove(&connection).unwrap_or_default().figures()
    }

    pub fn overall(&self) -> schema::Latencies {
        self.overall.figures()
    }
}

/// The figures of a whole capture, for a report that lists a part of it.
#[derive(Debug)]
pub(crate) struct WholeTimings {
    pub overall: schema::Latencies,
    pub connections: HashMap<u32, schema::Latencies>,
}
