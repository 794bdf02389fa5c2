//! Finds a message boundary in bytes whose beginning is unknown.

use crate::dissect::framing::Framing;
use crate::limits;
use crate::util::bytes::tail;

/// A longer message is not waited for on the strength of its header alone.
const UNVERIFIED_MAX: usize = 128 * 1024;

/// How much evidence a boundary needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ResyncStrictness {
    /// The stream is known to speak the protocol.
    Known,
    /// The stream could be anything.
    Midstream,
    /// The stream could be anything, and did not begin with a message.
    Fresh,
}

/// Whether a message begins at some place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// `proven` by a decoded body or a second header, and not by position alone.
    Boundary {
        proven: bool,
    },
    Undecided,
    No,
}

/// Judges whether a message begins at the start of `bytes`. `signature` is that of the sender's earlier ones.
pub(crate) fn judge(
    framing: &Framing,
    bytes: &[u8],
    starts_packet: bool,
    strictness: ResyncStrictness,
    signature: u32,
) -> Verdict {
    if bytes.first() != Some(&framing.version) || strictness == ResyncStrictness::Fresh && !starts_packet {
        return Verdict::No;
    }
    if bytes.len() < framing.header_len {
        return Verdict::Undecided;
    }
    let Some(plausible) = (framing.probe)(bytes).filter(|plausible| plausible.len <= limits::MESSAGE_BYTES) else {
        return Verdict::No;
    };
    let is_known = strictness == ResyncStrictness::Known;
    let own = (framing.signature)(bytes);
    let is_foreign = own != signature && own != 0 && signature != 0;
    // Part of a body can decode by chance, so inside a packet all of it must.
    if plausible.verified && (starts_packet || is_known && !is_foreign && bytes.len() >= plausible.len) {
        return Verdict::Boundary { proven: true };
    }
    if is_foreign && !starts_packet {
        return Verdict::No;
    }
    let Some(rest) = bytes.get(plausible.len..) else {
        return match plausible.len {
            ..=UNVERIFIED_MAX => Verdict::Undecided,
            _ if is_known && own == signature && own != 0 => Verdict::Boundary { proven: false },
            _ => Verdict::No,
        };
    };
    let next = tail(rest, rest.iter().take(16).take_while(|byte| Some(**byte) == framing.ack_model.byte()).count());
    match next.first() {
        None if starts_packet || is_known => Verdict::Boundary { proven: false },
        Some(first) if *first != framing.version => Verdict::No,
        Some(_) if next.len() >= framing.header_len => {
            (framing.probe)(next).map_or(Verdict::No, |_| Verdict::Boundary { proven: true })
        }
        Some(_) if starts_packet && is_known => Verdict::Boundary { proven: false },
        _ => Verdict::Undecided,
    }
}
