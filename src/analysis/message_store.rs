//! Keeps messages beyond the call that reports them: in memory, or in a spill file from which pages are read back.

use std::cell::OnceCell;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::capture::Stamp;
use crate::dissect::{Decoder, Message, MessageInfo, PROTOCOLS, Peer, States};
use crate::util::spill::SpillFile;

/// Few enough that a page is read back within microseconds.
const PAGE_MESSAGES: usize = 32;

/// What a page knows of a message beside its bytes.
struct Slot {
    info: MessageInfo,
    /// Where the message's bytes end in the page.
    end: u32,
    /// An index into the decoders of the store.
    decoder: u32,
}

/// A [`Slot`] as a spill file holds it.
#[derive(Serialize, Deserialize)]
struct SpilledSlot {
    frame: u64,
    time_ns: i64,
    /// An index into the protocols.
    protocol: usize,
    is_from_exporter: bool,
    id: u64,
    ordinal: u64,
    connection: u32,
    before: States,
    after: States,
    code: u16,
    records: u16,
    repeats: u16,
    account: u32,
    serial: u64,
    variant: u16,
    machine: u8,
    is_whole: bool,
    awaits_ack: bool,
    awaits_response: bool,
    is_continued: bool,
    end: u32,
    decoder: u32,
}

impl SpilledSlot {
    fn new(&Slot { ref info, end, decoder }: &Slot) -> Self {
        Self {
            frame: info.at.frame,
            time_ns: info.at.time_ns,
            protocol: PROTOCOLS.iter().position(|known| std::ptr::eq(known.protocol, info.protocol)).unwrap_or(0),
            is_from_exporter: info.from == Peer::Exporter,
            id: info.id,
            ordinal: info.ordinal,
            connection: info.connection,
            before: info.before,
            after: info.after,
            code: info.code,
            records: info.records,
            repeats: info.repeats,
            account: info.account,
            serial: info.serial,
            variant: info.variant,
            machine: info.machine,
            is_whole: info.is_whole,
            awaits_ack: info.awaits_ack,
            awaits_response: info.awaits_response,
            is_continued: info.is_continued,
            end,
            decoder,
        }
    }

    fn into_slot(self) -> Option<Slot> {
        let info = MessageInfo {
            at: Stamp { frame: self.frame, time_ns: self.time_ns },
            protocol: PROTOCOLS.get(self.protocol)?.protocol,
            from: if self.is_from_exporter { Peer::Exporter } else { Peer::Collector },
            id: self.id,
            ordinal: self.ordinal,
            connection: self.connection,
            before: self.before,
            after: self.after,
            code: self.code,
            records: self.records,
            repeats: self.repeats,
            account: self.account,
            serial: self.serial,
            variant: self.variant,
            machine: self.machine,
            is_whole: self.is_whole,
            awaits_ack: self.awaits_ack,
            awaits_response: self.awaits_response,
            is_continued: self.is_continued,
        };
        Some(Slot { info, end: self.end, decoder: self.decoder })
    }
}

/// Up to [`PAGE_MESSAGES`] consecutive messages of a store.
#[derive(Default)]
struct Page {
    slots: Vec<Slot>,
    bytes: Vec<u8>,
}

impl Page {
    fn size(&self) -> usize {
        self.bytes.len() + size_of_val(self.slots.as_slice())
    }

    fn spill(&self, file: &SpillFile) -> io::Result<Range<u64>> {
        let slots: Vec<_> = self.slots.iter().map(SpilledSlot::new).collect();
        let mut content = postcard::to_stdvec(&slots).map_err(io::Error::other)?;
        content.extend_from_slice(&self.bytes);
        file.append(&content)
    }

    fn read(file: &SpillFile, place: Range<u64>) -> Option<Self> {
        let content = file.read(place).ok()?;
        let (slots, bytes) = postcard::take_from_bytes::<Vec<SpilledSlot>>(&content).ok()?;
        Some(Self {
            slots: slots.into_iter().map(SpilledSlot::into_slot).collect::<Option<_>>()?,
            bytes: bytes.to_vec(),
        })
    }
}

