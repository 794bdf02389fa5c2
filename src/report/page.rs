//! A few consecutive messages, as they are held in memory and in a temporary file.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::capture::Stamp;
use crate::dissect::{Message, MessageInfo, PROTOCOLS, Peer};

const WORDS: usize = 9;
/// What a message takes in a file beyond its bytes.
pub const SLOT_BYTES: usize = WORDS * 8;

pub struct Slot {
    pub info: MessageInfo,
    /// Where its bytes end in its page.
    pub end: u32,
    /// An index into the decoders that its owner keeps.
    pub decoder: u16,
}

#[derive(Default)]
pub struct Page {
    pub slots: Vec<Slot>,
    pub bytes: Vec<u8>,
}

impl Slot {
    fn to_words(&self) -> [u64; WORDS] {
        let (info, pair) = (&self.info, |high: u32, low: u32| u64::from(high) << 32 | u64::from(low));
        let four = |parts: [u16; 4]| parts.into_iter().fold(0, |word, part| word << 16 | u64::from(part));
        let protocol =
            PROTOCOLS.iter().position(|known| std::ptr::eq(known.protocol, info.protocol)).unwrap_or(0) as u16;
        let flags =
            [info.from == Peer::Exporter, info.is_whole, info.awaits_ack, info.awaits_response, info.is_continued];
        let packed =
            flags.into_iter().rfold(protocol << 3 | u16::from(info.machine), |bits, flag| bits << 1 | u16::from(flag));
        [
            info.id,
            info.ordinal,
            info.at.frame,
            info.at.time_ns as u64,
            info.serial,
            pair(info.connection, info.account),
            pair(u32::from_be_bytes(info.before), u32::from_be_bytes(info.after)),
            four([info.code, info.records, info.repeats, info.variant]),
            pair(self.end, four([0, 0, self.decoder, packed]) as u32),
        ]
    }

    fn from_words([id, ordinal, frame, time, serial, owners, states, counts, rest]: [u64; WORDS]) -> Option<Self> {
        let flag = |index: u8| rest >> index & 1 == 1;
        let info = MessageInfo {
            id,
            ordinal,
            at: Stamp { frame, time_ns: time as i64 },
            protocol: PROTOCOLS.get(usize::from((rest >> 8) as u8))?.protocol,
            connection: (owners >> 32) as u32,
            before: ((states >> 32) as u32).to_be_bytes(),
            after: (states as u32).to_be_bytes(),
            code: (counts >> 48) as u16,
            records: (counts >> 32) as u16,
            repeats: (counts >> 16) as u16,
            account: owners as u32,
            serial,
            variant: counts as u16,
            from: if flag(0) { Peer::Exporter } else { Peer::Collector },
            machine: (rest >> 5 & 7) as u8,
            is_whole: flag(1),
            awaits_ack: flag(2),
            awaits_response: flag(3),
            is_continued: flag(4),
        };
        Some(Self { info, end: (rest >> 32) as u32, decoder: (rest >> 16) as u16 })
    }
}

impl Page {
    pub fn push(&mut self, message: &Message<'_>, decoder: u16) {
        self.bytes.extend_from_slice(message.bytes());
        self.slots.push(Slot { info: *message.info, end: self.bytes.len() as u32, decoder });
    }
    pub fn get(&self, index: usize) -> Option<(&Slot, &[u8])> {
        let (slot, start) =
            (self.slots.get(index)?, self.slots.get(index.wrapping_sub(1)).map_or(0, |before| before.end));
        Some((slot, self.bytes.get(start as usize..slot.end as usize)?))
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + size_of_val(self.slots.as_slice())
    }

    /// The bytes, then the slots.
    pub fn write(&self, output: &mut Vec<u8>) {
        output.extend_from_slice(&self.bytes);
        self.slots
            .iter()
            .for_each(|slot| output.extend_from_slice(slot.to_words().map(u64::to_ne_bytes).as_flattened()));
    }

    pub fn read(file: &File, place: std::ops::Range<u64>, messages: usize) -> Option<Self> {
        let mut bytes = vec![0; (place.end - place.start) as usize];
        file.read_exact_at(&mut bytes, place.start).ok()?;
        let len = bytes.len().checked_sub(messages * SLOT_BYTES)?;
        let words = bytes.get(len..)?.as_chunks::<8>().0.as_chunks::<WORDS>().0;
        let slots = words.iter().map(|words| Slot::from_words(words.map(u64::from_ne_bytes))).collect::<Option<_>>()?;
        bytes.truncate(len);
        Some(Self { slots, bytes })
    }
}
