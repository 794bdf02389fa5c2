//! Consecutive messages, packed tightly: the viewer holds millions.

use std::sync::Arc;

use foldhash::HashMap;

use crate::dissect::{Ack, Acknowledgement, Decoder, Head, Message, States};

/// The ACKs that have no latency, which stand in for one from the top down.
const UNTIMED: [Ack; 4] = [Ack::NotExpected, Ack::Pending, Ack::Never, Ack::Unknown];
const NO_LATENCY: u64 = u64::MAX - UNTIMED.len() as u64;

pub struct Row {
    pub head: Head,
    latency_ns: u64,
    frames_until_ack: i32,
    /// In microseconds, or the highest number for none.
    transport_us: u32,
    /// Where its bytes begin in its chunk.
    start: u32,
    /// An index into its chunk's decoders.
    decoder: u16,
    pub states_after_ack: Option<States>,
}

impl Row {
    pub fn ack(&self) -> Ack {
        UNTIMED.get(usize::try_from(u64::MAX - self.latency_ns).unwrap_or(usize::MAX)).copied().unwrap_or(
            Ack::Received {
                frame: self.head.at.frame.saturating_add_signed(self.frames_until_ack.into()),
                latency_ns: Some(self.latency_ns).filter(|latency| *latency < NO_LATENCY),
                transport_ns: (self.transport_us < u32::MAX).then(|| u64::from(self.transport_us) * 1000),
            },
        )
    }

    fn set_ack(&mut self, ack: Ack) {
        let untimed = UNTIMED.iter().position(|other| *other == ack).map(|index| u64::MAX - index as u64);
        self.latency_ns = untimed.or(ack.latency_ns()).unwrap_or(NO_LATENCY);
        self.transport_us =
            ack.shares_ns().and_then(|(transport, _)| (transport / 1000).try_into().ok()).unwrap_or(u32::MAX);
        self.frames_until_ack = ack.frame().map_or(0, |frame| frame.wrapping_sub(self.head.at.frame) as i32);
    }

    pub fn settle(&mut self, acknowledgement: Acknowledgement) {
        self.set_ack(acknowledgement.ack);
        self.states_after_ack = acknowledgement.states;
    }
}

/// At most 65,536 messages.
#[derive(Default)]
pub struct Chunk {
    pub rows: Vec<Row>,
    bytes: Vec<u8>,
    decoders: Vec<Arc<dyn Decoder>>,
    /// The place of each decoder by its address, while the chunk is being filled.
    places: HashMap<usize, u16>,
}

impl Chunk {
    pub fn push(&mut self, message: &Message<'_>) {
        let decoder = *self.places.entry(Arc::as_ptr(message.decoder).addr()).or_insert_with(|| {
            self.decoders.push(Arc::clone(message.decoder));
            (self.decoders.len() - 1) as u16
        });
        let (head, start) = (*message.head, self.bytes.len() as u32);
        let mut row =
            Row { head, latency_ns: 0, frames_until_ack: 0, transport_us: 0, start, decoder, states_after_ack: None };
        row.set_ack(head.initial_ack());
        self.rows.push(row);
        self.bytes.extend_from_slice(message.bytes());
    }

    /// Gives back the room for more.
    pub fn seal(&mut self) {
        self.rows.shrink_to_fit();
        self.bytes.shrink_to_fit();
        self.places = HashMap::default();
    }

    pub fn first_id(&self) -> u64 {
        self.rows.first().map_or(u64::MAX, |row| row.head.id)
    }

    pub fn row_mut(&mut self, id: u64) -> Option<&mut Row> {
        let index = id.checked_sub(self.first_id())?;
        self.rows.get_mut(index as usize)
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<(&Row, Message<'_>)> {
        let (row, end) =
            (self.rows.get(index)?, self.rows.get(index + 1).map_or(self.bytes.len(), |next| next.start as usize));
        Some((
            row,
            Message {
                head: &row.head,
                bytes: self.bytes.get(row.start as usize..end)?,
                decoder: self.decoders.get(usize::from(row.decoder))?,
            },
        ))
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + size_of_val(self.rows.as_slice())
    }
}
