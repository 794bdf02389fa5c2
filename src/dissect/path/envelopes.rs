//! Takes a PROXY header off the start of a stream, and TLS off the rest.

use std::collections::HashSet;
use std::net::SocketAddr;

use foldhash::HashMap;

use super::tls::{KeyLog, Session, begins_handshake};
use crate::capture::{NoteKind, Side, StreamEvent, StreamEventKind, StreamSink, Transport};
use crate::limits;
use crate::util::bytes::tail;
use crate::util::proxy_header::{self, Parsed};

/// Web traffic fills most captures, and says nothing about a billing link unless some of it was decrypted.
const HTTPS: u16 = 443;

enum State {
    /// It has the bytes that may yet become a PROXY header.
    Beginning(Vec<u8>),
    AfterHeader,
    Encrypted(Box<Session>),
}

struct Envelope {
    responder: SocketAddr,
    handshake: bool,
    state: State,
}

/// Follows each stream until its first bytes show that it is plain.
pub struct Envelopes {
    streams: HashMap<u64, Envelope>,
    key_log: KeyLog,
    /// The bytes of unfinished headers and TLS records, in all streams.
    buffered: usize,
    /// Each cause is told once for a port.
    told: HashSet<(u16, String)>,
    has_decrypted_https: bool,
}

impl State {
    fn buffered(&self) -> usize {
        match self {
            Self::Beginning(bytes) => bytes.len(),
            Self::AfterHeader => 0,
            Self::Encrypted(session) => session.buffered(),
        }
    }
}

impl Envelopes {
    pub fn new(key_log: KeyLog) -> Self {
        Self { streams: HashMap::default(), key_log, buffered: 0, told: HashSet::new(), has_decrypted_https: false }
    }

    pub fn follows(&self, stream: u64) -> bool {
        !self.streams.is_empty() && self.streams.contains_key(&stream)
    }

    pub fn has_undecrypted(&self) -> bool {
        !self.told.is_empty()
    }

    pub fn feed(&mut self, event: StreamEvent<'_>, sink: &mut StreamSink<'_>) {
        match event.kind {
            StreamEventKind::Secrets(text) => self.key_log.add(text.as_bytes()),
            StreamEventKind::Open { transport: Transport::Tcp, responder, handshake, .. } => {
                self.streams
                    .insert(event.stream, Envelope { responder, handshake, state: State::Beginning(Vec::new()) });
                sink(event);
            }
            _ => {
                let Some(mut envelope) = self.streams.remove(&event.stream) else { return sink(event) };
                self.buffered -= envelope.state.buffered();
                if self.open(&mut envelope, event, sink) && event.kind != StreamEventKind::Close {
                    self.buffered += envelope.state.buffered();
                    self.streams.insert(event.stream, envelope);
                }
            }
        }
    }

    /// Returns whether the stream must still be followed.
    fn open(&mut self, envelope: &mut Envelope, event: StreamEvent<'_>, sink: &mut StreamSink<'_>) -> bool {
        let is_full = self.buffered > limits::ENVELOPE_BYTES;
        match (&mut envelope.state, event.kind) {
            (State::Encrypted(session), _) => {
                let port = envelope.responder.port();
                let verdict = if is_full {
                    Err("the limit on unfinished TLS records was reached".to_owned())
                } else {
                    session.feed(event, &mut self.key_log, sink)
                };
                self.has_decrypted_https |= port == HTTPS && session.has_decrypted();
                let Err(cause) = verdict else { return true };
                self.tell(port, cause, event, sink);
                session.abandon(event, sink);
                true
            }
            (State::Beginning(held), StreamEventKind::Data { from, bytes }) => {
                let mut start = std::mem::take(held);
                start.extend_from_slice(bytes);
                let rest = match proxy_header::parse(&start) {
                    Parsed::Incomplete if from == Side::Initiator && !is_full => {
                        *held = start;
                        return true;
                    }
                    Parsed::Header { len, source } if from == Side::Initiator => {
                        // A second `Open` replaces the first, before any data.
                        if let Some(initiator) = source {
                            let Envelope { responder, handshake, .. } = *envelope;
                            sink(StreamEvent {
                                kind: StreamEventKind::Open {
                                    transport: Transport::Tcp,
                                    initiator,
                                    responder,
                                    handshake,
                                },
                                ..event
                            });
                        }
                        tail(&start, len)
                    }
                    _ => &start,
                };
                envelope.state = State::AfterHeader;
                rest.is_empty()
                    || self.open(
                        envelope,
                        StreamEvent { kind: StreamEventKind::Data { from, bytes: rest }, ..event },
                        sink,
                    )
            }
            (State::AfterHeader, StreamEventKind::Data { from, bytes })
                if self.key_log.is_given() && begins_handshake(bytes) =>
            {
                envelope.state = State::Encrypted(Box::new(Session::new(from)));
                self.open(envelope, event, sink)
            }
            (_, kind) => {
                sink(event);
                !matches!(kind, StreamEventKind::Data { .. })
            }
        }
    }

    fn tell(&mut self, port: u16, cause: String, event: StreamEvent<'_>, sink: &mut StreamSink<'_>) {
        let text = format!("TLS on port {port} was not decrypted: {cause}");
        if (port != HTTPS || self.has_decrypted_https)
            && self.told.len() < limits::TLS_CAUSES
            && self.told.insert((port, cause))
        {
            sink(StreamEvent {
                kind: StreamEventKind::Note { kind: NoteKind::Tls.name(), text: &text, detail: None },
                ..event
            });
        }
    }
}
