//! A captured packet, whatever file or interface it came from.

/// Starts the packet comment by which a recording marks a fault that the proxy injected.
pub(crate) const INJECTED_COMMENT: &str = "baseview injected: ";

/// Ends such a comment if the next message was sent, but never delivered.
pub(crate) const WITHHELD: &str = ", shown next as it was sent";
/// Starts the packet comment by which a recording keeps a note: then come its kind, a colon and its detail.
pub(crate) const NOTE_COMMENT: &str = "baseview note ";
/// The notes that a recording can keep, with their texts.
pub(crate) const RECORDED_NOTES: [(&str, &str); 6] = [
    ("proxy.upstream", "the upstream cannot be reached"),
    ("proxy.loop", "a connection was refused"),
    ("proxy.tls", "TLS failed, so the proxy ended the connection"),
    ("proxy.timeout", "the network failed, so the proxy ended the connection"),
    ("proxy.idle", "the proxy closed the connection after its idle timeout"),
    ("recording.hole", "the recording has a hole before this packet"),
];
/// The pcapng block, of a type for local use, that holds the messages which defined a connection's records.
pub(crate) const DEFINITIONS_BLOCK: u32 = 0x8000_6276;
/// Its first word, which tells it from other programs' blocks of that type.
pub(crate) const DEFINITIONS_MAGIC: &str = "baseview-definitions-1 ";

pub(crate) fn recorded_note(kind: &str) -> Option<(&'static str, &'static str)> {
    RECORDED_NOTES.into_iter().find(|(known, _)| *known == kind)
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Packet<'a> {
    pub time_ns: i64,
    /// The LINKTYPE number.
    pub link: u32,
    pub data: &'a [u8],
    /// The length on the wire, which exceeds that of `data` when the snaplen cut it.
    pub wire_len: usize,
    pub comment: &'a [u8],
}

/// What a source of packets has to offer next.
#[derive(Debug)]
pub(crate) enum Item<'a> {
    Packet(Packet<'a>),
    /// The capture was still running at this time, if any, and has dropped so many more packets.
    Statistics {
        time_ns: Option<i64>,
        dropped: u64,
    },
    /// See [`super::StreamEventKind::Definitions`].
    Definitions(String),
    /// A file has ended, and the packets of another follow.
    NextFile,
    /// The packets that follow have no time of their own.
    NoTimestamps,
    /// An interface went down, or came up again.
    #[cfg(feature = "live")]
    Carrier {
        is_up: bool,
        time_ns: i64,
    },
    Note {
        kind: &'static str,
        text: String,
        file: String,
    },
    /// A pipe or an interface has nothing for now.
    Idle,
    End,
}
