//! Keeps messages that wait long for their answer in a temporary file. A fleet has hundreds of thousands.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use foldhash::HashMap;
use slab::Slab;

use crate::dissect::{Decoder, Message, OwnedMessage};
use crate::limits;
use crate::report::page;
use crate::report::page::Page;

/// Taking a message reads its page, so a page is small.
const PAGE_BYTES: usize = 4096;
const PAGE_MESSAGES: usize = u32::BITS as usize;

/// What stays in memory of a page.
#[derive(Clone, Copy, Default)]
struct Card {
    place: u32,
    len: u16,
    messages: u8,
    /// A bit for each message that has not been taken, and for each that was marked.
    present: u32,
    marked: u32,
}

/// The decoders of the messages, each with their number.
#[derive(Default)]
struct Decoders {
    all: Slab<(Arc<dyn Decoder>, usize)>,
    by_address: HashMap<usize, u16>,
}

impl Decoders {
    fn add(&mut self, decoder: &Arc<dyn Decoder>) -> Option<u16> {
        let index = match self.by_address.entry(Arc::as_ptr(decoder).addr()) {
            std::collections::hash_map::Entry::Occupied(known) => *known.get(),
            std::collections::hash_map::Entry::Vacant(unknown) => {
                let index = self.all.vacant_key().try_into().ok()?;
                self.all.insert((Arc::clone(decoder), 0));
                *unknown.insert(index)
            }
        };
        self.all.get_mut(index.into())?.1 += 1;
        Some(index)
    }

    fn take(&mut self, index: u16) -> Option<Arc<dyn Decoder>> {
        let (decoder, messages) = self.all.get_mut(index.into())?;
        *messages -= 1;
        if *messages > 0 {
            return Some(Arc::clone(decoder));
        }
        self.by_address.remove(&Arc::as_ptr(decoder).addr());
        self.all.try_remove(index.into()).map(|(decoder, _)| decoder)
    }
}

#[derive(Default)]
pub(super) struct Shelf {
    /// Made for the first page.
    file: Option<File>,
    has_failed: bool,
    /// By the ID of each page's first message.
    cards: BTreeMap<u64, Card>,
    free_places: Vec<u32>,
    /// The page that is being filled.
    open: (Page, Card),
    decoders: Decoders,
}

impl Shelf {
    /// IDs must ascend. `None` if there is no room.
    pub fn put(&mut self, message: &Message<'_>, is_marked: bool) -> Option<()> {
        let size = Some(message.bytes().len() + page::SLOT_BYTES).filter(|size| *size <= PAGE_BYTES)?;
        if usize::from(self.open.1.len) + size > PAGE_BYTES || self.open.0.slots.len() == PAGE_MESSAGES {
            self.turn_page()?;
        }
        let ((page, card), decoder) = (&mut self.open, self.decoders.add(message.decoder)?);
        page.push(message, decoder);
        card.present |= 1 << card.messages;
        card.marked |= u32::from(is_marked) << card.messages;
        (card.len, card.messages) = (card.len + size as u16, card.messages + 1);
        Some(())
    }

    fn turn_page(&mut self) -> Option<()> {
        let (page, card) = &self.open;
        if card.present != 0 {
            if self.has_failed || self.cards.len() >= limits::REPORT_DISK_BYTES / PAGE_BYTES {
                return None;
            }
            let place = self.free_places.pop().unwrap_or(self.cards.len() as u32);
            let mut bytes = Vec::with_capacity(PAGE_BYTES);
            page.write(&mut bytes);
            self.file = self.file.take().or_else(|| tempfile::tempfile().ok());
            self.has_failed = self.file.as_ref().is_none_or(|file| file.write_all_at(&bytes, offset(place)).is_err());
            self.cards.insert(page.slots.first().filter(|_| !self.has_failed)?.info.id, Card { place, ..*card });
        }
        self.open = Default::default();
        Some(())
    }

    /// The message with this ID, if it is here, and whether it was marked.
    pub fn take(&mut self, id: u64) -> io::Result<Option<(OwnedMessage, bool)>> {
        if self.open.0.slots.first().is_some_and(|first| first.info.id <= id) {
            return Ok(take_from(&self.open.0, &mut self.open.1, id, &mut self.decoders));
        }
        let Some((&first, card)) = self.cards.range_mut(..=id).next_back() else { return Ok(None) };
        let taken = take_from(&read(self.file.as_ref(), *card)?, card, id, &mut self.decoders);
        if card.present == 0 {
            self.free_places.push(card.place);
            self.cards.remove(&first);
        }
        Ok(taken)
    }

    /// The lowest ID that is here.
    pub fn first(&self) -> io::Result<Option<u64>> {
        let first = |page: &Page, card: &Card| Some(page.slots.get(card.present.trailing_zeros() as usize)?.info.id);
        Ok(match self.cards.first_key_value() {
            Some((_, card)) => first(&read(self.file.as_ref(), *card)?, card),
            None => first(&self.open.0, &self.open.1),
        })
    }
}

fn offset(place: u32) -> u64 {
    u64::from(place) * PAGE_BYTES as u64
}

fn read(file: Option<&File>, Card { place, len, messages, .. }: Card) -> io::Result<Page> {
    file.and_then(|file| Page::read(file, offset(place)..offset(place) + u64::from(len), messages.into()))
        .ok_or_else(|| io::Error::other("the temporary file of waiting messages cannot be read"))
}

fn take_from(page: &Page, card: &mut Card, id: u64, decoders: &mut Decoders) -> Option<(OwnedMessage, bool)> {
    let index = page.slots.iter().position(|slot| slot.info.id == id).filter(|index| card.present >> index & 1 == 1)?;
    let (slot, bytes) = page.get(index)?;
    card.present ^= 1 << index;
    let message = Message { info: &slot.info, bytes, decoder: &decoders.take(slot.decoder)? };
    Some((OwnedMessage::new(&message), card.marked >> index & 1 == 1))
}
