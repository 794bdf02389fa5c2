//! Splits one direction into messages without losing a byte, for fault injection and replay.

use crate::dissect::description::{Description, Descriptions};
use crate::dissect::framing::PduLength;
use crate::dissect::model::AckModel;
use crate::limits;
use crate::util::bytes::tail;

/// What a run of bytes is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    AckByte,
    /// A message with this type code.
    Message(u16),
    Junk,
}

impl Part {
    pub fn name(self, protocol: &Description) -> &'static str {
        match self {
            Self::AckByte => "ACK",
            Self::Message(code) => protocol.name_of(code),
            Self::Junk => "undecodable bytes",
        }
    }

    pub fn is_ack(self, protocol: &Description) -> bool {
        match protocol.ack_model {
            AckModel::PerMessage { .. } => self == Self::AckByte,
            AckModel::Cumulative { code } => self == Self::Message(code),
            AckModel::TransportOnly => false,
        }
    }
}

/// Buffers one direction, and gives it back as whole messages and the bytes between them.
#[derive(Debug, Default)]
pub(crate) struct Splitter {
    buffer: Vec<u8>,
    start: usize,
}

impl Splitter {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.buffer.extend_from_slice(bytes);
    }

    pub fn pending(&self) -> &[u8] {
        tail(&self.buffer, self.start)
    }

    /// Removes whatever is left.
    pub fn take_rest(&mut self) -> Vec<u8> {
        let rest = self.pending().to_vec();
        *self = Self::default();
        rest
    }

    /// The protocol whose opening message the pending bytes begin; `Err(true)` if more may tell.
    pub fn recognise(&self, protocols: Descriptions) -> Result<&'static Description, bool> {
        let bytes = self.pending();
        let candidates =
            || protocols.iter().copied().filter(|protocol| bytes.first() == Some(&protocol.framing.version));
        let fits = |protocol: &&Description| {
            bytes.len() >= protocol.framing.header_len
                && ((protocol.framing.opens)(bytes) || (protocol.framing.probe)(bytes).is_some())
        };
        candidates().find(fits).ok_or_else(|| candidates().any(|protocol| bytes.len() < protocol.framing.header_len))
    }

    /// The next complete part. Junk reaches to the end of what has arrived.
    pub fn next(&mut self, protocol: &Description) -> Option<(Part, Vec<u8>)> {
        let framing = &protocol.framing;
        let bytes = self.pending();
        let (part, len) = match *bytes.first()? {
            first if Some(first) == framing.ack_model.byte() => (Part::AckByte, 1),
            first if first != framing.version => (Part::Junk, bytes.len()),
            _ => match (framing.pdu_length)(bytes.get(..framing.header_len).map(|_| bytes)?) {
                PduLength::Message { len, .. } if len <= limits::MESSAGE_BYTES as u64 => {
                    (Part::Message((framing.type_code)(bytes)), len as usize)
                }
                PduLength::NeedMore => return None,
                _ => (Part::Junk, bytes.len()),
            },
        };
        let bytes = bytes.get(..len)?.to_vec();
        self.start += len;
        Some((part, bytes))
    }
}
