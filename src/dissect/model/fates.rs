//! The final fate of each record, as a table of the exceptions.

use rangemap::RangeMap;

use super::{Ack, MessageInfo, Owner};

/// What became of a record, over all its transmissions. In ascending order of what another can improve.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum RecordFate {
    Lost,
    Unknown,
    Delivered,
}

impl RecordFate {
    pub fn name(self) -> &'static str {
        match self {
            Self::Lost => "lost",
            Self::Unknown => "unknown",
            Self::Delivered => "delivered",
        }
    }
}

impl From<Ack> for RecordFate {
    fn from(ack: Ack) -> Self {
        match ack {
            Ack::Never => Self::Lost,
            Ack::Received { .. } => Self::Delivered,
            _ => Self::Unknown,
        }
    }
}

/// What the ledger says about one transmission of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DeliveryStatus {
    pub fate: RecordFate,
    /// The record was sent before.
    pub is_repeat: bool,
    /// How often the record was sent in all.
    pub transmissions: u64,
}

impl DeliveryStatus {
    pub const UNKNOWN: Self = Self { fate: RecordFate::Unknown, is_repeat: false, transmissions: 1 };
}

/// Of one account, whose distinct records have numbers and whose transmissions have serials.
#[derive(Debug, Default)]
pub(crate) struct FateTable {
    /// The records before this number were forgotten at a limit.
    pub floor: u64,
    /// The transmissions that the table knows of.
    pub sent: u64,
    pub undelivered: RangeMap<u64, RecordFate>,
    /// By serial, from the first repeat on: its distance to its number, and whether it is a repeat.
    pub numbers: RangeMap<u64, (u64, bool)>,
    /// By number: how often it was sent again.
    pub copies: RangeMap<u64, u32>,
}

impl FateTable {
    pub fn status(&self, serial: u64) -> DeliveryStatus {
        if self.numbers.is_empty()
            && self.undelivered.is_empty()
            && self.copies.is_empty()
            && (self.floor..self.sent).contains(&serial)
        {
            return DeliveryStatus { fate: RecordFate::Delivered, ..DeliveryStatus::UNKNOWN };
        }
        let (distance, is_repeat) = self.numbers.get(&serial).copied().unwrap_or_default();
        let number = serial - distance;
        let fate = if number < self.floor || serial >= self.sent {
            RecordFate::Unknown
        } else {
            self.undelivered.get(&number).copied().unwrap_or(RecordFate::Delivered)
        };
        DeliveryStatus { fate, is_repeat, transmissions: 1 + u64::from(self.copies.get(&number).copied().unwrap_or(0)) }
    }
}

/// The owner and the table of each account, by its ID.
#[derive(Debug, Default)]
pub(crate) struct Fates(pub Vec<(Owner, FateTable)>);

impl Fates {
    pub fn owner(&self, info: &MessageInfo) -> Option<&Owner> {
        self.0.get(info.account as usize).map(|(owner, _)| owner)
    }

    /// Of the message's record with this index.
    pub fn status(&self, info: &MessageInfo, index: usize) -> DeliveryStatus {
        self.0
            .get(info.account as usize)
            .map_or(DeliveryStatus::UNKNOWN, |(_, table)| table.status(info.serial + index as u64))
    }
}
