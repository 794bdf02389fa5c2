//! Header prediction, as in TCP stacks: nearly every segment is the next one of a connection on which nothing is pending.
//!
//! Without it, `check` takes 1.2 times as long on CRANE clients, and 1.9 times on mostly other traffic.
//! This must do exactly what the general way does for such a segment. A property test compares the two.

use super::connection::{Connection, FAR};
use super::half::Half;
use super::segment::{Placement, Segment};
use crate::capture::Side;

/// What a predicted segment has to tell.
pub struct Predicted<'a> {
    pub stream: u64,
    pub from: Side,
    /// If it acknowledges new data of the other side: how many bytes it leaves unacknowledged.
    pub outstanding: Option<u64>,
    pub bytes: &'a [u8],
}

impl Half {
    /// Whether all that is known of it has been captured and passed on.
    fn has_nothing_pending(&self) -> bool {
        let is_level =
            self.frontier() == self.next && self.captured.max(self.acked) >= self.next && self.acked <= self.told;
        self.seen && is_level && !self.is_holding() && !self.finished && !self.is_window_closed && self.skew.is_absent()
    }
}

impl Connection {
    pub fn has_nothing_pending(&self) -> bool {
        let duplex = &self.duplex;
        let is_open = self.is_established && !self.closed && self.reset.is_none();
        is_open
            && self.rival_of.is_none()
            && duplex.started
            && duplex.is_announced()
            && duplex.halves.0.has_nothing_pending()
            && duplex.halves.1.has_nothing_pending()
    }

    /// The segment must be whole. `None` if it is not the expected one, and then nothing has changed.
    pub fn apply_predicted<'a>(
        &mut self,
        segment: &Segment<'a>,
        Placement { from, seq, ack }: Placement,
    ) -> Option<Predicted<'a>> {
        let header = &segment.header;
        let at = segment.at;
        let bytes = segment.bytes;
        let (half, other) = self.duplex.halves.split(from);
        let lag = u64::from((other.next as u32).wrapping_sub(ack?));
        let is_plain = !(header.syn() | header.fin() | header.rst()) && header.window_size() != 0;
        if !self.is_steady || !is_plain || seq != half.next as u32 || lag > FAR as u64 {
            return None;
        }
        let received = other.next - lag;
        self.last = at;
        self.has_misfit = false;
        if received > other.acked {
            other.acked = received;
            other.acked_at = at;
        }
        let outstanding = (received > other.told && other.has_delivered).then(|| {
            other.told = received;
            lag
        });
        // A direction that has delivered nothing is told nothing, and so falls behind.
        self.is_steady = other.acked <= other.told;
        if !bytes.is_empty() {
            half.remember(half.next, bytes);
            half.next += bytes.len() as u64;
            half.captured = half.captured.max(half.next);
            half.has_delivered = true;
            half.last = at;
        }
        half.sent = half.next;
        Some(Predicted { stream: self.duplex.id, from, outstanding, bytes })
    }
}
