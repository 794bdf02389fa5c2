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
    /// The capture was still running at this time, and had dropped so many packets in all.
    Statistics {
        time_ns: i64,
        dropped: u64,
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
