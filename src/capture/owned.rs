//! A stream event that waits, and so must own what it borrows.

use std::net::SocketAddr;

use super::{Side, StreamEventKind};

/// A [`StreamEventKind`] with its own copy of any bytes.
#[derive(Debug)]
pub(crate) enum OwnedStreamEventKind {
    Data(Side, Vec<u8>),
    Datagram { source: SocketAddr, destination: SocketAddr, bytes: Vec<u8>, is_whole: bool },
    Injected(String),
    Definitions(String),
    Secrets(String),
    Note { kind: &'static str, text: String, detail: Option<String> },
    Plain(StreamEventKind<'static>),
}

impl OwnedStreamEventKind {
    pub fn new(kind: StreamEventKind<'_>) -> Self {
        use StreamEventKind as Kind;
        Self::Plain(match kind {
            Kind::Data { from, bytes } => return Self::Data(from, bytes.to_vec()),
            Kind::Datagram { source, destination, bytes, is_whole } => {
                return Self::Datagram { source, destination, bytes: bytes.to_vec(), is_whole };
            }
            Kind::Definitions(text) => return Self::Definitions(text.to_owned()),
            Kind::Secrets(text) => return Self::Secrets(text.to_owned()),
            Kind::Injected(text) => return Self::Injected(text.to_owned()),
            Kind::Note { kind, text, detail } => {
                return Self::Note { kind, text: text.to_owned(), detail: detail.map(str::to_owned) };
            }
            Kind::Open { transport, initiator, responder, handshake } => {
                Kind::Open { transport, initiator, responder, handshake }
            }
            Kind::Gap { from, len, cause } => Kind::Gap { from, len, cause },
            Kind::Shutdown { from, reset } => Kind::Shutdown { from, reset },
            Kind::Acknowledged { from, outstanding } => Kind::Acknowledged { from, outstanding },
            Kind::Retransmitted { from, len } => Kind::Retransmitted { from, len },
            Kind::AcknowledgementLost { from } => Kind::AcknowledgementLost { from },
            Kind::ProbeUnanswered { from, since } => Kind::ProbeUnanswered { from, since },
            Kind::DialFailed { dialler, listener, is_refused, since } => {
                Kind::DialFailed { dialler, listener, is_refused, since }
            }
            Kind::Window { of, is_closed } => Kind::Window { of, is_closed },
            Kind::Address { of, address } => Kind::Address { of, address },
            Kind::Dropped { packets } => Kind::Dropped { packets },
            Kind::Close => Kind::Close,
            Kind::Clock => Kind::Clock,
            Kind::Undecoded => Kind::Undecoded,
            Kind::SourceEnded => Kind::SourceEnded,
            Kind::SourceBegan => Kind::SourceBegan,
        })
    }

    pub fn get(&self) -> StreamEventKind<'_> {
        match *self {
            Self::Data(from, ref bytes) => StreamEventKind::Data { from, bytes },
            Self::Datagram { source, destination, ref bytes, is_whole } => {
                StreamEventKind::Datagram { source, destination, bytes, is_whole }
            }
            Self::Secrets(ref text) => StreamEventKind::Secrets(text),
            Self::Definitions(ref text) => StreamEventKind::Definitions(text),
            Self::Injected(ref text) => StreamEventKind::Injected(text),
            Self::Note { kind, ref text, ref detail } => {
                StreamEventKind::Note { kind, text, detail: detail.as_deref() }
            }
            Self::Plain(kind) => kind,
        }
    }

    /// What keeping it costs in bytes.
    pub fn cost(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Data(_, bytes) | Self::Datagram { bytes, .. } => bytes.len(),
                Self::Injected(text) | Self::Definitions(text) | Self::Secrets(text) | Self::Note { text, .. } => {
                    text.len()
                }
                Self::Plain(_) => 0,
            }
    }
}
