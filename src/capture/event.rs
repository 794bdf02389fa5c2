//! What a capture or the proxy tells the dissectors.

use std::net::SocketAddr;

use crate::util::pair::End;

/// The packet that caused an event.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    /// The packet's number, counted from 1.
    pub frame: u64,
    /// Nanoseconds since 1970-01-01 UTC.
    pub time_ns: i64,
}

impl Stamp {
    /// Nanoseconds since `earlier`; zero when the clock ran backwards.
    pub(crate) fn since(self, earlier: Self) -> u64 {
        if self.time_ns > earlier.time_ns {
            (self.time_ns.wrapping_sub(earlier.time_ns) as u64).min(i64::MAX as u64)
        } else {
            0
        }
    }
}

/// One end of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// The end that dialled or, when the handshake was missed, that was seen first.
    Initiator,
    /// The other end.
    Responder,
}

impl Side {
    pub(crate) const BOTH: [Self; 2] = [Self::Initiator, Self::Responder];

    pub(crate) fn other(self) -> Self {
        if self.is_first() { Self::Responder } else { Self::Initiator }
    }
}

impl End for Side {
    fn is_first(self) -> bool {
        self == Self::Initiator
    }
}

/// The transport protocol of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Transport {
    /// TCP.
    Tcp,
    /// SCTP, with its DATA chunks joined in the order of their sequence numbers.
    Sctp,
    /// UDP.
    Udp,
}

impl Transport {
    /// The name in lower case.
    #[must_use]
    pub fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Sctp => "sctp",
            Self::Udp => "udp",
        }
    }
}

/// Why bytes are absent from a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum GapCause {
    /// The capture missed packets.
    Missed,
    /// The capture kept only the start of a packet.
    Snaplen,
    /// The capture began after the stream did.
    LateStart,
    /// No packet of this direction was captured.
    OneSided,
    /// The proxy forwarded the bytes but analysis could not keep up.
    Overrun,
}

/// Something that happened on a stream, or to the capture as a whole.
///
/// The events of one stream come in causal order: data comes after all that its sender had
/// received, or after a gap that stands for it.
#[derive(Clone, Copy, Debug)]
pub struct StreamEvent<'a> {
    /// Identifies the stream from its `Open` to its `Close`. Zero for events of no stream.
    pub stream: u64,
    /// When it happened.
    pub at: Stamp,
    /// What happened.
    pub kind: StreamEventKind<'a>,
}

/// The kinds of [`StreamEvent`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StreamEventKind<'a> {
    /// The first event of a stream.
    Open {
        /// What carries it.
        transport: Transport,
        /// The address of [`Side::Initiator`].
        initiator: SocketAddr,
        /// The address of [`Side::Responder`].
        responder: SocketAddr,
        /// Whether the initiator is known to have dialled.
        handshake: bool,
    },
    /// The next bytes of one direction.
    Data {
        /// The sender.
        from: Side,
        /// Never empty.
        bytes: &'a [u8],
    },
    /// Bytes that were, or may have been, sent but are not available.
    Gap {
        /// The sender.
        from: Side,
        /// How many, if known.
        len: Option<u64>,
        /// Why.
        cause: GapCause,
    },
    /// One side has finished sending.
    Shutdown {
        /// That side.
        from: Side,
        /// Whether it aborted the stream in both directions.
        reset: bool,
    },
    /// The receiver's transport has acknowledged the data so far, but for its last bytes.
    #[non_exhaustive]
    Acknowledged {
        /// The sender of the data.
        from: Side,
        /// How many bytes it has not acknowledged.
        outstanding: u64,
    },
    /// The transport sent data again that its receiver had not acknowledged.
    #[non_exhaustive]
    Retransmitted {
        /// The sender.
        from: Side,
        /// How much, if that is known.
        len: Option<u64>,
    },
    /// The transport sent data again although its acknowledgement had passed the capture, so that was lost on its way.
    #[non_exhaustive]
    AcknowledgementLost {
        /// The sender of the data.
        from: Side,
    },
    /// A keep-alive probe follows others that got no answer.
    #[non_exhaustive]
    ProbeUnanswered {
        /// The sender of the probes.
        from: Side,
        /// When the first of them was sent.
        since: Stamp,
    },
    /// A SYN was refused, or was sent several times without an answer. The event belongs to no stream.
    #[non_exhaustive]
    DialFailed {
        /// Who sent it.
        dialler: SocketAddr,
        /// Who it was sent to.
        listener: SocketAddr,
        /// Whether a reset answered it.
        is_refused: bool,
        /// When it was first sent.
        since: Stamp,
    },
    /// A side has closed its receive window, or opened it again.
    #[non_exhaustive]
    Window {
        /// That side.
        of: Side,
        /// Whether it takes no more data.
        is_closed: bool,
    },
    /// A side has a further address: it is multi-homed, or was also seen translated.
    #[non_exhaustive]
    Address {
        /// That side.
        of: Side,
        /// The address.
        address: SocketAddr,
    },
    /// The last event of a stream, stamped with the last moment at which it was observed.
    Close,
    /// A UDP datagram.
    Datagram {
        /// The sender.
        source: SocketAddr,
        /// The receiver.
        destination: SocketAddr,
        /// The payload.
        bytes: &'a [u8],
        /// False when the snaplen cut it.
        is_whole: bool,
    },
    /// The proxy tampered with the stream on request, as the text describes.
    Injected(&'a str),
    /// The messages with which a connection defined its records, before the recording's file began. The
    /// text has the initiator's and the responder's address, then each message as `>` or `<` and hex digits.
    Definitions(&'a str),
    /// Lines of a TLS key log, which the capture carries. The event belongs to no stream.
    Secrets(&'a str),
    /// Something that the user must know about the input.
    Note {
        /// A stable name such as `capture.truncated`.
        kind: &'static str,
        /// What happened, free of addresses and file names.
        text: &'a str,
        /// The address or file name concerned, if any.
        detail: Option<&'a str>,
    },
    /// Time has passed while the capture is known to have run.
    Clock,
    /// The capturing host dropped packets, of any stream.
    #[non_exhaustive]
    Dropped {
        /// How many.
        packets: u64,
    },
    /// A packet that may belong to any stream could not be decoded. It comes at most once a second.
    Undecoded,
    /// A file ends, or an interface goes down. What happens until the next begins is unseen.
    SourceEnded,
    /// A file begins, or an interface comes up.
    SourceBegan,
}

/// Receives stream events.
pub(crate) type StreamSink<'s> = dyn FnMut(StreamEvent<'_>) + 's;
