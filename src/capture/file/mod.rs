//! Capture files, told apart by their content.

mod input;
mod merge;
mod pcap;
mod pcapng;
mod snoop;
mod zstd;

use std::io::{ErrorKind, Read};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use input::Meter;
use input::{Fill, Window};
pub(super) use merge::Files;
pub(crate) use merge::is_stream;

use super::Error;
use super::packet::{Item, Packet};
use crate::limits;

/// How long a quiet pipe is waited for before the caller gets a turn.
const IDLE_WAIT: Duration = Duration::from_millis(100);

/// A packet, as ranges of its block.
struct Located {
    time_ns: i64,
    link: u32,
    data: Range<usize>,
    wire_len: usize,
    comment: Range<usize>,
}

enum Block {
    Packet(Located),
    Statistics {
        time_ns: i64,
        dropped: u64,
    },
    /// Its length is sound, so reading can go on behind it.
    Unreadable,
    Other,
}

/// A block and its length, or why the file cannot be read any further. The parsers return `None`
/// until the whole block is there.
type Parsed = Result<(usize, Block), String>;

fn checked_len(claimed: u32) -> Result<usize, String> {
    match claimed as usize {
        len @ ..=limits::PACKET_BYTES => Ok(len),
        len => Err(format!("a record claims {len} bytes, beyond the limit of {}", limits::PACKET_BYTES)),
    }
}

enum Format {
    Pcap(pcap::Pcap),
    Pcapng(pcapng::Pcapng),
    Snoop(snoop::Snoop),
}

impl Format {
    fn detect(magic: &[u8]) -> Option<Self> {
        let snoop = || magic.starts_with(snoop::Snoop::MAGIC).then(|| Self::Snoop(snoop::Snoop::default()));
        pcap::Pcap::detect(magic)
            .map(Self::Pcap)
            .or_else(|| pcapng::Pcapng::detect(magic).map(Self::Pcapng))
            .or_else(snoop)
    }

    #[inline]
    fn parse(&mut self, bytes: &[u8]) -> Option<Parsed> {
        match self {
            Self::Pcap(format) => format.parse(bytes),
            Self::Pcapng(format) => format.parse(bytes),
            Self::Snoop(format) => format.parse(bytes),
        }
    }
}

/// What a reader has found but not yet handed out.
enum Ahead {
    Packet(usize, Located),
    Other(Item<'static>),
}

/// Reads the packets of one file or pipe.
pub(crate) struct Reader {
    name: String,
    window: Window,
    format: Format,
    ahead: Option<Ahead>,
    /// How long to wait for input; `None` for a regular file.
    patience: Option<Duration>,
    ended: bool,
}

impl Reader {
    /// Blocks until the file header has arrived.
    pub fn new(name: &str, input: Box<dyn Read + Send>, meter: Arc<Meter>, is_stream: bool) -> Result<Self, Error> {
        let fail = |reason: &str| Error::new(name, reason);
        let mut window = Window::new(input, meter).map_err(|error| Error::new(name, error))?;
        let (format, header_len) = loop {
            let mut format = Format::detect(window.bytes());
            let header = format.as_mut().and_then(|format| format.parse(window.bytes()));
            let recognised = format.is_some();
            match format.zip(header) {
                Some((format, Ok((len, _)))) => break (format, len),
                Some((_, Err(reason))) => return Err(fail(&format!("damaged file header: {reason}"))),
                None => {}
            }
            let foreign = || fail("not a capture file (pcap, pcapng or snoop, plain or compressed with gzip or zstd)");
            if !recognised && window.bytes().len() >= snoop::Snoop::MAGIC.len() {
                return Err(foreign());
            }
            match window.fill(None) {
                Fill::More | Fill::Idle => {}
                Fill::Failed(error) => return Err(Error::new(name, error)),
                Fill::End if window.bytes().is_empty() => return Err(fail("the file is empty")),
                Fill::End if recognised => return Err(fail("the file ends inside its header")),
                Fill::End => return Err(foreign()),
            }
        };
        window.take(header_len);
        let patience = is_stream.then_some(Duration::ZERO);
        Ok(Self { name: name.to_owned(), window, format, ahead: None, patience, ended: false })
    }

    /// The time of the next item; the lowest possible for one that has none.
    pub fn next_time(&mut self) -> i64 {
        if self.ahead.is_none() {
            self.ahead = Some(self.look_ahead());
        }
        match &self.ahead {
            Some(Ahead::Packet(_, Located { time_ns, .. }) | Ahead::Other(Item::Statistics { time_ns, .. })) => {
                *time_ns
            }
            _ => i64::MIN,
        }
    }

    pub fn is_exhausted(&mut self) -> bool {
        self.next_time();
        matches!(self.ahead, Some(Ahead::Other(Item::End)))
    }

    #[inline]
    pub fn next(&mut self) -> Item<'_> {
        match self.ahead.take().unwrap_or_else(|| self.look_ahead()) {
            Ahead::Other(item) => item,
            Ahead::Packet(len, Located { time_ns, link, data, wire_len, comment }) => {
                let block = self.window.take(len);
                let part = |range| block.get(range).unwrap_or_default();
                Item::Packet(Packet { time_ns, link, data: part(data), wire_len, comment: part(comment) })
            }
        }
    }

    #[inline]
    fn look_ahead(&mut self) -> Ahead {
        while !self.ended {
            let item = match self.format.parse(self.window.bytes()) {
                Some(Ok((len, Block::Packet(packet)))) => return Ahead::Packet(len, packet),
                Some(Ok((len, block))) => self.skip(len, &block),
                Some(Err(reason)) => Some(self.give_up("capture.damaged", &format!("the file is damaged ({reason})"))),
                None => self.refill(),
            };
            if let Some(item) = item {
                return Ahead::Other(item);
            }
        }
        Ahead::Other(Item::End)
    }

    fn skip(&mut self, len: usize, block: &Block) -> Option<Item<'static>> {
        let offset = self.window.offset();
        self.window.take(len);
        match *block {
            Block::Statistics { time_ns, dropped } => Some(Item::Statistics { time_ns, dropped }),
            Block::Unreadable => {
                Some(self.note("capture.damaged", format!("a malformed block at byte {offset} was skipped")))
            }
            _ => None,
        }
    }

    fn refill(&mut self) -> Option<Item<'static>> {
        let fill = self.window.fill(self.patience);
        // The first wait is none at all, so that the caller can flush before a pause.
        let wait = if matches!(fill, Fill::Idle) { IDLE_WAIT } else { Duration::ZERO };
        self.patience = self.patience.map(|_| wait);
        Some(match fill {
            Fill::More => return None,
            Fill::Idle => Item::Idle,
            Fill::End if self.window.bytes().is_empty() => Item::End,
            Fill::End => self.give_up("capture.truncated", "the file ends inside a packet"),
            Fill::Failed(error) if error.kind() == ErrorKind::UnexpectedEof => {
                self.give_up("capture.truncated", "the compressed file is cut short")
            }
            Fill::Failed(error) => {
                self.give_up("capture.damaged", &format!("the file cannot be read further ({error})"))
            }
        })
    }

    fn give_up(&mut self, kind: &'static str, what: &str) -> Item<'static> {
        self.ended = true;
        self.note(kind, format!("{what}; all before byte {} was read", self.window.offset()))
    }

    fn note(&self, kind: &'static str, text: String) -> Item<'static> {
        Item::Note { kind, text, file: self.name.clone() }
    }
}
