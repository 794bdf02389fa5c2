//! Counts and latencies per connection and message type, and what the peers announced.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::{self, Write};

use foldhash::HashMap;

use crate::analysis::{Item, Summary, Writer};
use crate::dissect::{Connection, Peer};
use crate::util::histogram::Histogram;
use crate::util::text::{duration, escape};

/// Tables wait to be printed in order until they take this much.
const SORTED_BYTES: usize = 2 << 20;

#[derive(Default)]
struct Row {
    messages: u64,
    bytes: u64,
    records: u64,
    ack: Histogram,
    response: Histogram,
}

type Column = fn(&Row) -> &Histogram;

/// In the order of the type code, and of whether the collector sent it.
type Table = Vec<((u16, bool), Row)>;

/// Writes a table for each connection.
pub(crate) struct Stats<W> {
    output: W,
    open: HashMap<u32, Table>,
    finished: BTreeMap<u32, String>,
    finished_bytes: usize,
}

fn render(connection: &Connection, table: &Table) -> String {
    let mut text = format!("Connection {}: {}; {}\n", connection.id, connection.describe(), connection.ending());
    _ = writeln!(text, "  {:<19} {:<6} {:>9} {:>11} {:>9}", "type", "sender", "messages", "bytes", "records");
    let names = |(code, is_collector): &(u16, bool)| {
        (
            connection.protocol.name_of(*code),
            connection.protocol.peers[if *is_collector { Peer::Collector } else { Peer::Exporter }],
        )
    };
    for (key, Row { messages, bytes, records, .. }) in table.iter().filter(|(_, row)| row.messages > 0) {
        let (name, sender) = names(key);
        _ = writeln!(text, "  {name:<19} {sender:<6} {messages:>9} {bytes:>11} {records:>9}");
    }
    let kinds: [(&str, Column); 2] = [("ACK latency", |row| &row.ack), ("response latency", |row| &row.response)];
    for (title, latency) in kinds {
        let rows = table.iter().filter_map(|(key, row)| {
            Some((names(key), latency(row).count(), latency(row).percentiles()?.ascending().map(duration)))
        });
        for (index, ((name, sender), count, [min, median, p90, p99, max])) in rows.enumerate() {
            if index == 0 {
                _ = writeln!(
                    text,
                    "\n  {title:<26} {:>7} {:>8} {:>8} {:>8} {:>8} {:>8}",
                    "count", "min", "median", "p90", "p99", "max"
                );
            }
            _ = writeln!(text, "  {name:<19} {sender:<6} {count:>7} {min:>8} {median:>8} {p90:>8} {p99:>8} {max:>8}");
        }
    }
    text.shrink_to_fit();
    text
}

impl<W: Write> Stats<W> {
    pub fn new(output: W) -> Self {
        Self { output, open: HashMap::default(), finished: BTreeMap::new(), finished_bytes: 0 }
    }

    fn row(&mut self, connection: u32, code: u16, sender: Peer) -> Option<&mut Row> {
        let table = self.open.entry(connection).or_default();
        let key = (code, sender == Peer::Collector);
        let index = table.binary_search_by_key(&key, |(key, _)| *key).unwrap_or_else(|index| {
            table.reserve_exact(1);
            table.insert(index, (key, Row::default()));
            index
        });
        table.get_mut(index).map(|(_, row)| row)
    }

    fn print_tables(&mut self) -> io::Result<()> {
        self.finished_bytes = 0;
        std::mem::take(&mut self.finished).values().try_for_each(|table| writeln!(self.output, "{table}"))
    }
}

impl<W: Write> Writer for Stats<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        match item {
            Item::Message(entry) => {
                let info = entry.message.info;
                let Some(row) = self.row(info.connection, info.code, info.from) else { return Ok(()) };
                row.messages += 1;
                row.bytes += entry.message.bytes().len() as u64;
                row.records += u64::from(info.records);
                if let Some(latency) = entry.ack.latency_ns() {
                    row.ack.add(latency);
                }
                let request = entry.transaction.filter(|transaction| transaction.request == info.id);
                if let Some(duration) = request.and_then(|transaction| transaction.duration_ns) {
                    row.response.add(duration);
                }
            }
            Item::Closed(connection) => {
                if let Some(table) = self.open.remove(&connection.id).map(|table| render(connection, &table)) {
                    self.finished_bytes += table.len();
                    self.finished.insert(connection.id, table);
                }
            }
            _ => {}
        }
        if self.finished_bytes > SORTED_BYTES { self.print_tables() } else { Ok(()) }
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        self.print_tables()?;
        let mut owner = "";
        for announcement in &summary.announcements {
            if owner != announcement.owner {
                owner = &announcement.owner;
                writeln!(self.output, "Announced for {owner}")?;
            }
            writeln!(self.output, "  {} {}: {}", announcement.kind, announcement.id, escape(&announcement.title))?;
            announcement
                .members
                .iter()
                .try_for_each(|member| writeln!(self.output, "    {}", escape(member.trim_end())))?;
        }
        writeln!(self.output, "{}Ledger: {}", if owner.is_empty() { "" } else { "\n" }, summary.ledger.totals)?;
        self.output.flush()
    }
}
