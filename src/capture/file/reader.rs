//! Reads the packets of one file or pipe.

use std::io::ErrorKind;
use std::time::Duration;

use super::block::{Block, Located};
use super::clocks::Correction;
use super::format::Format;
use super::input::{Fill, Window};
use super::padding::leading_zeros;
use super::{ChunkSource, foreign};
use crate::capture::packet::{Item, Packet};
use crate::capture::{Error, NoteKind};

/// How long a quiet pipe is waited for before the caller gets a turn.
const IDLE_WAIT: Duration = Duration::from_millis(100);
/// So much of a regular file is looked at before it is believed.
const DIAGNOSED_BYTES: usize = 64 * 1024;
/// No record of any format begins with so many zeros.
const PADDING: [u8; 16] = [0; 16];

/// What a reader has found but not yet handed out.
enum Ahead {
    Packet(usize, Located),
    Other(Item<'static>),
}

/// One open file or pipe, with its format and the place that has been reached.
pub(crate) struct Reader {
    name: String,
    window: Window,
    format: Format,
    ahead: Option<Ahead>,
    /// How long to wait for input; `None` for a regular file.
    patience: Option<Duration>,
    /// Where the zeros began that are being skipped.
    padding_from: Option<u64>,
    /// Why the input ended, if that came to light while its beginning was examined.
    early_end: Option<Fill>,
    ended: bool,
    /// Brings its times to the clock of another file.
    pub(super) correction: Option<Correction>,
}

impl Reader {
    /// Blocks until the file header has arrived.
    pub fn new(name: &str, supply: std::io::Result<ChunkSource>, is_stream: bool) -> Result<Self, Error> {
        let mut window = Window::new(supply.map_err(|error| Error::new(name, error))?);
        let mut early_end = None;
        let (format, header_len) = loop {
            window.take(foreign::banner_len(window.bytes()));
            let bytes = window.bytes();
            let is_all = early_end.is_some();
            let mut format = Format::detect(bytes);
            match (format.as_mut().and_then(|format| format.parse(bytes)), format) {
                (Some(Ok((len, Block::FileHeader))), Some(format))
                    if is_all || is_stream || bytes.len() >= DIAGNOSED_BYTES =>
                {
                    break (format, len);
                }
                (Some(Ok((_, Block::Unreadable(reason)))), _) => {
                    return Err(Error::new(name, format!("damaged file header: {reason}")));
                }
                (Some(Err(reason)), _) => return Err(Error::new(name, format!("damaged file header: {reason}"))),
                (_, None) if bytes.len() >= foreign::SAMPLE_BYTES => {
                    return Err(Error::new(name, foreign::explain(bytes)));
                }
                (header, format) => match early_end.take() {
                    Some(Fill::Failed(error)) if error.kind() != ErrorKind::UnexpectedEof => {
                        return Err(Error::new(name, error));
                    }
                    Some(_) if bytes.is_empty() => return Err(Error::unwritten(name, "the file is empty")),
                    Some(_) if format.is_some() => {
                        return Err(Error::unwritten(name, "the file ends inside its header"));
                    }
                    Some(_) => return Err(Error::new(name, foreign::explain(bytes))),
                    // A pipe may pause for good, so what is foreign is judged by what has come.
                    None => {
                        let is_foreign = format.is_none() && bytes.len() >= PADDING.len();
                        let patience = (is_foreign && is_stream || header.is_some()).then_some(10 * IDLE_WAIT);
                        early_end = match window.fill(patience) {
                            Fill::More => None,
                            end => Some(end),
                        };
                    }
                },
            }
        };
        if let Some(reason) = format.diagnose(window.bytes()) {
            return Err(Error::new(name, reason));
        }
        window.take(header_len);
        let patience = is_stream.then_some(Duration::ZERO);
        Ok(Self {
            name: name.to_owned(),
            window,
            format,
            ahead: None,
            patience,
            padding_from: None,
            early_end,
            ended: false,
            correction: None,
        })
    }

    /// The time of the next item; the lowest possible for one that has none.
    pub fn next_time(&mut self) -> i64 {
        if self.ahead.is_none() {
            self.ahead = Some(self.look_ahead());
        }
        match &self.ahead {
            Some(
                Ahead::Packet(_, Located { time_ns, .. })
                | Ahead::Other(Item::Statistics { time_ns: Some(time_ns), .. }),
            ) => *time_ns,
            _ => i64::MIN,
        }
    }

    /// The time of the first packet, to which it skips.
    pub fn first_time(mut self) -> Option<i64> {
        loop {
            match self.next() {
                Item::Packet(packet) => return Some(packet.time_ns),
                Item::End => return None,
                _ => {}
            }
        }
    }

    pub fn is_exhausted(&mut self) -> bool {
        self.next_time();
        matches!(self.ahead, Some(Ahead::Other(Item::End)))
    }

    /// Visits up to `most` packets until a time, for as long as they are plain ones and have been read already.
    /// Taking each packet singly makes `check` 1.3 times as long on a capture that is mostly other traffic.
    pub fn visit_buffered(&mut self, most: u64, until_ns: i64, mut visit: impl FnMut(&Packet<'_>)) {
        if self.ahead.is_some() || self.ended || self.correction.is_some() || self.padding_from.is_some() {
            return;
        }
        let mut rest = self.window.bytes();
        for _ in 0..most {
            if self.format.is_interrupted_by_header(rest) || rest.starts_with(&PADDING) {
                break;
            }
            let Some((len, located)) = self.format.plain_packet(rest) else { break };
            let Some((block, after)) = rest.split_at_checked(len).filter(|_| located.time_ns <= until_ns) else {
                break;
            };

            visit(&located.within(block));
            rest = after;
        }
        self.window.take(self.window.bytes().len() - rest.len());
    }

    pub fn next(&mut self) -> Item<'_> {
        match self.ahead.take().unwrap_or_else(|| self.look_ahead()) {
            Ahead::Other(item) => item,
            Ahead::Packet(len, located) => Item::Packet(located.within(self.window.take(len))),
        }
    }

