//! Keeps messages that wait long for their answer in spill files. A fleet has hundreds of thousands.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use crate::analysis::message_store::MessageStore;
use crate::dissect::{Message, OwnedMessage};
use crate::limits;
use crate::util::spill::SpillFile;

/// A store is spilled when it has so many messages or bytes.
const STORE_MESSAGES: usize = 256;
const STORE_BYTES: usize = 256 << 10;
/// A file is freed with its last message, so a new one is begun now and then.
const FILE_BYTES: u64 = 16 << 20;

/// What stays in memory of a message.
#[derive(Clone, Copy)]
struct Ticket {
    id: u64,
    is_present: bool,
    is_written: bool,
}

#[derive(Default)]
struct Group {
    store: MessageStore,
    /// In the order of the store, which is that of the IDs.
    tickets: Vec<Ticket>,
    present: usize,
}

/// Messages that are added in the order of their IDs, and taken out in any order.
#[derive(Default)]
pub(super) struct ParkedMessages {
    /// By the ID of each group's first message. Only the last group may still be in memory.
    groups: BTreeMap<u64, Group>,
    file: Arc<SpillFile>,
    /// The size of all groups.
    bytes: usize,
}

impl ParkedMessages {
    /// Returns whether there was room.
    pub fn put(&mut self, message: &Message<'_>, is_written: bool) -> io::Result<bool> {
        if self.bytes >= limits::REPORT_DISK_BYTES {
            return Ok(false);
        }
        let open = self.groups.last_key_value().filter(|(_, group)| !group.store.is_spilled());
        let first_id = open.map_or(message.id(), |(first_id, _)| *first_id);
        let Group { store, tickets, present } = self.groups.entry(first_id).or_default();
        self.bytes -= store.size();
        store.push(message);
        self.bytes += store.size();
        tickets.push(Ticket { id: message.id(), is_present: true, is_written });
        *present += 1;
        if store.len() >= STORE_MESSAGES || store.size() >= STORE_BYTES {
            if self.file.len() >= FILE_BYTES {
                self.file = Arc::default();
            }
            store.spill(&self.file)?;
            store.unload();
        }
        Ok(true)
    }

    /// The message with this ID, if it is here, and whether it has been written.
    pub fn take(&mut self, id: u64) -> io::Result<Option<(OwnedMessage, bool)>> {
        let Some((&first_id, group)) = self.groups.range_mut(..=id).next_back() else { return Ok(None) };
        let Ok(index) = group.tickets.binary_search_by_key(&id, |ticket| ticket.id) else { return Ok(None) };
        let Some(ticket) = group.tickets.get_mut(index).filter(|ticket| ticket.is_present) else { return Ok(None) };
        ticket.is_present = false;
        let taken = group.store.get(index, drop).map(|message| (OwnedMessage::new(&message), ticket.is_written));
        group.store.check()?;
        group.store.unload();
        group.present -= 1;
        if group.present == 0 {
            self.bytes -= group.store.size();
            self.groups.remove(&first_id);
        }
        Ok(taken)
    }

    /// The lowest ID that is here.
    pub fn first(&self) -> Option<u64> {
        let (_, group) = self.groups.first_key_value()?;
        group.tickets.iter().find(|ticket| ticket.is_present).map(|ticket| ticket.id)
    }
}
