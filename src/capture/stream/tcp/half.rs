//! One direction of a stream: what was delivered, and what waits out of order.

use std::collections::BTreeMap;

use super::skew::Skew;
use crate::capture::Stamp;
use crate::util::bytes::{head, tail, unwrap32};

/// What keeping a piece costs beyond its bytes.
const OVERHEAD: usize = 128;
/// How much of the last segment is kept, to compare with its retransmission.
const SAMPLE: usize = 32;

/// A segment, or a FIN.
#[derive(Clone, Copy, Debug)]
pub struct Piece<B> {
    /// The position: a sequence number without its wrap.
    pub start: u64,
    /// The positions it takes: its length on the wire, or one for a FIN.
    pub span: u64,
    pub bytes: B,
    /// The snaplen cut bytes off its end.
    pub is_cut: bool,
    pub is_fin: bool,
    /// Its sender had received the other direction up to this position.
    pub depends_on: u64,
    pub at: Stamp,
}

impl<B: AsRef<[u8]>> Piece<B> {
    pub fn end(&self) -> u64 {
        self.start + self.span
    }

    fn with<T>(&self, bytes: T) -> Piece<T> {
        let Self { start, span, is_cut, is_fin, depends_on, at, .. } = *self;
        Piece { start, span, bytes, is_cut, is_fin, depends_on, at }
    }

    pub fn borrow(&self) -> Piece<&[u8]> {
        self.with(self.bytes.as_ref())
    }
}

impl Piece<&[u8]> {
    /// The part from `position` on, which lies before the piece's end.
    pub fn from(self, position: u64) -> Self {
        let skipped = position.saturating_sub(self.start);
        Self {
            start: self.start + skipped,
            span: self.span - skipped,
            bytes: tail(self.bytes, skipped as usize),
            ..self
        }
    }

    /// The part before `position`, which lies inside it.
    pub fn until(self, position: u64) -> Self {
        let span = position - self.start;
        Self { span, bytes: head(self.bytes, span as usize), is_cut: span > self.bytes.len() as u64, ..self }
    }
}

/// The bytes of one sender, put in order.
#[derive(Debug, Default)]
pub struct Half {
    /// The next position to deliver; zero until any is known.
    pub next: u64,
    /// The position of the first byte, if a handshake showed it.
    pub origin: Option<u64>,
    /// A packet of this direction was captured.
    pub seen: bool,
    pub has_delivered: bool,
    pub finished: bool,
    /// Where delivery began.
    pub floor: u64,
    /// How far the receiver has acknowledged, and when.
    pub acked: u64,
    pub acked_at: Stamp,
    /// How much of that was passed on.
    pub told: u64,
    /// The end of the highest data that was captured.
    pub captured: u64,
    /// Its sender takes no more data.
    pub is_window_closed: bool,
    pub skew: Skew,
    /// How far the sender's own packets show that it has sent.
    pub sent: u64,
    /// The latest packet that delivered data. Data held behind it is complete only with it.
    pub last: Stamp,
    pub held_cost: usize,
    held: BTreeMap<u64, Piece<Vec<u8>>>,
    sample: (u64, [u8; SAMPLE]),
}

impl Half {
    /// The position that a 32-bit number from the wire stands for.
    pub fn position(&mut self, wire: u32) -> u64 {
        if self.next == 0 {
            // Leaves room below for data that turns up later.
            self.next = 1 << 32 | u64::from(wire);
        }
        unwrap32(wire, self.next)
    }

    /// The highest position that anything has shown.
    pub fn frontier(&self) -> u64 {
        self.next.max(self.sent).max(self.acked)
    }

    /// How far a number from the wire is ahead of that, if any is known.
    pub fn lead(&self, wire: u32) -> Option<i64> {
        (self.next != 0).then(|| i64::from(wire.wrapping_sub(self.frontier() as u32) as i32))
    }

    pub fn first_held(&self) -> Option<&Piece<Vec<u8>>> {
        self.held.values().next()
    }

    pub fn is_holding(&self) -> bool {
        self.held_cost > 0
    }

    pub fn take_first(&mut self) -> Option<Piece<Vec<u8>>> {
        let (_, piece) = self.held.pop_first()?;
        self.held_cost -= piece.bytes.len() + OVERHEAD;
        Some(piece)
    }

    /// Keeps what is new in `piece`. Returns whether it agrees with what was there.
    pub fn hold(&mut self, mut piece: Piece<&[u8]>) -> bool {
        let mut agrees = true;
        // A long run of small pieces is not walked again for every retransmission.
        for _ in 0..64 {
            let Some(earlier) = self.held.get(&piece.start) else {
                self.held_cost += piece.bytes.len() + OVERHEAD;
                self.held.insert(piece.start, piece.with(piece.bytes.to_vec()));
                return agrees;
            };
            agrees &= piece.span == 1 || earlier.bytes.iter().zip(piece.bytes).all(|(a, b)| a == b);
            if earlier.end() >= piece.end() {
                return agrees;
            }
            piece = piece.from(earlier.end());
        }
        let replaced = self.held.get(&piece.start).map(|earlier| (earlier.span, earlier.bytes.len() + OVERHEAD));
        if replaced.is_none_or(|(span, _)| span < piece.span) {
            self.held_cost += piece.bytes.len() + OVERHEAD;
            self.held_cost -= replaced.map_or(0, |(_, cost)| cost);
            self.held.insert(piece.start, piece.with(piece.bytes.to_vec()));
        }
        agrees
    }

    pub fn remember(&mut self, start: u64, bytes: &[u8]) {
        if let Some(sample) = bytes.first_chunk() {
            self.sample = (start, *sample);
        }
    }

    /// Whether `piece` repeats the last long segment with other bytes.
    pub fn contradicts(&self, piece: &Piece<&[u8]>) -> bool {
        piece.start == self.sample.0 && piece.bytes.first_chunk().is_some_and(|bytes| *bytes != self.sample.1)
    }
}
