//! What both peers of a captured connection sent, in order.

use std::collections::VecDeque;

use foldhash::HashMap;

use crate::capture::{Capture, Stamp, StreamEventKind};
use crate::dissect::{Analyzer, Connection, Description, Event, Options, OwnedMessage, Part, Peer, Splitter};
use crate::util::pair::Pair;

/// One message, or other bytes, that a peer sent.
pub(super) struct Step {
    pub from: Peer,
    pub part: Part,
    pub bytes: Vec<u8>,
    pub at: Stamp,
    /// The decoded message, to name a field that differs.
    pub decoded: Option<OwnedMessage>,
}

/// One captured connection, ready to be replayed.
pub(crate) struct Script {
    pub connection: Connection,
    pub(super) description: &'static Description,
    pub(super) steps: Vec<Step>,
    /// Who closed first, whether by a reset, and when.
    pub(super) ending: Option<(Peer, bool, Stamp)>,
    /// The frame at which the capture misses bytes, and the script ends.
    pub broken_at: Option<u64>,
    splitters: Pair<Splitter>,
}

impl Script {
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    fn add(&mut self, kind: StreamEventKind<'_>, at: Stamp) {
        match kind {
            _ if self.broken_at.is_some() => {}
            StreamEventKind::Data { from, bytes } => {
                let from = self.connection.peer_on(from);
                self.splitters[from].push(bytes);
                while let Some((part, bytes)) = self.splitters[from].next(self.description) {
                    self.steps.push(Step { from, part, bytes, at, decoded: None });
                }
            }
            StreamEventKind::Gap { .. } => {
                self.broken_at = Some(at.frame);
                self.ending = None;
            }
            StreamEventKind::Shutdown { from, reset } => {
                let from = self.connection.peer_on(from);
                // A peer that died within a message does so again.
                let bytes = self.splitters[from].take_rest();
                self.steps.extend((!bytes.is_empty()).then_some(Step {
                    from,
                    part: Part::Junk,
                    bytes,
                    at,
                    decoded: None,
                }));
                self.ending.get_or_insert((from, reset, at));
            }
            _ => {}
        }
    }
}

pub(crate) fn read_scripts(capture: Capture, options: Options, connections: Vec<Connection>) -> Vec<Script> {
    let by_stream: HashMap<u64, usize> = connections.iter().map(|connection| connection.stream).zip(0..).collect();
    let mut decoded: HashMap<u32, Pair<VecDeque<OwnedMessage>>> =
        connections.iter().map(|connection| (connection.id, Pair::default())).collect();
    let new = |connection: Connection| {
        Some(Script {
            description: connection.protocol.description()?,
            connection,
            steps: Vec::new(),
            ending: None,
            broken_at: None,
            splitters: Pair::default(),
        })
    };
    let mut scripts: Vec<_> = connections.into_iter().filter_map(new).collect();
    let mut analyzer = Analyzer::new(options);
    capture.read(|event| {
        if let Some(script) = by_stream.get(&event.stream).and_then(|index| scripts.get_mut(*index)) {
            script.add(event.kind, event.at);
        }
        analyzer.feed(event, |event| {
            if let Event::Message(message) = event {
                decoded
                    .entry(message.connection())
                    .and_modify(|queues| queues[message.info.from].push_back(OwnedMessage::new(&message)));
            }
        });
    });
    for script in &mut scripts {
        let mut queues = decoded.remove(&script.connection.id).unwrap_or_default();
        for step in script.steps.iter_mut().filter(|step| matches!(step.part, Part::Message(_))) {
            step.decoded = queues[step.from].pop_front().filter(|stored| stored.get().bytes() == step.bytes);
        }
    }
    scripts
}
