//! A captured packet, whatever file or interface it came from.
use crate::capture::NoteKind;

/// Starts the packet comment by which a recording marks a fault that the proxy injected.
pub(crate) const INJECTED_COMMENT: &str = "baseview injected: ";

/// How the rest of such a comment begins, for each fault that a peer may react to.
pub(crate) const DROPPED: &str = "dropped ";
pub(crate) const DELAYED: &str = "delayed ";
pub(crate) const CUT: &str = "cut the link ";
/// Ends such a comment if the next message was sent, but never delivered.
pub(crate) const WITHHELD: &str = ", shown next as it was sent";
/// Starts the packet comment by which a recording keeps a note: then come its kind, a colon and its detail.
pub(crate) const NOTE_COMMENT: &str = "baseview note ";
/// The notes that a recording can keep, with their texts.
pub(crate) const RECORDED_NOTES: [(NoteKind, &str); 6] = [
    (NoteKind::ProxyUpstream, "the upstream cannot be reached"),
    (NoteKind::ProxyLoop, "a connection was refused"),
    (NoteKind::ProxyTls, "TLS failed, so the proxy ended the connection"),
    (NoteKind::ProxyTimeout, "the network failed, so the proxy ended the connection"),
    (NoteKind::ProxyIdle, "the proxy closed the connection after its idle timeout"),
    (NoteKind::RecordingHole, "the recording has a hole before this packet"),
];
/// The pcapng block, of a type for local use, that holds the messages which defined a connection's records.
pub(crate) const DEFINITIONS_BLOCK: u32 = 0x8000_6276;
/// Its first word, which tells it from other programs' blocks of that type.
pub(crate) const DEFINITIONS_MAGIC: &str = "baseview-definitions-1 ";

/// The kind and the text of the note that a recording keeps under the name `kind`.
pub(crate) fn recorded_note(kind: &str) -> Option<(NoteKind, &'static str)> {
    RECORDED_NOTES.into_iter().find(|(known, _)| known.name() == kind)
}

/// The bytes of one packet, with its time and its link type.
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
    /// Lines of a TLS key log.
    Secrets(String),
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
        kind: NoteKind,
        text: String,
        file: String,
    },
    /// A pipe or an interface has nothing for now.
    Idle,
    End,
}
