//! One line of text per message.

use std::fmt::Write as _;
use std::io::{self, Write};

use crate::analysis::{Item, Summary, Writer};
use crate::dissect::{Ack, Field, Violation};
use crate::filter::Entry;
use crate::report::Detail;
use crate::util::clock::TimeFormat;
use crate::util::text::{duration, printable};

/// Writes a line for each message and, in a log, for all else.
pub(crate) struct Listing<W> {
    output: W,
    detail: Detail,
    /// A log tells of connections and notes too. Otherwise only messages go to the output.
    is_log: bool,
    time_format: TimeFormat,
    previous_ns: Option<i64>,
}

/// The ACK column.
pub(crate) fn ack_text(ack: Ack) -> String {
    match ack {
        Ack::Received { latency_ns: Some(latency), .. } => duration(latency),
        Ack::Received { .. } => "acked".to_owned(),
        Ack::NotExpected => "-".to_owned(),
        Ack::Pending => "waiting".to_owned(),
        Ack::Never => "NO ACK".to_owned(),
        Ack::Unknown => "?".to_owned(),
    }
}

/// Up to 16 bytes as a line of a hex dump.
pub(crate) fn hex_line(offset: u64, bytes: &[u8]) -> String {
    let hex = bytes.iter().fold(String::new(), |mut hex, byte| {
        _ = write!(hex, "{byte:02x} ");
        hex
    });
    format!("{offset:04x}  {hex:<48} {}", bytes.iter().copied().map(printable).collect::<String>())
}

fn verdict(violation: &Violation) -> String {
    format!("{} {}: {violation}", violation.rule.severity.name(), violation.rule.name)
}

pub(crate) fn message_line(entry: &Entry<'_>, time: &str) -> String {
    let message = entry.message;
    let frame = message.at().frame;
    let ack = ack_text(entry.ack);
    let connection = message.connection();
    let sender = message.sender();
    let name = message.type_name();
    let state = message.sender_state();
    let mut line = format!(
        "{frame:>6} {time:>11} {connection:>3} {sender:<6} {name:<19} {state:<12} {ack:>8}  {}",
        message.summary()
    );
    for violation in entry.violations {
        _ = write!(line, " [{}]", verdict(violation));
    }
    line.truncate(line.trim_end().len());
    line
}

impl<W: Write> Listing<W> {
    pub fn new(output: W, detail: Detail, is_log: bool, time_format: TimeFormat) -> Self {
        Self { output, detail, is_log, time_format, previous_ns: None }
    }

    fn message(&mut self, entry: &Entry<'_>) -> io::Result<()> {
        let message = entry.message;
        let time = self.time_format.show(
            message.at().time_ns,
            entry.elapsed_ns,
            self.previous_ns.replace(message.at().time_ns),
        );
        writeln!(self.output, "{}", message_line(entry, &time))?;
        if self.detail.tree {
            self.tree(&message.fields(), 1)?;
        }
        for (index, bytes) in message.bytes().chunks(16).enumerate().take_while(|_| self.detail.bytes) {
            writeln!(self.output, "    {}", hex_line(16 * index as u64, bytes))?;
        }
        if self.detail.tree || self.detail.bytes { writeln!(self.output) } else { Ok(()) }
    }

    fn tree(&mut self, fields: &[Field], depth: usize) -> io::Result<()> {
        fields.iter().try_for_each(|field| {
            writeln!(self.output, "{:indent$}{field}", "", indent = 4 * depth)?;
            self.tree(&field.children, depth + 1)
        })
    }

    fn remark(&mut self, remark: &str) -> io::Result<()> {
        if self.is_log {
            return writeln!(self.output, "# {remark}");
        }
        self.output.flush()?;
        _ = writeln!(io::stderr(), "baseview: {remark}");
        Ok(())
    }
}

impl<W: Write> Writer for Listing<W> {
    fn write(&mut self, item: Item<'_>) -> io::Result<()> {
        let remark = match item {
            Item::Message(entry) => return self.message(entry),
            Item::Violation { violation, with_message: false } => {
                format!("frame {}: {}", violation.at.frame, verdict(violation))
            }
            Item::Note(note) => format!("frame {}: note {}: {note}", note.at.frame, note.kind),
            Item::Incident(update) => {
                let state = if update.is_open { "open" } else { "closed" };
                format!("incident {} {state} ({}): {}", update.number, update.incident.party.name(), update.incident)
            }
            Item::Withdrawn { rule, message } => {
                format!("message {message} was answered after all, so {} is withdrawn", rule.name)
            }
            Item::Settled(entry) => format!(
                "frame {}: the ACK of {}: {}",
                entry.message.at().frame,
                entry.message.type_name(),
                ack_text(entry.ack)
            ),
            Item::Opened(connection) if self.is_log => {
                format!("connection {}: {}", connection.id, connection.describe())
            }
            Item::Closed(connection) if self.is_log => format!("connection {}: {}", connection.id, connection.ending()),
            _ => return Ok(()),
        };
        self.remark(&remark)
    }

    fn finish(&mut self, summary: &Summary) -> io::Result<()> {
        if self.is_log {
            summary.verdict().iter().try_for_each(|line| self.remark(line))?;
            summary.caveats().iter().try_for_each(|caveat| self.remark(&format!("caveat: {caveat}")))?;
        }
        self.flush()
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }

    fn prefers_order(&self) -> bool {
        true
    }
}
