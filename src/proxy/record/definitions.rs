//! The messages that define each connection's records, which every file of a recording begins with.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Write;
use std::net::SocketAddr;

use crate::capture::Side;
use crate::dissect::{Description, PROTOCOLS, Part, Purpose, Splitter};
use crate::limits;
use crate::util::pair::Pair;
use crate::util::text::hex;

/// So many messages open a connection, and are never forgotten.
const OPENING_MESSAGES: usize = 4;

#[derive(Default)]
struct Link {
    /// The addresses, as the text begins.
    title: String,
    protocol: Option<&'static Description>,
    /// `None` once the messages can no longer be told apart.
    splitters: Option<Pair<Splitter>>,
    messages: VecDeque<(Side, Vec<u8>)>,
    bytes: usize,
    defines: bool,
}

/// The handshakes and definitions that have been seen on the open connections.
#[derive(Default)]
pub(super) struct Definitions {
    open: BTreeMap<u64, Link>,
    /// Closed connections whose definitions still hold, oldest first.
    closed: VecDeque<Link>,
    bytes: usize,
    /// Something was left out for want of room.
    pub is_full: bool,
}

impl Link {
    fn keep(&mut self, from: Side, message: Vec<u8>) {
        let same = self.messages.iter().position(|kept| kept.0 == from && kept.1 == message);
        self.forget(same);
        self.bytes += message.len();
        self.messages.push_back((from, message));
        while self.messages.len() > OPENING_MESSAGES
            && (self.bytes > limits::CARRIED_BYTES / 32 || self.messages.len() > 1000)
        {
            self.forget(Some(OPENING_MESSAGES));
        }
    }

    fn forget(&mut self, index: Option<usize>) {
        self.bytes -= index.and_then(|index| self.messages.remove(index)).map_or(0, |(_, message)| message.len());
    }

    /// Returns whether more can be read.
    fn read(&mut self, splitter: &mut Splitter, from: Side) -> bool {
        let protocol = match self.protocol.map_or_else(|| splitter.recognise(PROTOCOLS), Ok) {
            Ok(protocol) => *self.protocol.insert(protocol),
            Err(more_may_tell) => return more_may_tell,
        };
        while let Some((part, bytes)) = splitter.next(protocol) {
            if let Part::Message(code) = part
                && (protocol.purpose)(code) != Purpose::Traffic
                && bytes.len() <= limits::CARRIED_BYTES / 32
            {
                self.defines |= (protocol.purpose)(code) == Purpose::Definition;
                self.keep(from, bytes);
            }
        }
        splitter.pending().len() <= limits::CARRIED_BYTES / 32
    }

    fn text(&self) -> String {
        self.messages.iter().fold(self.title.clone(), |mut text, (from, message)| {
            _ = write!(text, " {}{}", if *from == Side::Initiator { '>' } else { '<' }, hex(message));
            text
        })
    }
}

impl Definitions {
    pub fn open(&mut self, stream: u64, ends: Pair<SocketAddr>) {
        self.open.insert(
            stream,
            Link { title: format!("{} {}", ends.0, ends.1), splitters: Some(Pair::default()), ..Link::default() },
        );
    }

    pub fn data(&mut self, stream: u64, from: Side, bytes: &[u8]) {
        let Some(link) = self.open.get_mut(&stream) else { return };
        let Some(mut splitters) = link.splitters.take() else { return };
        let before = link.bytes;
        splitters[from].push(bytes);
        let can_go_on = link.read(&mut splitters[from], from);
        self.bytes = self.bytes + link.bytes - before;
        while self.bytes > limits::CARRIED_BYTES
            && let Some(oldest) = self.closed.pop_front()
        {
            self.bytes -= oldest.bytes;
            self.is_full = true;
        }
        let has_room = self.bytes <= limits::CARRIED_BYTES || link.bytes <= before;
        self.is_full |= !has_room;
        link.splitters = Some(splitters).filter(|_| can_go_on && has_room);
    }

    pub fn skip(&mut self, stream: u64) {
        self.open.entry(stream).and_modify(|link| link.splitters = None);
    }

    pub fn close(&mut self, stream: u64) {
        let Some(link) = self.open.remove(&stream) else { return };
        if link.defines && link.protocol.is_some_and(|protocol| protocol.remembers_definitions) {
            let same = self.closed.iter().position(|earlier| earlier.messages.front() == link.messages.front());
            self.bytes -= same.and_then(|index| self.closed.remove(index)).map_or(0, |earlier| earlier.bytes);
            self.closed.push_back(Link { splitters: None, ..link });
        } else {
            self.bytes -= link.bytes;
        }
    }

    /// One text for each connection, as [`crate::capture::StreamEventKind::Definitions`] has it.
    pub fn texts(&self) -> impl Iterator<Item = String> {
        self.closed.iter().chain(self.open.values()).filter(|link| !link.messages.is_empty()).map(Link::text)
    }
}
