//! A captured packet, whatever file or interface it came from.

/// Starts the packet comment by which a recording marks a fault that the proxy injected.
pub(crate) const INJECTED_COMMENT: &str = "baseview injected: ";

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
