//! Consecutive messages. Only their ACKs stay in memory; the rest is read back a page at a time.

use std::cell::OnceCell;
use std::fs::File;
use std::sync::Arc;

use foldhash::HashMap;

use super::spool::Spool;
use crate::dissect::{Ack, Acknowledgement, Decoder, Message, MessageInfo, States};
use crate::report::page::{Page, Slot};

/// Small enough that a page is read back within microseconds.
const PAGE_MESSAGES: usize = 64;
/// The ACKs that have no latency, which stand in for one from the top down.
const UNTIMED: [Ack; 4] = [Ack::NotExpected, Ack::Pending, Ack::Never, Ack::Unknown];
const NO_LATENCY: u64 = u64::MAX - UNTIMED.len() as u64;
const NO_STATES: States = [u8::MAX - 1; 4];

/// What can still change about a message.
#[derive(Clone, Copy)]
struct Outcome {
    /// In two halves, which spares the padding.
    latency_ns: [u32; 2],
    /// The low bits of the ACK's packet.
    frame: u32,
    /// In microseconds, or the highest number for none.
    transport_us: u32,
    states: States,
}

impl Outcome {
    fn new(ack: Ack, states: Option<States>) -> Self {
        let untimed = UNTIMED.iter().position(|other| *other == ack).map(|index| u64::MAX - index as u64);
        let latency_ns = untimed.or(ack.latency_ns()).unwrap_or(NO_LATENCY);
        Self {
            latency_ns: [(latency_ns >> 32) as u32, latency_ns as u32],
            frame: ack.frame().unwrap_or(0) as u32,
            transport_us: ack
                .shares_ns()
                .and_then(|(transport, _)| (transport / 1000).try_into().ok())
                .unwrap_or(u32::MAX),
            states: states.unwrap_or(NO_STATES),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub info: &'a MessageInfo,
    outcome: Outcome,
}

impl Row<'_> {
    pub fn ack(&self) -> Ack {
        let (Outcome { latency_ns: [high, low], frame, transport_us, .. }, own) = (self.outcome, self.info.at.frame);
        let latency_ns = u64::from(high) << 32 | u64::from(low);
        UNTIMED.get(usize::try_from(u64::MAX - latency_ns).unwrap_or(usize::MAX)).copied().unwrap_or(Ack::Received {
            frame: own.saturating_add_signed((frame.wrapping_sub(own as u32) as i32).into()),
            latency_ns: Some(latency_ns).filter(|latency| *latency < NO_LATENCY),
            transport_ns: (transport_us < u32::MAX).then(|| u64::from(transport_us) * 1000),
        })
    }

    pub fn states_after_ack(&self) -> Option<States> {
        Some(self.outcome.states).filter(|states| *states != NO_STATES)
    }
}

/// At most 65,536 messages.
#[derive(Default)]
pub struct Chunk {
    pub first_id: u64,
    outcomes: Vec<Outcome>,
    pages: Vec<OnceCell<Box<Page>>>,
    /// The file that has the pages, with where each begins and the last ends.
    spooled: Option<(Arc<File>, Vec<u64>)>,
    pub page_bytes: usize,
    decoders: Vec<Arc<dyn Decoder>>,
    /// The place of each decoder by its address, while the chunk is being filled.
    places: HashMap<usize, u16>,
}

impl Chunk {
    pub fn len(&self) -> usize {
        self.outcomes.len()
    }

    pub fn push(&mut self, message: &Message<'_>) {
        let decoder = *self.places.entry(Arc::as_ptr(message.decoder).addr()).or_insert_with(|| {
            self.decoders.push(Arc::clone(message.decoder));
            (self.decoders.len() - 1) as u16
        });
        if self.len().is_multiple_of(PAGE_MESSAGES) {
            self.pages.push(Box::<Page>::default().into());
        }
        if let Some(page) = self.pages.last_mut().and_then(OnceCell::get_mut) {
            page.push(message, decoder);
        }
        (self.first_id, self.page_bytes) =
            (message.id() - self.len() as u64, self.page_bytes + message.bytes().len() + size_of::<Slot>());
        self.outcomes.push(Outcome::new(message.info.initial_ack(), None));
    }

    /// Gives back the room for more, and copies the pages to the spool.
    pub fn seal(&mut self, spool: Option<&mut Spool>) {
        (self.outcomes, self.places) = (self.outcomes.clone(), HashMap::default());
        self.spooled = spool.filter(|_| !self.pages.is_empty()).and_then(|spool| {
            let (mut bytes, mut bounds) = (Vec::with_capacity(self.page_bytes), vec![0]);
            for page in self.pages.iter().filter_map(OnceCell::get) {
                page.write(&mut bytes);
                bounds.push(bytes.len() as u64);
            }
            spool.append(&bytes).map(|(file, offset)| (file, bounds.iter().map(|bound| offset + bound).collect()))
        });
        for page in self.pages.iter_mut().filter_map(OnceCell::get_mut).filter(|_| self.spooled.is_none()) {
            page.slots.shrink_to_fit();
            page.bytes.shrink_to_fit();
        }
    }

    /// Returns whether the message is one of these.
    pub fn settle(&mut self, acknowledgement: Acknowledgement) -> bool {
        let outcome =
            acknowledgement.message.checked_sub(self.first_id).and_then(|index| self.outcomes.get_mut(index as usize));
        outcome.map(|outcome| *outcome = Outcome::new(acknowledgement.ack, acknowledgement.states)).is_some()
    }

    /// `on_load` gets the size of a page that had to be read back.
    pub fn get(&self, index: usize, on_load: impl FnOnce(usize)) -> Option<(Row<'_>, Message<'_>)> {
        let (outcome, number, place) = (*self.outcomes.get(index)?, index / PAGE_MESSAGES, index % PAGE_MESSAGES);
        let page = self.pages.get(number)?.get_or_init(|| {
            let messages = (self.len() - number * PAGE_MESSAGES).min(PAGE_MESSAGES);
            let read = |(file, bounds): &(Arc<File>, Vec<u64>)| {
                Page::read(file, *bounds.get(number)?..*bounds.get(number + 1)?, messages)
            };
            let page = self.spooled.as_ref().and_then(read).unwrap_or_default();
            on_load(page.size());
            Box::new(page)
        });
        let (slot, bytes) = page.get(place)?;
        let info = &slot.info;
        Some((Row { info, outcome }, Message { info, bytes, decoder: self.decoders.get(usize::from(slot.decoder))? }))
    }

    pub fn is_spooled(&self) -> bool {
        self.spooled.is_some()
    }

    /// Frees the pages, if they can be read back.
    pub fn unload(&mut self) {
        self.pages.iter_mut().filter(|_| self.spooled.is_some()).for_each(|page| _ = page.take());
    }

    /// The memory that it cannot give back.
    pub fn size(&self) -> usize {
        size_of_val(self.outcomes.as_slice()) + if self.is_spooled() { 0 } else { self.page_bytes }
    }
}