    fn corrected(&self, time_ns: i64) -> i64 {
        self.correction.map_or(time_ns, |correction| correction.apply(time_ns))
    }

    fn look_ahead(&mut self) -> Ahead {
        while !self.ended {
            let bytes = self.window.bytes();
            let item = if self.format.is_interrupted_by_header(bytes) {
                self.next_member()
            } else if self.padding_from.is_some() || bytes.starts_with(&PADDING) && !self.format.is_searching() {
                self.skip_padding()
            } else {
                match self.format.parse(bytes) {
                    Some(Ok((len, Block::Packet(packet)))) => {
                        return Ahead::Packet(len, Located { time_ns: self.corrected(packet.time_ns), ..packet });
                    }
                    Some(Ok((len, block))) => self.skip(len, &block),
                    // Zeros may be all that is wrong, which shows once there are enough.
                    Some(Err(_)) if bytes.len() < PADDING.len() => self.refill(),
                    Some(Err(reason)) => {
                        Some(self.give_up(NoteKind::Damaged, &format!("the file is damaged ({reason})")))
                    }
                    None => self.refill(),
                }
            };
            if let Some(item) = item {
                return Ahead::Other(item);
            }
        }
        Ahead::Other(Item::End)
    }

    /// Goes on with the next of several files that `cat` has joined.
    fn next_member(&mut self) -> Option<Item<'static>> {
        let bytes = self.window.bytes();
        let Some(mut format) = Format::detect(bytes) else {
            return Some(self.give_up(NoteKind::Damaged, "the file is damaged (a file header of no known kind)"));
        };
        let Some(header) = format.parse(bytes) else { return self.refill() };
        self.format = format;
        self.padding_from = None;
        match header {
            Ok((len, block)) => self.skip(len, &block),
            Err(reason) => Some(self.give_up(NoteKind::Damaged, &format!("the file is damaged ({reason})"))),
        }
    }

    fn skip_padding(&mut self) -> Option<Item<'static>> {
        let from = *self.padding_from.get_or_insert(self.window.offset());
        self.window.take(leading_zeros(self.window.bytes()));
        let rest = self.window.bytes();
        if rest.len() < PADDING.len() {
            self.refill()
        } else if Format::detect(rest).is_some() {
            self.next_member()
        } else {
            self.ended = true;
            Some(self.note(
                NoteKind::Damaged,
                format!("the file is damaged (zeros stand where a packet is due); all before byte {from} was read"),
            ))
        }
    }

    fn skip(&mut self, len: usize, block: &Block) -> Option<Item<'static>> {
        let offset = self.window.offset();
        self.window.take(len);
        match *block {
            Block::Statistics { time_ns, dropped } => {
                Some(Item::Statistics { time_ns: time_ns.map(|time_ns| self.corrected(time_ns)), dropped })
            }
            Block::FileHeader => Some(Item::NextFile),
            Block::Definitions(ref text) => Some(Item::Definitions(text.clone())),
            Block::Secrets(ref text) => Some(Item::Secrets(text.clone())),
            Block::NoTimestamps => Some(Item::NoTimestamps),
            Block::Unreadable(reason) => {
                Some(self.note(NoteKind::Damaged, format!("the damaged block at byte {offset} was skipped: {reason}")))
            }
            Block::Packet(_) | Block::Other => None,
        }
    }

    fn refill(&mut self) -> Option<Item<'static>> {
        let fill = self.early_end.take().unwrap_or_else(|| self.window.fill(self.patience));
        // The first wait is none at all, so that the caller can flush before a pause.
        let wait = if matches!(fill, Fill::Idle) { IDLE_WAIT } else { Duration::ZERO };
        self.patience = self.patience.map(|_| wait);
        Some(match fill {
            Fill::More => return None,
            Fill::Idle => Item::Idle,
            Fill::End
                if leading_zeros(self.window.bytes()) == self.window.bytes().len() || self.format.is_searching() =>
            {
                Item::End
            }
            Fill::End if self.format.give_up_waiting(self.window.bytes()) => {
                self.early_end = Some(Fill::End);
                return self.skip(4, &Block::Unreadable("it claims more than the rest of the file"));
            }
            Fill::End => self.give_up(NoteKind::Truncated, "the file ends inside a packet"),
            Fill::Failed(error) if error.kind() == ErrorKind::UnexpectedEof => {
                self.give_up(NoteKind::Truncated, "the compressed file is cut short")
            }
            Fill::Failed(error) => self.give_up(
                NoteKind::Damaged,
                &format!("the file is damaged ({error}), so any value from it may be wrong"),
            ),
        })
    }

    fn give_up(&mut self, kind: NoteKind, what: &str) -> Item<'static> {
        self.ended = true;
        self.note(kind, format!("{what}; all before byte {} was read", self.window.offset()))
    }

    fn note(&self, kind: NoteKind, text: String) -> Item<'static> {
        Item::Note { kind, text, file: self.name.clone() }
    }
}