/// Messages by the order in which they were added. A store is filled, may be spilled once, and is then only read.
#[derive(Default)]
pub(crate) struct MessageStore {
    len: usize,
    /// A page of a spilled store is empty until it is read back.
    pages: Vec<OnceCell<Box<Page>>>,
    /// The file that has the pages, and the place of each.
    spilled: Option<(Arc<SpillFile>, Vec<Range<u64>>)>,
    size: usize,
    decoders: Vec<Arc<dyn Decoder>>,
    /// The index of each decoder by its address, while the store is being filled.
    decoder_indices: HashMap<usize, u32>,
}

impl MessageStore {
    pub fn len(&self) -> usize {
        self.len
    }

    /// The memory that the messages take when all are loaded.
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn push(&mut self, message: &Message<'_>) {
        let decoder = *self.decoder_indices.entry(Arc::as_ptr(message.decoder).addr()).or_insert_with(|| {
            self.decoders.push(Arc::clone(message.decoder));
            self.decoders.len() as u32 - 1
        });
        if self.len.is_multiple_of(PAGE_MESSAGES) {
            self.pages.push(Box::new(Page { slots: Vec::with_capacity(PAGE_MESSAGES), bytes: Vec::new() }).into());
        }
        if let Some(page) = self.pages.last_mut().and_then(OnceCell::get_mut) {
            page.bytes.extend_from_slice(message.bytes());
            page.slots.push(Slot { info: *message.info, end: page.bytes.len() as u32, decoder });
        }
        self.len += 1;
        self.size += message.bytes().len() + size_of::<Slot>();
    }

    /// Gives back the room that was kept for further messages.
    pub fn seal(&mut self) {
        self.decoder_indices = HashMap::default();
        for page in self.pages.iter_mut().filter_map(OnceCell::get_mut) {
            page.slots.shrink_to_fit();
            page.bytes.shrink_to_fit();
        }
    }

    /// Copies the pages to `file`, so that [`Self::unload`] can free them. After an error they stay in memory.
    pub fn spill(&mut self, file: &Arc<SpillFile>) -> io::Result<()> {
        let places =
            self.pages.iter().filter_map(OnceCell::get).map(|page| page.spill(file)).collect::<Result<_, _>>()?;
        self.spilled = Some((Arc::clone(file), places));
        self.decoder_indices = HashMap::default();
        Ok(())
    }

    pub fn is_spilled(&self) -> bool {
        self.spilled.is_some()
    }

    /// Frees the pages, if they can be read back.
    pub fn unload(&mut self) {
        if self.is_spilled() {
            self.pages.iter_mut().for_each(|page| _ = page.take());
        }
    }

    /// Fails if a page could not be read back.
    pub fn check(&self) -> io::Result<()> {
        self.spilled.as_ref().map_or(Ok(()), |(file, _)| file.check())
    }

    /// `on_load` gets the size of a page that had to be read back. If that fails, [`Self::check`] tells why.
    pub fn get(&self, index: usize, on_load: impl FnOnce(usize)) -> Option<Message<'_>> {
        let number = index / PAGE_MESSAGES;
        let page = self.pages.get(number)?.get_or_init(|| {
            let read = self.spilled.as_ref().and_then(|(file, places)| Page::read(file, places.get(number)?.clone()));
            let page = read.unwrap_or_default();
            on_load(page.size());
            Box::new(page)
        });
        let place = index % PAGE_MESSAGES;
        let slot = page.slots.get(place)?;
        let start = place.checked_sub(1).and_then(|before| page.slots.get(before)).map_or(0, |before| before.end);
        let bytes = page.bytes.get(start as usize..slot.end as usize)?;
        Some(Message { info: &slot.info, bytes, decoder: self.decoders.get(slot.decoder as usize)? })
    }

    pub fn iter(&self) -> impl Iterator<Item = Message<'_>> {
        (0..self.len).filter_map(|index| self.get(index, drop))
    }
}
